"""The stages that read the input and judge it."""

from dataclasses import dataclass
from datetime import date, timedelta

import polars as pl

from ...cohort.code_lists import code_lists
from ...cohort.settings import CohortSettings
from ...cohort.steps import steps
from ...common.record_columns import SPARE_COLUMNS
from ...common.rule_count import RuleCount
from ...common.user_errors import InputError
from ...intake.delivery.tables import Delivery
from ...intake.ready.reading import read_table
from ...validation.extract_checks import Period, deaths_end, extract_counts, last_event, rolling_end, stale_end
from ...validation.findings import check_findings, judge
from ...validation.last_stays import followed_through, stays_end
from ...validation.losses import Census, table_census
from ..progress import listener
from ..study.rosters import outcomes
from .extract_reader import Reader, Reading
from .hash_inputs import HashedInputs, take_delivery
from .input_account import InputAccount, RowAccount, refusing_with
from .last_delivery import compare_with_last
from .run_setup import RunSetup
from .study_cohort import StudyCohort, earlier_cohort
from .table_hospitals import table_hospitals

UNSTATED_LAG = timedelta(31)
"""Where a study does not say how far its deaths are complete, a trend does not trust the last ones."""


@dataclass(frozen=True)
class StagedExtract:
    """An extract that has been read and counted. Its native tables are in the database."""

    reading: Reading
    account: InputAccount
    data_through: date
    followed_through: date
    """The day on which follow-up ends. For readmission it is the day up to which the stays are complete too."""
    complete_through: date


def read_input(run: RunSetup, inputs: HashedInputs | None, reader: Reader) -> StagedExtract | StudyCohort:
    """Read the input, unless the `reader` has already done so for another study.

    A ready table is returned as a cohort. So is an extract from which an earlier run has built the same cohort.
    """
    study = run.study
    if study.extract and inputs and (cohort := earlier_cohort(run, inputs)) and cohort.cached:
        earlier = cohort.cached.reused_from
        listener.get().say(f"The inputs and the cohort's rules are unchanged, so the cohort of {earlier} is used")
        return cohort

    def delivery() -> Delivery:
        return inputs.delivery if inputs else take_delivery(run)

    if study.table:
        reader.session.close()  # of an earlier try
        tables, db = delivery(), reader.database(run.restricted)
        table = read_table(db, study.table, tables, study.table_kinds, ["patient_id"], SPARE_COLUMNS)
        patients = outcomes(study, table.frame)
        census = Census(table_census(patients, study.words.events), table.line_ends, table_hospitals(run, patients))
        account = InputAccount(table.rows_by_file, table.counts, tuple(table.notes), census=census)
        passed_over = table.chosen.passed_over if table.chosen else None
        return StudyCohort(table.frame, account, passed_over=passed_over, place=table.place, chosen=table.chosen)
    for check in (code_lists, steps):  # an error in either is found before the long work
        check(study.cohort)
    return _stage_extract(run, reader.reading(delivery, run.restricted), with_census=inputs is not None)


def _stage_extract(run: RunSetup, reading: Reading, with_census: bool) -> StagedExtract:
    study, rules, extract = run.study, run.study.cohort, reading.extract
    assert study.extract
    caveats, calendar = list(extract.notes), extract.calendar
    if rules.lag_days is not None and (latest := rolling_end(calendar)):
        through = trusted = latest - timedelta(rules.lag_days)
    elif rules.data_through:
        through = trusted = rules.data_through
    elif latest := last_event(calendar):
        through, trusted = latest, latest - UNSTATED_LAG
        caveats.append(
            f"data_through is not set, so all deaths are assumed to be known up to the latest event, in {through:%B %Y}"
        )
    else:
        raise InputError(f"{study.extract.name} holds no event that has a date. Check the export.")
    counts = [count for count in extract.counts if count.column not in study.unused]
    counts += extract_counts(calendar, reading.value, _period(rules, calendar, through))
    if rules.data_through:
        needed_through = rules.event.last and rules.event.last + timedelta(rules.follow_up_days)
        counts.append(stale_end(calendar, through, needed_through))
    followed = through
    if rules.of_readmission:
        end = stays_end(calendar, reading.value)
        followed, doubts = followed_through(end, through, is_stated=rules.data_through is not None)
        trusted, counts = min(trusted, end.complete_through if end else trusted), counts + doubts
    rows = RowAccount(extract.rows, extract.rejected, extract.left_out)
    rows.write(run.restricted)
    census = reading.census if with_census or rules.of_readmission else None
    account = InputAccount(extract.rows_by_file, tuple(counts), tuple(caveats), rows, census)
    complete = min(trusted, deaths_end(calendar, through) or trusted)
    return StagedExtract(reading, account, through, followed, complete)


def _period(rules: CohortSettings, calendar: pl.DataFrame, through: date) -> Period:
    index = rules.event
    first = index.first_day(through) or min(calendar.filter(column="admission_date")["day"], default=through)
    history_from = date(max(first.year - rules.history_years, 1), first.month, min(first.day, 28))
    return Period(min(history_from, first - timedelta(index.washout_days)), index.last or through, through)


def validate_input(run: RunSetup, source: StagedExtract | StudyCohort) -> list[RuleCount]:
    """Refuse an input that breaks a rule. Otherwise return what it has lost since the last run."""
    patients = outcomes(run.study, source.patients) if run.study.table and isinstance(source, StudyCohort) else None
    lost = list(compare_with_last(run, census, patients)) if (census := source.account.census) else []
    with refusing_with(account := source.account.adding(lost)):
        check_findings(judge(account.counts, run.study.validation, bool(run.accept_change)))
        if isinstance(source, StagedExtract):
            source.reading.check_contracts()
    return lost
