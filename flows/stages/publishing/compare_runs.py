"""The stage that finds what changed since the last run."""

from dataclasses import dataclass
from typing import Any

import polars as pl

from ....audit.diff import ComparedRun, compare
from ....audit.store import run_name
from ....audit.turnover import Roster, turnover
from ....report.csv_files import csv_bytes, write_csv
from ...study.provenance import versions
from ...study.rosters import compared_run, roster
from ..fit_model import Fit
from ..hash_inputs import HashedInputs
from ..run_setup import RunSetup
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
    """The number of days before its end in which the last run had missed a material share of the events."""


def compare_runs(run: RunSetup, inputs: HashedInputs, cohort: StudyCohort, fit: Fit) -> Changes:
    rows = fit.risks.patients["row"]
    now = roster(run.study, cohort.patients, rows, cohort.passed_over, cohort.data_through, cohort.hospital_codes)
    if run.previous is None or run.previous.manifest.is_programme:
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
    if now.data_through == last.roster.data_through:
        delay = run.remembered(_DELAY) or 0
    if (patients := turnover(last.roster, now)) is not None:
        write_csv(patients, run.restricted / "changes.csv")
        delay = max(delay, _registration_delay(last.roster, patients.filter(reason="late")["date"]))
    run.write_json(_DELAY, delay)
    return Changes(now, compare(last, this), delay)


def _registration_delay(last: Roster, late: pl.Series) -> int:
    """Return the number of the last run's final days in which its missed events most exceed a twentieth of all."""
    known = last.patients.filter(event=1).select(day="ended", excess=pl.lit(-_MISSED_SHARE), late=0)
    missed = late.to_frame("day").select("day", excess=pl.lit(1 - _MISSED_SHARE), late=1)
    totals = pl.concat([known, missed]).sort("day", descending=True).with_columns(pl.col("excess", "late").cum_sum())
    stretch = totals.filter(
        pl.col("excess") == pl.max("excess"), pl.col("excess") > 0, pl.col("late") >= _LEAST_LATE_DEATHS
    )
    return (last.data_through - stretch["day"][0]).days if stretch.height else 0
