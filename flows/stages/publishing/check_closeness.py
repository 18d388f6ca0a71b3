"""The stage that looks for what rounding cannot hide: a model or a verdict that a few patients changed."""

from collections.abc import Iterator

from ....audit.turnover import changed_patients
from ....model.hospitals.monitoring import Monitoring
from ...study.rosters import stored_roster
from ..run_setup import RunSetup, readable
from .compare_runs import Changes


def check_closeness(run: RunSetup, changes: Changes, monitoring: Monitoring | None) -> list[str]:
    """Return warnings for the office alone, since they would tell a reader just where to look."""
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
