"""Whether the profiles and flags survive other reasonable choices."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ....common.partitions import adjusted_rand_index, jaccard
from ...errors import ModelError, Notice
from ...hospitals.risk_terms import Terms
from ...hospitals.verdicts import Verdicts, judge_hospitals
from ...numerics.workers import Runner
from ..estimation.engine import Solution
from ..estimation.fit_data import FitData
from ..search.explore import StartingPoints
from ..search.grid_search import DECISIVE_BIC, GridSearch
from ..search.starts import Start
from ..uncertainty.blind_partition import blind_labels
from .alternatives import with_ising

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


def sensitivity(
    search: GridSearch, selected: Solution, case_mix: Terms, verdicts: Verdicts, runner: Runner
) -> Sensitivity:
    variants = list(_variants(search, selected, runner))
    rate = search.settings.false_discovery_rate
    tasks = [partial(_flags, one.search.data, one.solution, case_mix, rate, verdicts) for one in variants]
    found = runner.run("Sensitivity", tasks)
    original, summary, flag_rows = _named(verdicts, search.data), [], []
    for (name, other, solution, _), flags in zip(variants, found, strict=True):
        if solution is None:
            summary.append([name, "no admissible fit"] + [None] * (len(_SUMMARY) - 2))
            continue
        kept = (jaccard(selected.labels, solution.labels).max(axis=1) >= _SAME_PROFILE).sum()
        agreement = other.bic(solution) - search.bic(selected), adjusted_rand_index(selected.labels, solution.labels)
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
    """A model that BIC rejects outright casts no doubt."""
    if variant.solution is None or (variant.comparable_bic and row["bic_change"] < -DECISIVE_BIC):
        return
    if (kept := row["profiles_kept"]) < clusters:
        yield Notice.about_clusters(
            lambda cluster: f"Only {kept} of the {clusters} {cluster}s survive the {variant.name}"
        )
    if row["flags_lost"]:
        yield Notice(f"The {variant.name} does not confirm {row['flags_lost']} of the hospital flags")


def _flags(
    data: FitData, solution: Solution | None, case_mix: Terms, rate: float, original: Verdicts
) -> set[tuple[str, str]]:
    """The verdicts, with the variant's profiles in place of the selected ones."""
    if solution is None:
        return set()
    profile, clusters = blind_labels(data, solution), solution.candidate.clusters
    if np.array_equal(profile, original.profile):
        return _named(original, data)
    return _named(judge_hospitals(data, case_mix, profile, clusters, rate), data)


def _named(verdicts: Verdicts, data: FitData) -> set[tuple[str, str]]:
    return {(data.schema.groups[j], flag) for j, flag in verdicts.flags}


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
