"""The stages that read the input and judge it."""

import threading
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import date, timedelta
from importlib import import_module

import polars as pl

from ...cohort.code_lists import code_lists
from ...cohort.cohort_settings import CohortSettings
from ...cohort.steps import steps
from ...common.user_errors import InputError
from ...intake.database import Database, open_database
from ...intake.delivery.tables import Delivery
from ...intake.extract import read_extract
from ...intake.patient_table import read_table
from ...validation.extract_checks import Period, extract_counts, last_event
from ...validation.findings import check_findings, judge
from ..patient_tables import model_kinds
from ..progress import listener
from .hash_inputs import HashedInputs, take_delivery
from .input_account import InputAccount, RowAccount, refusing_with
from .run_setup import RunSetup
from .study_cohort import StudyCohort, earlier_cohort


@dataclass(frozen=True)
class StagedExtract:
    """An extract that has been read and counted. Its native tables are in the database."""

    db: Database
    account: InputAccount
    data_through: date


@dataclass(frozen=True)
class ValidInput:
    source: StagedExtract | StudyCohort


def read_input(run: RunSetup, inputs: HashedInputs | None, session: ExitStack) -> StagedExtract | StudyCohort:
    """A ready table is a cohort already, and so is an extract that an earlier run has built one from.

    The database stays open in `session`.
    """
    study = run.study
    if study.extract and inputs and (cohort := earlier_cohort(run, inputs)) and cohort.cached:
        listener.get().say(
            f"Inputs and cohort rules are unchanged, so the cohort of {cohort.cached.reused_from} is used"
        )
        return cohort
    session.close()  # of an earlier try
    delivery = inputs.delivery if inputs else take_delivery(run)
    db = session.enter_context(open_database(study.resources, run.restricted))
    if study.table:
        table = read_table(
            db, study.table, delivery, model_kinds(study.table, study.model, "patient_id"), ["patient_id"]
        )
        return StudyCohort(table.frame, InputAccount(table.rows_by_file, caveats=tuple(table.notes)), place=table.place)
    return _stage_extract(run, db, delivery)


def _stage_extract(run: RunSetup, db: Database, delivery: Delivery) -> StagedExtract:
    study, rules = run.study, run.study.cohort
    assert study.extract
    for check in (code_lists, steps):  # a fault in either is found before the long work
        check(rules)
    # pandera takes seconds to import, which can pass while DuckDB works.
    threading.Thread(target=import_module, args=("frailmix.validation.contracts",)).start()
    extract = read_extract(db, study.extract, study.layout, delivery)
    caveats = list(extract.notes)
    through = rules.data_through or last_event(extract.calendar)
    if through is None:
        raise InputError(f"{study.extract.name} holds no dated event. Check the export.")
    if rules.data_through is None:
        caveats.append(
            f"data_through is not set, so deaths are taken as complete up to the latest event, in {through:%B %Y}"
        )
    counts = *extract.counts, *extract_counts(extract.calendar, db.value, _period(rules, extract.calendar, through))
    rows = RowAccount(extract.rows, extract.rejected, extract.left_out)
    rows.write(run.restricted)
    return StagedExtract(db, InputAccount(extract.rows_by_file, counts, tuple(caveats), rows), through)


def _period(rules: CohortSettings, calendar: pl.DataFrame, through: date) -> Period:
    index = rules.event
    first = index.first or min(calendar.filter(column="admission_date")["day"], default=through)
    history_from = date(max(first.year - rules.history_years, 1), first.month, min(first.day, 28))
    return Period(min(history_from, first - timedelta(index.washout_days)), index.last or through, through)


def validate_input(run: RunSetup, source: StagedExtract | StudyCohort) -> ValidInput:
    with refusing_with(source.account):
        check_findings(judge(source.account.counts, run.study.validation))
        if isinstance(source, StagedExtract):
            from ...validation.contracts import check_native_tables

            check_native_tables(source.db.frame)
    return ValidInput(source)
