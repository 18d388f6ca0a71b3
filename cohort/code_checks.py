"""Whether the study's lists suit the extract's code systems, and what a change of system does to each condition."""

from collections.abc import Callable, Collection, Iterator
from datetime import date, timedelta
from typing import NamedTuple

import polars as pl

from ..common.native_tables import EARLIEST, LATEST
from ..common.user_errors import InputError
from .code_forms import DIAGNOSIS_SYSTEMS
from .session import Session, make_tables
from .settings import CohortSettings

Period = tuple[date, date]

_LEAST_RATIO, _LEAST_Z = 1.5, 3.5
"""A shift is by at least this factor, and too many standard errors for chance to give among a hundred conditions."""


class NoIndexCode(InputError):
    """No stay has a code of the index condition. The cause may be in the study's list, or in the extract's codes."""


def coded_periods(db: Session) -> dict[str, Period]:
    """Return the days of the first and the last stay in each code system of the extract."""
    found = db.frame("SELECT DISTINCT system FROM vocabulary")["system"]
    periods = {system: (EARLIEST, LATEST) for system in DIAGNOSIS_SYSTEMS if system in found}
    if len(periods) > 1:
        make_tables(db, "stay_systems", "system_periods")
        days = db.frame("SELECT code_system, first_date, last_date FROM system_periods")
        periods |= {system: (first, last) for system, first, last in days.rows()}
    return periods


def require_codes(db: Session, settings: CohortSettings, lists: pl.DataFrame, periods: dict[str, Period]) -> None:
    """Refuse a list that lacks the codes of a system, because it would find nobody in that system's records."""
    errors = [
        f"{one.place} has no {DIAGNOSIS_SYSTEMS[system]} codes, but some records use them. {one.remedy(system)}"
        for one in (*_written_lists(db, settings), *_lists_in_files(settings, lists))
        for system, (first, last) in periods.items()
        if system not in one.systems and first <= one.period[1] and last >= one.period[0]
    ]
    if errors:
        raise InputError("\n".join(errors))


class _List(NamedTuple):
    place: str
    systems: Collection[str]
    period: Period
    """In which its records are looked for."""
    remedy: Callable[[str], str]


def _index_window(settings: CohortSettings, days_before: int = 0) -> Period:
    return (settings.event.first or EARLIEST) - timedelta(days_before), settings.event.last or LATEST


def _history(settings: CohortSettings) -> Period:
    return _index_window(settings, 366 * settings.history_years)


def _written_lists(db: Session, settings: CohortSettings) -> Iterator[_List]:
    def remedy(system: str) -> str:
        return f'In its codes, add {system} = ["..."]. If it has no such codes, add {system} = [].'

    index, prior = settings.event, settings.prior
    if index.by != "flag" or db.value("SELECT count(*) > count(flagged) FROM admissions"):
        yield _List("[cohort.index]", index.codes, _index_window(settings, index.washout_days), remedy)
    if prior and prior.codes and any(prior.codes.values()):
        yield _List("[cohort.prior]", prior.codes, (prior.first or EARLIEST, prior.last or LATEST), remedy)
    for one in settings.exclude:
        period = _history(settings) if one.where == "history" else _index_window(settings)
        yield _List(f"[[cohort.exclude]] '{one.label}'", one.codes, period, remedy)


def _lists_in_files(settings: CohortSettings, lists: pl.DataFrame) -> Iterator[_List]:
    """Yield each condition of a study's own file, and its own score as a whole."""

    def remedy(*cells: object) -> Callable[[str], str]:
        return lambda system: f"Add rows like {','.join(map(str, cells))},{system},..."

    diagnoses = lists.filter(pl.col("system").is_in(list(DIAGNOSIS_SYSTEMS)))
    roles = ["condition", "prior"] if settings.prior and settings.prior.codes is None else ["condition"]
    for (name,), rows in diagnoses.filter(pl.col("role").is_in(roles)).group_by("condition", maintain_order=True):
        yield _List(f"In {settings.conditions_file}, {name}", set(rows["system"]), _history(settings), remedy(name))
    if (rows := diagnoses.filter(list="mcs")).height:
        example = remedy(rows["condition"][0], rows["weight"][0])
        yield _List(str(settings.mcs_file), set(rows["system"]), _history(settings), example)


def require_index_stays(db: Session, settings: CohortSettings) -> None:
    """Refuse an index list that matches no stay, neither of a candidate nor of any other patient."""
    index = settings.event
    matching = "SELECT count(*) FROM (SELECT unnest({}) AS value FROM admissions) JOIN code_matches USING (value)"
    if index.by != "codes" or db.value("SELECT count(*) FROM stays WHERE matches"):
        return
    if not db.value(f"{matching.format('diagnoses')} WHERE role = 'index'"):
        raise NoIndexCode(
            "No stay in the extract has a code that is listed under [cohort.index]. Check the diagnosis columns, and "
            'correct the line codes = { icd9cm = ["..."], icd10 = ["..."] } in that section.'
        )
    if index.position == "principal" and not db.value(f"{matching.format('principal')} WHERE role = 'index'"):
        raise InputError(
            "Some stays have a code of [cohort.index], but none has it as its principal diagnosis. Either add position "
            '= "any" to that section, or say in the layout which diagnosis is the principal one.'
        )


def code_change(db: Session) -> pl.DataFrame:
    """Count each condition's stays in the years before and after the change, and say whether its share shifted."""
    make_tables(db, "around_change", "code_change")
    table = db.frame("SELECT * EXCLUDE (entry_order) FROM code_change ORDER BY entry_order")
    before, after = (pl.col(f"found_{side}") / pl.col(f"stays_{side}") for side in ("before", "after"))
    both = (pl.col("found_before") + pl.col("found_after")) / (pl.col("stays_before") + pl.col("stays_after"))
    error = (both * (1 - both) * (1 / pl.col("stays_before") + 1 / pl.col("stays_after"))).sqrt()
    large = (after > _LEAST_RATIO * before) | (before > _LEAST_RATIO * after)
    # Half a stay is taken off the gap, as few may be expected on the shorter side.
    gap = (after - before).abs() - 0.5 / pl.col("stays_before") - 0.5 / pl.col("stays_after")
    measured = table.filter(pl.col("stays_before") > 0, pl.col("stays_after") > 0)
    return measured.with_columns(shifted=large & (gap > _LEAST_Z * error))
