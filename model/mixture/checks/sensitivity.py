"""Whether the profiles and flags survive other reasonable choices."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import polars as pl

from ....common.partitions import adjusted_rand_index, jaccard
from ...errors import ModelError, Notice
from ...numerics.arrays import Array
from ...numerics.workers import Runner
from ..estimation.engine import Solution
from ..estimation.fit_data import FitData
from ..search.explore import StartingPoints
from ..search.grid_search import DECISIVE_BIC, GridSearch
from ..search.starts import Start
from ..uncertainty.blind_partition import blind_labels
from .alternatives import with_ising

Flagging = Callable[[Array, int], set[tuple[str, str]]]
"""Given each patient's profile and the number of profiles, it returns each flagged hospital and its direction."""

_SAME_PROFILE = 0.75
"""The Jaccard index from which two clusters count as one profile."""

_SUMMARY: dict[str, type] = {
    "variant": str,
    "status": str,
    "clusters": int,
    "baseline": str,
    "frailty": str,
    "bic_change": float,
    "ari": float,
    **dict.fromkeys(("profiles_kept", "flags_kept", "flags_lost", "flags_new"), int),
}
_FLAGS: dict[str, type] = {"variant": str, "group": str, "flag": str, "verdict": str}


class Variant(NamedTuple):
    name: str
    search: GridSearch
    solution: Solution | None
    comparable_bic: bool = True
    """The other method's BIC is lower by construction, so it says nothing against that fit."""


class Sensitivity(NamedTuple):
    summary: pl.DataFrame
    """A row for each variant."""
    flags: pl.DataFrame
    """A row for each flag in each variant. A flag is a hospital and a direction, at either level."""
    notices: list[Notice]


def sensitivity(search: GridSearch, selected: Solution, flagging: Flagging) -> Sensitivity:
    def flags_of(data: FitData, solution: Solution) -> set[tuple[str, str]]:
        return flagging(blind_labels(data, solution), solution.candidate.clusters)

    variants = list(_variants(search, selected, search.runner))
    original, summary, flag_rows = flags_of(search.data, selected), [], []
    for name, other, solution, _ in variants:
        if solution is None:
            summary.append([name, "no admissible fit"] + [None] * (len(_SUMMARY) - 2))
            continue
        kept = (jaccard(selected.labels, solution.labels).max(axis=1) >= _SAME_PROFILE).sum()
        agreement = other.bic(solution) - search.bic(selected), adjusted_rand_index(selected.labels, solution.labels)
        flags = flags_of(other.data, solution)
        groups = {"kept": original & flags, "lost": original - flags, "new": flags - original}
        summary.append([name, solution.ending.text, *solution.candidate, *agreement, kept, *map(len, groups.values())])
        flag_rows += [(name, *flag, verdict) for verdict, members in groups.items() for flag in sorted(members)]
    table = pl.DataFrame(summary, schema=_SUMMARY, orient="row")
    notices = [
        notice
        for variant, row in zip(variants, table.iter_rows(named=True), strict=True)
        for notice in _doubts(variant, row, selected.candidate.clusters)
    ]
    return Sensitivity(table, pl.DataFrame(flag_rows, schema=_FLAGS, orient="row"), notices)


def _doubts(variant: Variant, row: dict[str, Any], clusters: int) -> Iterator[Notice]:
    """Warn of the profiles and flags that a variant loses, unless BIC rejects that variant outright."""
    if variant.solution is None or (variant.comparable_bic and row["bic_change"] < -DECISIVE_BIC):
        return
    if (kept := row["profiles_kept"]) < clusters:
        text = "Only {kept} of the {clusters} {cluster}s are found again with the {variant}"
        yield Notice.about_clusters(text, kept=kept, clusters=clusters, variant=variant.name)
    if lost := row["flags_lost"]:
        text = "The {variant} does not confirm {lost} of the flags within {cluster}s"
        yield Notice.about_clusters(text, variant=variant.name, lost=lost)


def _variants(search: GridSearch, selected: Solution, runner: Runner) -> Iterator[Variant]:
    data, candidate = search.data, selected.candidate
    only = {"baseline": (candidate.baseline,), "frailty": (candidate.frailty,), "algorithm": "cem"}
    only |= {"clusters": (candidate.clusters,)}
    start = {candidate: StartingPoints((Start("given", selected.labels),))}

    # From the selected partition, so that this tries the other E-step and not the luck of its starts.
    method = "paper" if search.settings.method == "conditional" else "conditional"
    other, solution = search, selected
    if candidate.clusters > 1:  # otherwise there is no E-step, and the methods differ in nothing else
        other = GridSearch(data, search.settings.model_copy(update=only | {"method": method}), runner)
        other.follow("Sensitivity", start)
        other.select_terms()
        solution = other.records[candidate].best
    yield Variant(f"{method} method", other, solution, comparable_bic=False)

    if len(ranked := search.ranked()) > 1:
        yield Variant("next-best model", search, ranked[1])

    if (joined := with_ising(data)) is not None:
        other = GridSearch(joined, search.settings.model_copy(update=only | {"clusters": search.clusters}), runner)
        other.follow("Sensitivity", start)
        other.sweep(2, breadth=2)
        other.select_terms()
        try:
            yield Variant("Ising block", other, other.ranked()[0])
        except ModelError:
            yield Variant("Ising block", other, None)
