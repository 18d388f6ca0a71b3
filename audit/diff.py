"""What differs between two runs."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ..common.hospital_codes import was_absorbed
from ..common.partitions import jaccard, matching, overlap
from .exact_tables import read_assignments, read_json, read_table
from .manifest import File, Manifest
from .turnover import Roster, turnover

# A pair of clusters that overlap less than this are not one profile.
_LEAST_OVERLAP = 0.2
_NOT_DECIDING = ("report", "plots", "monitoring", "validation", "audit")
"""Sections of a study, and parts of the source, on which no flag depends."""


class ComparedRun(NamedTuple):
    """A stored run, or one about to be published."""

    name: str
    inputs: list[File]
    settings: dict[str, Any]
    code: dict[str, str]
    versions: dict[str, str]
    summary: dict[str, Any]
    roster: Roster
    cohort: pl.DataFrame
    """This and `parameters` are text, as in their CSV files. This and `assignments` are empty in an erased run."""
    parameters: pl.DataFrame
    assignments: pl.DataFrame
    attrition: pl.DataFrame
    hospitals: pl.DataFrame
    """With hospitals' names as they were given, and not escaped for a spreadsheet. So is `profile_verdicts`."""
    profile_verdicts: pl.DataFrame


def stored_run(run: Path, manifest: Manifest, settings: dict[str, Any], roster: Roster) -> ComparedRun:
    """Read a published run. `settings` are those of its manifest that are to be compared."""
    tables = read_json(run, "model.json")["tables"]
    if "profile_verdicts" in tables:
        hospitals, profile_verdicts = _stored_flags(tables["hospitals"]), _stored_flags(tables["profile_verdicts"])
    else:
        hospitals, profile_verdicts = _verdicts_of_version_0_1(tables)
    return ComparedRun(
        name=manifest.run,
        inputs=manifest.inputs,
        settings=settings,
        code=manifest.code,
        versions=manifest.versions,
        summary=manifest.summary,
        roster=roster,
        cohort=pl.DataFrame() if roster.is_erased else read_table(run, "cohort"),
        parameters=read_table(run, "parameters"),
        assignments=pl.DataFrame() if roster.is_erased else read_assignments(run),
        attrition=read_table(run, "attrition"),
        hospitals=hospitals,
        profile_verdicts=profile_verdicts,
    )


def _stored_flags(table: dict[str, Any]) -> pl.DataFrame:
    return pl.DataFrame({name: table[name]["values"] for name in ("cluster", "group", "flag") if name in table})


def _verdicts_of_version_0_1(tables: dict[str, Any]) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Convert version 0.1's flags. It kept them with the frailties, and named a hospital flagged in any cluster."""
    within = _stored_flags(tables["frailties"])
    return within.filter(pl.col("flag") != "none").group_by("group", maintain_order=True).agg(pl.min("flag")), within


def compare(before: ComparedRun, after: ComparedRun) -> dict[str, Any]:
    """List what differs. `verdicts` are of whole hospitals, and `flags` are within the later run's clusters."""
    renamed = list(_renamed(before, after))
    before = before._replace(
        hospitals=_with_later_names(before.hospitals, renamed),
        profile_verdicts=_with_later_names(before.profile_verdicts, renamed),
    )
    pairs, moved = _matched_clusters(before, after)
    hashes = [{file.path: file.sha256 for file in run.inputs} for run in (before, after)]
    attrition = [{step: int(n) for step, n in run.attrition.rows()} for run in (before, after)]
    model = [{key: run.summary[key] for key in ("clusters", "baseline", "frailty", "bic")} for run in (before, after)]
    if (counts := turnover(before.roster, after.roster)) is not None:
        counts = counts.group_by("change", "reason", maintain_order=True).len("patients")
    changes = {
        "runs": [before.name, after.name],
        "inputs": [
            {"path": c["key"], "change": "added" if not c["before"] else "changed" if c["after"] else "removed"}
            for c in _differences(*hashes)
        ],
        "settings": list(_differences(before.settings, after.settings)),
        "code": [change["key"] for change in _differences(before.code, after.code)],
        "libraries": list(_differences(before.versions, after.versions)),
        "data_through": [before.roster.data_through, after.roster.data_through],
        "erased": before.roster.is_erased or after.roster.is_erased,
        "other_outcome": before.roster.outcome != after.roster.outcome,
        "renamed": renamed,
        "turnover": None if counts is None else counts.rows(named=True),
        "patients": [before.summary["patients"], after.summary["patients"]],
        "attrition": list(_differences(*attrition)),
        "model": list(_differences(*model)),
        "clusters": [{"before": old, "after": new} for old, new in pairs.items()],
        "moved": moved,
        "parameters": list(_parameters(before, after, pairs)),
        "verdicts": list(_verdicts(before, after)),
        "flags": list(_flags(before, after, pairs)),
    }
    return changes | {"causes": _causes(changes, before, after)}


def _renamed(before: ComparedRun, after: ComparedRun) -> Iterator[dict[str, Any]]:
    """List the hospitals that have a new name or have become part of another, each with the `flag` that it had."""
    flags = dict(before.hospitals.select("group", "flag").rows())
    for old, new in before.roster.renamed(after.roster).items():
        merged = was_absorbed(old, new, before.roster.hospitals, after.roster.hospitals)
        yield {"before": old, "after": new, "merged": merged, "flag": flags.get(old, "none")}


def _with_later_names(flags: pl.DataFrame, renamed: list[dict[str, Any]]) -> pl.DataFrame:
    """Give flags under the hospitals' later names. That of an absorbed hospital does not pass to its successor."""
    absorbed = [one["before"] for one in renamed if one["merged"]]
    names = {one["before"]: one["after"] for one in renamed}
    group = pl.col("group").cast(pl.String)
    return flags.filter(~group.is_in(absorbed)).with_columns(group.replace(names))


def _causes(changes: dict[str, Any], before: ComparedRun, after: ComparedRun) -> list[str]:
    """Say which of the data, the settings and the code changed in a way that could move a flag.

    Each hospital is judged against all the others, so any change of the cohort counts for every flag.
    """
    could = {
        "data": changes["inputs"] and (changes["erased"] or not before.cohort.equals(after.cohort)),
        "settings": any(one["key"].partition(".")[0] not in _NOT_DECIDING for one in changes["settings"]),
        "code": changes["libraries"]
        or any(name.removeprefix("source/") not in _NOT_DECIDING for name in changes["code"]),
    }
    return [cause for cause, changed in could.items() if changed]


def _differences(before: dict[str, Any], after: dict[str, Any], *, prefix: str = "") -> Iterator[dict[str, Any]]:
    for key in before | after:
        old, new = before.get(key), after.get(key)
        if isinstance(old, dict) and isinstance(new, dict):
            yield from _differences(old, new, prefix=f"{prefix}{key}.")
        elif old != new:
            yield {"key": prefix + key, "before": old, "after": new}


def _members(run: ComparedRun) -> pl.DataFrame:
    """Return each patient's identity and `cluster`. Without ids, a patient is known by the content of their row."""
    cohort, assignments = run.cohort, run.assignments
    columns = ["patient_id"] if "patient_id" in cohort.columns else sorted(cohort.columns)
    if "index_date" in cohort.columns and (run.roster.by_episode or run.roster.is_rolling):
        columns = list(dict.fromkeys([*columns, "index_date"]))
    return cohort[assignments["row"] - 1].select(
        *(pl.col(name).alias(f"_{name}") for name in columns), assignments["cluster"]
    )


def _matched_clusters(before: ComparedRun, after: ComparedRun) -> tuple[dict[int, int], int | None]:
    """Pair clusters by their shared patients, and count those who moved. If few are shared, pair them by number."""
    by_number = {number: number for number in range(1, min(before.summary["clusters"], after.summary["clusters"]) + 1)}
    if before.roster.is_erased or after.roster.is_erased:
        return by_number, None
    old, new = _members(before), _members(after)
    keys = [name for name in old.columns if name != "cluster" and name in new.columns]
    shared = old.unique(keys, keep="none").join(new.unique(keys, keep="none"), on=keys) if keys else old.clear()
    if shared.height < min(old.height, new.height) / 4:
        return by_number, None
    first, second = (shared[name].to_numpy() - 1 for name in ("cluster", "cluster_right"))
    alike, table = jaccard(first, second), overlap(first, second)
    pairs = [(i, int(k)) for i, k in enumerate(matching(first, second)) if alike[i, k] >= _LEAST_OVERLAP]
    return {i + 1: k + 1 for i, k in pairs}, shared.height - int(sum(table[pair] for pair in pairs))


def _parameters(before: ComparedRun, after: ComparedRun, pairs: dict[int, int]) -> Iterator[dict[str, Any]]:
    def estimates(run: ComparedRun) -> dict[Any, float | None]:
        rows = run.parameters.select("cluster", "block", "parameter", "estimate").rows()
        return {
            (int(cluster), block, name): None if value is None else float(value) for cluster, block, name, value in rows
        }

    old: dict[Any, Any] = {
        (pairs[cluster], *rest): value for (cluster, *rest), value in estimates(before).items() if cluster in pairs
    }
    new = estimates(after)
    for cluster, block, name in new | old:
        a, b = old.get((cluster, block, name)), new.get((cluster, block, name))
        if a != b and (a is None or b is None or not np.isclose(a, b, rtol=1e-6, atol=1e-12)):
            yield {"cluster": cluster, "block": block, "parameter": name, "before": a, "after": b}


def _verdicts(before: ComparedRun, after: ComparedRun) -> Iterator[dict[str, Any]]:
    old, new = (dict(run.hospitals.select("group", "flag").rows()) for run in (before, after))
    for group in new | old:
        if (was := old.get(group, "none")) != (now := new.get(group, "none")):
            yield {"group": group, "before": was, "after": now}


def _flags(before: ComparedRun, after: ComparedRun, pairs: dict[int, int]) -> Iterator[dict[str, Any]]:
    def flagged(run: ComparedRun) -> list[tuple[int, str, str]]:
        return run.profile_verdicts.filter(pl.col("flag") != "none").select("cluster", "group", "flag").rows()

    old: dict[Any, str] = {(pairs.get(cluster), group): flag for cluster, group, flag in flagged(before)}
    new: dict[Any, str] = {(cluster, group): flag for cluster, group, flag in flagged(after)}
    for cluster, group in new | old:
        if (was := old.get((cluster, group), "none")) != (now := new.get((cluster, group), "none")):
            yield {"cluster": cluster, "group": group, "before": was, "after": now}
