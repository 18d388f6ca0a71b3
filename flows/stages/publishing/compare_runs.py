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
from ..validate_cohort import ReadyToFit

_LEAST_LATE_DEATHS = 5


@dataclass(frozen=True)
class Changes:
    roster: Roster
    """This run's."""
    differences: dict[str, Any] | None = None
    registration_delay: int = 0
    """In days. Nine in ten of the deaths that the last run missed lay so close to its end."""


def compare_runs(run: RunSetup, inputs: HashedInputs, ready: ReadyToFit, fit: Fit) -> Changes:
    cohort = ready.valid.cohort
    now = roster(run.study, cohort.patients, fit.assignments["row"], cohort.passed_over, cohort.data_through)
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
        attrition=ready.attrition,
        frailties=fit.results.tables["frailties"],
        hospitals=fit.results.tables["hospitals"],
    )
    last, delay = compared_run(*run.previous), 0
    differences = compare(last, this)
    if (patients := turnover(last.roster, now)) is not None:
        write_csv(patients, run.restricted / "changes.csv")
        late = patients.filter(change="died", reason="late")["date"].sort()
        # A longer follow-up also brings in deaths of the past.
        if (
            late.len() >= _LEAST_LATE_DEATHS
            and last.settings["cohort"].get("follow_up_days") == run.study.cohort.follow_up_days
        ):
            delay = (last.roster.data_through - late[late.len() // 10]).days
    return Changes(now, differences, delay)
