"""What differs between two runs."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from .manifest import File
from .tables import read_assignments, read_table

# A pair of clusters that overlap less than this are not one profile.
_LEAST_OVERLAP = 0.2


class Side(NamedTuple):
    """A run, or one about to be published."""

    name: str
    folder: Path
    inputs: list[File]
    settings: dict[str, Any]
    code: dict[str, str]
    summary: dict[str, Any]


def compare(before: Side, after: Side) -> dict[str, Any]:
    """Clusters carry the later run's numbers."""
    pairs, moved = _matched_clusters(before, after)
    hashes = [{file.path: file.sha256 for file in side.inputs} for side in (before, after)]
    attrition = [{step: int(n) for step, n in read_table(side.folder, "attrition").rows()} for side in (before, after)]
    model = [{key: side.summary[key] for key in ("clusters", "baseline", "frailty", "bic")} for side in (before, after)]
    return {
        "runs": [before.name, after.name],
        "inputs": [
            {"path": c["key"], "change": "added" if not c["before"] else "changed" if c["after"] else "removed"}
            for c in _differences(*hashes)
        ],
        "settings": list(_differences(before.settings, after.settings)),
        "code": [change["key"] for change in _differences(before.code, after.code)],
        "patients": [before.summary["patients"], after.summary["patients"]],
        "attrition": list(_differences(*attrition)),
        "model": list(_differences(*model)),
        "clusters": [{"before": old, "after": new} for old, new in pairs.items()],
        "moved": moved,
        "parameters": list(_parameters(before, after, pairs)),
        "flags": list(_flags(before, after, pairs)),
    }


def _differences(before: dict[str, Any], after: dict[str, Any], *, prefix: str = "") -> Iterator[dict[str, Any]]:
    for key in before | after:
        old, new = before.get(key), after.get(key)
        if isinstance(old, dict) and isinstance(new, dict):
            yield from _differences(old, new, prefix=f"{prefix}{key}.")
        elif old != new:
            yield {"key": prefix + key, "before": old, "after": new}


def _members(side: Side) -> pl.DataFrame:
    """Each patient's `who` and `cluster`. Without ids, a patient is known by the content of their row."""
    cohort, assignments = read_table(side.folder, "cohort"), read_assignments(side.folder)
    columns = ["patient_id"] if "patient_id" in cohort.columns else sorted(cohort.columns)
    return cohort[assignments["row"] - 1].select(
        *(pl.col(name).alias(f"_{name}") for name in columns), assignments["cluster"]
    )


def _matched_clusters(before: Side, after: Side) -> tuple[dict[int, int], int | None]:
    """Pairs by the Jaccard index among shared patients, and how many of those moved. By number, if they are few."""
    from scipy.optimize import linear_sum_assignment

    old, new = _members(before), _members(after)
    sizes = before.summary["clusters"], after.summary["clusters"]
    keys = [name for name in old.columns if name != "cluster" and name in new.columns]
    shared = old.unique(keys, keep="none").join(new.unique(keys, keep="none"), on=keys) if keys else old.clear()
    if shared.height < min(old.height, new.height) / 4:
        return {number: number for number in range(1, min(sizes) + 1)}, None
    table = np.zeros(sizes)
    np.add.at(table, (shared["cluster"].to_numpy() - 1, shared["cluster_right"].to_numpy() - 1), 1)
    overlap = table / np.maximum(table.sum(axis=0) + table.sum(axis=1, keepdims=True) - table, 1)
    best = zip(*linear_sum_assignment(overlap, maximize=True), strict=True)
    pairs = [(int(i), int(k)) for i, k in best if overlap[i, k] >= _LEAST_OVERLAP]
    return {i + 1: k + 1 for i, k in pairs}, shared.height - int(sum(table[pair] for pair in pairs))


def _parameters(before: Side, after: Side, pairs: dict[int, int]) -> Iterator[dict[str, Any]]:
    def estimates(side: Side) -> dict[Any, float | None]:
        rows = read_table(side.folder, "parameters").select("cluster", "block", "parameter", "estimate").rows()
        return {
            (int(cluster), block, name): None if value is None else float(value) for cluster, block, name, value in rows
        }

    old: dict[Any, Any] = {
        (pairs[cluster], *rest): value for (cluster, *rest), value in estimates(before).items() if cluster in pairs
    }
    new = estimates(after)
    for key in new | old:
        a, b = old.get(key), new.get(key)
        if a != b and (a is None or b is None or not np.isclose(a, b, rtol=1e-6, atol=1e-12)):
            yield dict(zip(("cluster", "block", "parameter", "before", "after"), (*key, a, b), strict=True))


def _flags(before: Side, after: Side, pairs: dict[int, int]) -> Iterator[dict[str, Any]]:
    def flagged(side: Side) -> list[tuple[int, str, str]]:
        # From the model file, where a hospital's name is as it was given and not escaped for a spreadsheet.
        table = json.loads((side.folder / "restricted" / "model.json").read_bytes())["tables"]["frailties"]
        rows = zip(*(table[name]["values"] for name in ("cluster", "group", "flag")), strict=True)
        return [row for row in rows if row[2] != "none"]

    old: dict[Any, str] = {(pairs.get(cluster), group): flag for cluster, group, flag in flagged(before)}
    new: dict[Any, str] = {(cluster, group): flag for cluster, group, flag in flagged(after)}
    for key in new | old:
        if old.get(key) != new.get(key):
            yield {"cluster": key[0], "group": key[1], "before": old.get(key, "none"), "after": new.get(key, "none")}
