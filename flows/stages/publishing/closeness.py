"""Checking whether two releases differ by so few patients that a reader of both could learn their outcomes."""

from collections.abc import Iterable, Iterator
from itertools import combinations

import polars as pl

from ....audit.exact_tables import read_table
from ....audit.manifest import File, Manifest
from ....audit.turnover import Roster, changed_patients
from ....model.hospitals.monitoring import Monitoring
from ...study.rosters import stored_roster
from ..run_setup import RunSetup, StoredRun, readable
from .compare_runs import Changes
from .publish import Published
from .secrets import lost_secrets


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


def close_indicators(published: dict[str, Published], least: int) -> Iterator[str]:
    """Look for two indicators that differ by so few patients that their fitted models could reveal those patients."""
    for (first, one), (second, other) in combinations(published.items(), 2):
        if abs(one.headline["patients"] - other.headline["patients"]) < least:
            rosters = (stored_roster(run.folder, Manifest.read(run.folder)) for run in (one, other))
            # With a longer follow-up every survivor has another time, but only the further events can be revealed.
            outcomes = (roster._replace(patients=roster.patients.with_columns(time=0.0)) for roster in rosters)
            if 0 < changed_patients(*outcomes).len() < least:
                yield (
                    f"The indicators {first} and {second} differ by fewer than {least} patients, so their two fitted "
                    "models could reveal those patients' outcomes. Remove one of the two, and run the programme again"
                )
