"""Warnings about a fit that should limit trust in it."""

from collections.abc import Iterator
from itertools import starmap

import numpy as np
import polars as pl

from ...errors import Notice
from ...numerics.arrays import Array
from ..estimation.engine import Solution
from ..estimation.fit_data import FitData
from ..search.grid_search import GridSearch

_UNSTABLE = 0.75


def fit_notices(search: GridSearch, selected: Solution, parameters: pl.DataFrame) -> Iterator[Notice]:
    data, clusters = search.data, selected.candidate.clusters
    if len(search.clusters) > 1 and clusters == max(search.clusters):
        yield Notice.about_clusters(
            lambda cluster: f"The best number of {cluster}s, {clusters}, is the largest tried; more may fit better"
        )
    if not selected.ending.converged:
        yield Notice(f"The selected fit has not converged: {selected.ending.text}")
    yield from not_estimable_notices(parameters)
    if clusters > 1:
        yield from _single_levels(data, selected.labels)


def not_estimable_notices(parameters: pl.DataFrame) -> Iterator[Notice]:
    failed = parameters.filter(pl.col("estimate").is_null())
    return starmap(_not_estimable, failed.select("cluster", "parameter", "note").rows())


def _not_estimable(number: int, name: str, note: str) -> Notice:
    return Notice.about_clusters(lambda cluster: f"In {cluster} {number}, '{name}' is {note}")


def outcome_notices(defined: Array) -> Iterator[Notice]:
    if found := [str(g + 1) for g in np.flatnonzero(defined)]:
        which = f" {found[0]} is" if len(found) == 1 else f"s {', '.join(found[:-1])} and {found[-1]} are"
        yield Notice.about_clusters(
            lambda cluster: (
                f"{cluster}{which} defined by the outcome rather than by covariates, and could not be recognised on "
                "admission. The frailties then say little about hospitals; the verdicts do not rest on them"
            )
        )


def _single_levels(data: FitData, labels: Array) -> Iterator[Notice]:
    """Clusters that hold one level alone, and nearly all of it."""
    columns = (data.schema.categorical | data.schema.dependent).items()
    every = [*data.covariates.categorical.T, *data.covariates.dependent.T]
    for (name, levels), codes in zip(columns, every, strict=True):
        found = []
        for g in range(int(labels.max()) + 1):
            present = np.unique(codes[labels == g])
            share = (labels == g).sum() / (codes == present[0]).sum()
            if len(present) == 1 and share >= 0.9 and len(levels) > 1:
                found.append(
                    f"{g + 1} is {'exactly' if share == 1 else 'almost exactly'} {name} = {levels[present[0]]}"
                )
        if found:
            yield _split_on_levels(found)


def _split_on_levels(phrases: list[str]) -> Notice:
    return Notice.about_clusters(
        lambda cluster: (
            ", and ".join(f"{cluster} {phrase}" for phrase in phrases)
            + "; such a split can be an artefact of covariates that depend on each other"
        )
    )


def bootstrap_notices(stability: Array, failed: float) -> Iterator[Notice]:
    if failed > 0.1:
        yield Notice(f"{failed:.0%} of the bootstrap replicates had no admissible fit, so its intervals are too narrow")
    for g in np.flatnonzero(stability < _UNSTABLE):
        yield _unstable(int(g) + 1, stability[g])


def _unstable(number: int, index: float) -> Notice:
    return Notice.about_clusters(
        lambda cluster: f"{cluster} {number} is unstable: its mean Jaccard index over the bootstrap is {index:.2f}"
    )
