"""Whether the profiles and flags survive other reasonable choices."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import polars as pl

from ....common.partitions import adjusted_rand_index, jaccard
from ...errors import ModelError, Notice
from ...numerics.arrays import Array
from ..estimation.engine import Solution
from ..estimation.fit_data import FitData
from ..search.explore import StartingPoints
from ..search.grid_search import DECISIVE_BIC, GridSearch
from ..search.starts import Start
from ..settings import MAX_DEPENDENT
from ..uncertainty.blind_partition import blind_labels
from .alternatives import with_ising

Flagging = Callable[[Array, int], set[tuple[str, str]]]
"""Given each patient's profile and the number of profiles, it returns each flagged hospital and its direction."""

_SAME_PROFILE = 0.75
"""The Jaccard index from which two clusters count as one profile."""
_MOST_BINARY_FOR_EM = 6
"""EM fits an Ising block at each of its many steps, and each further column more than doubles the cost of that."""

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
    """This is false for the other method, whose BIC is lower by construction and so says nothing against its fit."""


class Sensitivity(NamedTuple):
    summary: pl.DataFrame
    """A row for each variant."""
    flags: pl.DataFrame
    """A row for each flag in each variant. A flag is a hospital and a direction, at either level."""
    notices: list[Notice]


def sensitivity(search: GridSearch, selected: Solution, flagging: Flagging) -> Sensitivity:
    def flags_of(data: FitData, solution: Solution) -> set[tuple[str, str]]:
        return flagging(blind_labels(data, solution), solution.candidate.clusters)

    original = flags_of(search.data, selected)
    summary, flag_rows, notices = [], [], []
    for name, other, solution, comparable_bic in _variants(search, selected):
        if solution is None:
            summary.append({"variant": name, "status": "no admissible fit"})
            continue
        flags = flags_of(other.data, solution)
        groups = {"kept": original & flags, "lost": original - flags, "new": flags - original}
        row = {"variant": name, "status": solution.ending.text, **solution.candidate._asdict()}
        row["bic_change"] = other.bic(solution) - search.bic(selected)
        row["ari"] = adjusted_rand_index(selected.labels, solution.labels)
        row["profiles_kept"] = int((jaccard(selected.labels, solution.labels).max(axis=1) >= _SAME_PROFILE).sum())
        row |= {f"flags_{verdict}": len(members) for verdict, members in groups.items()}
        summary.append(row)
        flag_rows += [(name, *flag, verdict) for verdict, members in groups.items() for flag in sorted(members)]
        if not comparable_bic or row["bic_change"] >= -DECISIVE_BIC:
            notices += _doubts(row, selected.candidate.clusters)
    return Sensitivity(pl.DataFrame(summary, _SUMMARY), pl.DataFrame(flag_rows, _FLAGS, orient="row"), notices)


def _doubts(row: dict[str, Any], clusters: int) -> Iterator[Notice]:
    """Warn of the profiles and flags that a variant loses."""
    if (kept := row["profiles_kept"]) < clusters:
        text = "Only {kept} of the {clusters} {cluster}s are found again with the {variant}"
        yield Notice.about_clusters(text, kept=kept, clusters=clusters, variant=row["variant"])
    if lost := row["flags_lost"]:
        text = "The {variant} does not confirm {lost} of the flags within {cluster}s"
        yield Notice.about_clusters(text, variant=row["variant"], lost=lost)


def _variants(search: GridSearch, selected: Solution) -> Iterator[Variant]:
    data, candidate = search.data, selected.candidate
    start = {candidate: StartingPoints((Start("given", selected.members),))}
    algorithm = "em" if search.settings.algorithm == "em" else "cem"

    if algorithm == "cem":  # EM has only one method
        # The other method starts from the selected partition, so that only its E-step differs, and not its starts.
        method = "paper" if search.settings.method == "conditional" else "conditional"
        other, solution = search, selected
        if candidate.clusters > 1:  # otherwise there is no E-step, and the methods differ in nothing else
            other = GridSearch(data, candidate.alone(search.settings, algorithm="cem", method=method), search.runner)
            other.follow("Sensitivity", start)
            other.select_terms()
            solution = other.records[candidate].best
        yield Variant(f"{method} method", other, solution, comparable_bic=False)

    if len(ranked := search.ranked()) > 1:
        yield Variant("next-best model", search, ranked[1])

    if (joined := with_ising(data, _MOST_BINARY_FOR_EM if algorithm == "em" else MAX_DEPENDENT)) is not None:
        settings = candidate.alone(search.settings, algorithm=algorithm, clusters=search.clusters)
        other = GridSearch(joined, settings, search.runner)
        other.follow("Sensitivity", start)
        other.sweep(2, breadth=2)
        other.select_terms()
        try:
            yield Variant("Ising block", other, other.ranked()[0])
        except ModelError:
            yield Variant("Ising block", other, None)
