"""Whether the profiles and flags survive other reasonable choices."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from .agreement import adjusted_rand_index, jaccard
from .data import Data
from .engine import Solution
from .errors import ModelError
from .explore import Leads
from .hospitals import verdicts
from .inference import Inference
from .label_uncertainty import redraws
from .parallel import Runner
from .search import Search
from .settings import MAX_DEPENDENT, ModelSettings
from .starts import Start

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
    search: Search
    solution: Solution | None


def sensitivity(
    search: Search, selected: Solution, frailties: pl.DataFrame, runner: Runner
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """A row for each variant, and a row for each flag in each. A flag is a hospital and a direction, in any cluster."""
    variants = list(_variants(search, selected, runner))
    found = runner.run(
        "Sensitivity", [partial(_flags, one.search.data, one.solution, one.search.settings) for one in variants]
    )
    original, summary, flag_rows = _flagged(frailties), [], []
    for (name, other, solution), flags in zip(variants, found, strict=True):
        if solution is None:
            summary.append([name, "no admissible fit"] + [None] * (len(_SUMMARY) - 2))
            continue
        kept = (jaccard(selected.labels, solution.labels).max(axis=1) >= _SAME_PROFILE).sum()
        agreement = other.bic(solution) - search.bic(selected), adjusted_rand_index(selected.labels, solution.labels)
        groups = {"kept": original & flags, "lost": original - flags, "new": flags - original}
        summary.append([name, solution.outcome, *solution.cell, *agreement, kept, *map(len, groups.values())])
        flag_rows += [(name, *flag, verdict) for verdict, members in groups.items() for flag in sorted(members)]
    return pl.DataFrame(summary, schema=_SUMMARY, orient="row"), pl.DataFrame(flag_rows, schema=_FLAGS, orient="row")


def _flagged(frailties: pl.DataFrame) -> set[tuple[str, str]]:
    return set(frailties.filter(pl.col("flag") != "none").select("group", "flag").rows())


def _flags(data: Data, solution: Solution | None, settings: ModelSettings) -> set[tuple[str, str]]:
    if solution is None:
        return set()
    inference = Inference(data, solution, redraws(data, solution, settings))
    return _flagged(verdicts(inference, settings.false_discovery_rate, 1.0, Runner()).frailties)


def _variants(search: Search, selected: Solution, runner: Runner) -> Iterator[Variant]:
    data, cell = search.data, selected.cell
    only = {"baseline": (cell.baseline,), "frailty": (cell.frailty,), "algorithm": "cem"}
    start = {cell: Leads((Start("given", selected.labels),))}

    # From the selected partition, so that this tries the other E-step and not the luck of its starts.
    method = "paper" if search.settings.method == "conditional" else "conditional"
    other = Search(data, search.settings.model_copy(update=only | {"method": method}), runner)
    other.follow("Sensitivity", start)
    yield Variant(f"{method} method", other, other.records[cell].best)

    if len(ranked := search.ranked()) > 1:
        yield Variant("next-best model", search, ranked[1])

    if (joined := _with_ising(data)) is not None:
        other = Search(joined, search.settings.model_copy(update=only | {"clusters": search.clusters}), runner)
        other.follow("Sensitivity", start)
        other.sweep(2, breadth=2)
        try:
            yield Variant("Ising block", other, other.ranked()[0])
        except ModelError:
            yield Variant("Ising block", other, None)


def _with_ising(data: Data) -> Data | None:
    """The data with all its binary columns in one Ising block, if that is possible and differs from the fit."""
    schema, covariates = data.schema, data.covariates
    binary = np.array([len(levels) == 2 for levels in schema.categorical.values()], dtype=bool)
    if not binary.any() or not 2 <= binary.sum() + len(schema.dependent) <= MAX_DEPENDENT:
        return None
    moved = {name: levels for name, levels in schema.categorical.items() if len(levels) == 2}
    kept = {name: levels for name, levels in schema.categorical.items() if name not in moved}
    dependent = np.concatenate([covariates.dependent, covariates.categorical[:, binary]], axis=1)
    return replace(
        data,
        schema=replace(schema, categorical=kept, dependent=schema.dependent | moved),
        covariates=covariates._replace(categorical=covariates.categorical[:, ~binary], dependent=dependent),
    )
