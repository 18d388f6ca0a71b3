"""Whether the study's lists suit the extract's code systems, and what a change of system does to each condition."""

from collections.abc import Collection
from datetime import date, timedelta

import polars as pl

from ..common.native_tables import EARLIEST, LATEST
from ..common.user_errors import InputError
from .code_forms import DIAGNOSIS_SYSTEMS
from .cohort_settings import CohortSettings
from .session import Session, make_tables

_EXAMPLES = {"icd9cm": "410", "icd10": "I21"}
_LEAST_RATIO, _LEAST_Z = 1.5, 3.5
"""A shift is by at least this factor, and too many standard errors for chance to give among a hundred conditions."""


def coded_periods(db: Session) -> dict[str, tuple[date, date]]:
    """The first and last stay of each system in the extract."""
    found = db.frame("SELECT DISTINCT system FROM vocabulary")["system"]
    if len(systems := [system for system in DIAGNOSIS_SYSTEMS if system in found]) < 2:
        return dict.fromkeys(systems, (EARLIEST, LATEST))
    make_tables(db, "stay_systems")
    periods = db.frame("SELECT code_system, min(admission_date), max(admission_date) FROM stay_systems GROUP BY 1")
    return dict.fromkeys(systems, (EARLIEST, LATEST)) | {
        system: (first, last) for system, first, last in periods.rows()
    }


def require_codes(
    db: Session, settings: CohortSettings, lists: pl.DataFrame, periods: dict[str, tuple[date, date]]
) -> None:
    """A list without a system's codes would find nobody in those records. An empty one says that this is meant."""
    index, prior, faults = settings.event, settings.prior, []
    first, last = index.first or EARLIEST, index.last or LATEST
    history = first - timedelta(366 * settings.history_years), last

    def lacking(systems: Collection[str], window: tuple[date, date]) -> list[str]:
        used = [system for system, (start, end) in periods.items() if start <= window[1] and end >= window[0]]
        return [system for system in used if system not in systems]

    written = [
        (f"[[cohort.exclude]] '{one.label}'", one.codes, history if one.where == "history" else (first, last))
        for one in settings.exclude
    ]
    if index.by != "flag" or db.value("SELECT count(*) > count(flagged) FROM admissions"):
        written.append(("[cohort.index]", index.codes, (first - timedelta(index.washout_days), last)))
    if prior and prior.codes is not None and any(prior.codes.values()):
        written.append(("[cohort.prior]", prior.codes, (prior.first or EARLIEST, prior.last or LATEST)))
    for section, codes, window in written:
        faults += [
            f"{section} has no {DIAGNOSIS_SYSTEMS[system]} codes, and the extract has such records. To its codes, add "
            f'a list like {system} = ["{_EXAMPLES[system]}"], or {system} = [] if there are none.'
            for system in lacking(codes, window)
        ]

    diagnoses = lists.filter(pl.col("system").is_in(list(DIAGNOSIS_SYSTEMS)))
    from_file = pl.col("role").is_in(["condition", *["prior"] * bool(prior and prior.codes is None)])
    groups = [(settings.conditions_file, "", rows) for rows in diagnoses.filter(from_file).partition_by("condition")]
    groups += [(settings.mcs_file, ",weight", rows) for rows in diagnoses.filter(list="mcs").partition_by("list")]
    for file, more, rows in groups:
        name, weight = rows["condition"][0], f",{rows['weight'][0]}" * bool(more)
        faults += [
            f"{file} has no {DIAGNOSIS_SYSTEMS[system]} codes for {name}, and the extract has such records. Under "
            f"condition{more},system,code add rows like {name}{weight},{system},{_EXAMPLES[system]}"
            for system in lacking(rows["system"].to_list(), history)
        ]
    if faults:
        raise InputError("\n".join(faults))


def require_index_stays(db: Session, settings: CohortSettings) -> None:
    """For a study in which no stay matched. That is a fault of its list, unless only other patients' stays match."""
    index = settings.event
    matching = "SELECT count(*) FROM (SELECT unnest({}) AS value FROM admissions) JOIN code_matches USING (value)"
    if index.by != "codes" or db.value("SELECT count(*) FROM stays WHERE matches"):
        return
    if not db.value(f"{matching.format('diagnoses')} WHERE role = 'index'"):
        raise InputError(
            "No stay in the extract has a code of [cohort.index]. Check the diagnosis columns, and correct the line "
            'codes = { icd9cm = ["410"], icd10 = ["I21"] } there.'
        )
    if index.position == "principal" and not db.value(f"{matching.format('principal')} WHERE role = 'index'"):
        raise InputError(
            "No stay has a code of [cohort.index] as its principal diagnosis, although some have one. There, add "
            'position = "any", '
            "or in the layout say which diagnosis is the principal one."
        )


def code_change(db: Session) -> pl.DataFrame:
    """For each condition, the stays that have it in the year before the change and in the year after, and a verdict."""
    make_tables(db, "code_change")
    table = db.frame("SELECT * EXCLUDE (entry_order) FROM code_change ORDER BY entry_order")
    before, after = (pl.col(f"found_{side}") / pl.col(f"stays_{side}") for side in ("before", "after"))
    both = (pl.col("found_before") + pl.col("found_after")) / (pl.col("stays_before") + pl.col("stays_after"))
    error = (both * (1 - both) * (1 / pl.col("stays_before") + 1 / pl.col("stays_after"))).sqrt()
    large = (after > _LEAST_RATIO * before) | (before > _LEAST_RATIO * after)
    # Half a stay is taken off the gap, as few may be expected on the shorter side.
    gap = (after - before).abs() - 0.5 / pl.col("stays_before") - 0.5 / pl.col("stays_after")
    measured = table.filter(pl.col("stays_before") > 0, pl.col("stays_after") > 0)
    return measured.with_columns(shifted=large & (gap > _LEAST_Z * error))
