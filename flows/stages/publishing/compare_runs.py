"""The stages that find what changed since earlier runs, and whether so little did that a patient could be seen."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import polars as pl

from ....audit.diff import ComparedRun, compare
from ....audit.exact_tables import read_table
from ....audit.manifest import File
from ....audit.store import run_name
from ....audit.turnover import Roster, changed_patients, turnover
from ....model.hospitals.monitoring import Monitoring
from ....report.csv_files import csv_bytes, write_csv
from ...study.provenance import versions
from ...study.rosters import compared_run, roster, stored_roster
from ..fit_model import Fit
from ..hash_inputs import HashedInputs
from ..run_setup import RunSetup, StoredRun, readable
from ..study_cohort import StudyCohort
from ..validate_cohort import attrition_of
from .secrets import lost_secrets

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


def check_closeness(run: RunSetup, changes: Changes, monitoring: Monitoring | None) -> list[str]:
    """Look for what rounding cannot hide: a model or a verdict that a few patients changed.

    The warnings are for the office alone, since they would tell a reader just where to look.
    """
    return [*_close_cohort(run, changes), *_close_verdicts(run, changes, monitoring), *lost_secrets(run)]


def _close_cohort(run: RunSetup, changes: Changes) -> Iterator[str]:
    least, size = run.study.report.min_count, changes.roster.patients.height
    manifests = {earlier.folder: earlier for earlier in readable(run.releases)}
    for folder in run.releases:  # a withdrawn one may have left the office too
        earlier = manifests.get(folder)
        if earlier and earlier.manifest.is_programme:
            continue
        if earlier and abs(earlier.manifest.summary["patients"] - size) >= least:
            continue
        if earlier and earlier.is_intact():
            before = stored_roster(*earlier)
            changed = changed_patients(before, changes.roster).len()
            if changed >= least or (changed == 0 and (not before.is_erased or _has_same_cohort(run, earlier))):
                continue
            if not before.is_erased:
                yield (
                    f"Fewer than {least} patients differ from those of {folder.name}, so the two fitted models could "
                    "reveal their outcomes. Let only one of the two releases leave the office"
                )
                return
        yield (
            f"The patients could not be compared with those of {folder.name}, whose files are erased or damaged. If "
            f"fewer than {least} of them differ, the two fitted models could reveal their outcomes. Unless you know "
            "that more do, let only one of the two releases leave the office"
        )


def _has_same_cohort(run: RunSetup, earlier: StoredRun) -> bool:
    return File.of(run.restricted / "cohort.csv", "restricted/cohort.csv") in earlier.manifest.outputs


def _close_verdicts(run: RunSetup, changes: Changes, monitoring: Monitoring | None) -> Iterator[str]:
    least = run.study.report.min_count
    if run.earlier and not run.previous:
        yield (
            f"The run {run.earlier[0].name} fails verification, so frailmix could not check whether a few patients "
            "have changed a flag or a signal since then. Compare the two releases before this one leaves the office"
        )
    if run.previous and changes.differences:
        named = {row["group"] for key in ("verdicts", "flags") for row in changes.differences[key]}
        named |= set(monitoring.signals.filter("new")["group"]) if monitoring else set()
        before, after = stored_roster(*run.previous), changes.roster
        few = _with_few_changes(named, before, after, least)
        for year, groups in _changed_years(run.previous, monitoring):
            few |= _with_few_changes(groups, _admitted_in(year, before), _admitted_in(year, after), least)
        if few:
            yield (
                f"A flag or a signal changed for these hospitals, although fewer than {least} of their patients "
                f"changed: {', '.join(sorted(few))}. That hints at those patients' outcomes, so review it before this "
                "release leaves the office"
            )


def _with_few_changes(groups: Iterable[str], before: Roster, after: Roster, least: int) -> set[str]:
    changed = changed_patients(before, after).to_list()
    return {name for name in groups if 0 < changed.count(name) < least}


def _changed_years(previous: StoredRun, monitoring: Monitoring | None) -> list[tuple[str, list[str]]]:
    """List each year with the hospitals whose flag for it has changed."""
    if monitoring is None or not previous.lists("years.csv"):
        return []
    both = monitoring.years.join(read_table(previous.folder, "years"), ["group", "period"], suffix="_before")
    return both.filter(pl.col("flag") != pl.col("flag_before")).group_by("period").agg("group").rows()


def _admitted_in(year: str, roster: Roster) -> Roster:
    """Keep the patients of one year. An erased roster has no dates, so all of its patients stay."""
    is_then = pl.col("admitted").dt.year() == int(year)
    return roster._replace(patients=roster.patients.filter(is_then.fill_null(True)))
