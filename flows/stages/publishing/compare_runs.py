"""The stages that find what changed since earlier runs, and whether so little did that a patient could be seen."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import polars as pl

from ....audit.diff import ComparedRun, compare
from ....audit.store import run_name
from ....audit.turnover import Roster, changed_patients, turnover
from ....model.hospitals.monitoring import Monitoring
from ....report.csv_files import csv_bytes, write_csv
from ...study.provenance import versions
from ...study.rosters import compared_run, roster, stored_roster
from ..fit_model import Fit
from ..hash_inputs import HashedInputs
from ..run_setup import RunSetup, readable
from ..study_cohort import StudyCohort
from ..validate_cohort import attrition_of

_LEAST_LATE_DEATHS, _MISSED_SHARE = 5, 0.05
_DELAY = "registration_delay.json"


@dataclass(frozen=True)
class Changes:
    roster: Roster
    """The patients of this run."""
    differences: dict[str, Any] | None = None
    registration_delay: int = 0
    """The number of days before its end in which the last run had missed a material share of the deaths."""


def compare_runs(run: RunSetup, inputs: HashedInputs, cohort: StudyCohort, fit: Fit) -> Changes:
    now = roster(run.study, cohort.patients, fit.risks.patients["row"], cohort.passed_over, cohort.data_through)
    if run.previous is None:
        return Changes(now)

    def as_text(table: pl.DataFrame) -> pl.DataFrame:
        return pl.read_csv(csv_bytes(table), infer_schema=False)

    this = ComparedRun(
        name=run_name(run.created, inputs.fingerprint),
        inputs=inputs.files,
        settings=run.settings,
        code=run.code,
        versions=versions(),
        summary=fit.results.headline,
        roster=now,
        cohort=as_text(cohort.patients),
        parameters=as_text(fit.results.tables["parameters"]),
        assignments=fit.assignments,
        attrition=attrition_of(cohort, fit.results.attrition),
        hospitals=fit.results.tables["hospitals"],
        profile_verdicts=fit.results.tables["profile_verdicts"],
    )
    last, delay = compared_run(*run.previous), 0
    if (patients := turnover(last.roster, now)) is not None:
        write_csv(patients, run.restricted / "changes.csv")
        if now.data_through == last.roster.data_through:
            delay = run.remembered(_DELAY) or 0
        # A longer follow-up also brings in deaths of the past.
        if last.settings["cohort"].get("follow_up_days") == run.study.cohort.follow_up_days:
            delay = max(delay, _registration_delay(last.roster, patients.filter(change="died", reason="late")["date"]))
    run.write_json(_DELAY, delay)
    return Changes(now, compare(last, this), delay)


def _registration_delay(last: Roster, late: pl.Series) -> int:
    """Return the number of the last run's final days in which its missed deaths most exceed a twentieth of all."""
    known = last.patients.filter(event=1).select(day="ended", excess=pl.lit(-_MISSED_SHARE), late=0)
    missed = late.to_frame("day").select("day", excess=pl.lit(1 - _MISSED_SHARE), late=1)
    totals = pl.concat([known, missed]).sort("day", descending=True).with_columns(pl.col("excess", "late").cum_sum())
    stretch = totals.filter(
        pl.col("excess") == pl.max("excess"), pl.col("excess") > 0, pl.col("late") >= _LEAST_LATE_DEATHS
    )
    return (last.data_through - stretch["day"][0]).days if stretch.height else 0


def check_closeness(run: RunSetup, changes: Changes, monitoring: Monitoring | None) -> list[str]:
    """Look for what rounding cannot hide: a model or a verdict that a few patients changed.

    The warnings are for the office alone, since they would tell a reader just where to look.
    """
    return [*_close_cohort(run, changes), *_close_verdicts(run, changes, monitoring)]


def _close_cohort(run: RunSetup, changes: Changes) -> Iterator[str]:
    least, size = run.study.report.min_count, changes.roster.patients.height
    for earlier in readable(run.published):  # a withdrawn one may have left the office too
        if abs(earlier.manifest.summary["patients"] - size) < least and earlier.is_intact():
            changed = changed_patients(stored_roster(*earlier), changes.roster).len()
            if 0 < changed < least:
                yield (
                    f"Fewer than {least} patients differ from those of {earlier.folder.name}, so the two fitted "
                    "models could reveal their outcomes. Let only one of the two releases leave the office"
                )
                return


def _close_verdicts(run: RunSetup, changes: Changes, monitoring: Monitoring | None) -> Iterator[str]:
    least = run.study.report.min_count
    if run.previous and changes.differences:
        named = {row["group"] for key in ("verdicts", "flags") for row in changes.differences[key]}
        named |= set(monitoring.signals.filter("new")["group"]) if monitoring else set()
        changed = changed_patients(stored_roster(*run.previous), changes.roster).to_list()
        if few := sorted(name for name in named if 0 < changed.count(name) < least):
            yield (
                f"A flag or a signal changed for these hospitals, although fewer than {least} of their patients "
                f"changed: {', '.join(few)}. That hints at those patients' outcomes, so review it before this release "
                "leaves the office"
            )
