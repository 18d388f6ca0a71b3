"""Warnings about a fit that should limit trust in it."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from .arrays import Array
from .data import Data
from .engine import CONVERGED, Solution
from .errors import Notice
from .search import Search

_FEW_HOSPITALS = 8
_UNSTABLE = 0.75
_DECISIVE = 10.0  # in BIC


def fit_notices(search: Search, selected: Solution, parameters: pl.DataFrame) -> Iterator[Notice]:
    data, clusters = search.data, selected.cell.clusters
    if len(search.clusters) > 1 and clusters == max(search.clusters):
        yield Notice(f"The best number of clusters, {clusters}, is the largest tried; more may fit better")
    if selected.outcome != CONVERGED:
        yield Notice(f"The selected fit has not converged: {selected.outcome}")
    if selected.cell.frailty != "none" and data.n_groups < _FEW_HOSPITALS:
        yield Notice(
            f"With fewer than {_FEW_HOSPITALS} hospitals, the average is so uncertain that even an extreme "
            "one may go unflagged"
        )
    failed = parameters.filter(pl.col("note").str.starts_with("not estimable"))
    for cluster, name, note in failed.select("cluster", "parameter", "note").rows():
        yield Notice(f"In cluster {cluster}, '{name}' is {note}")
    if clusters > 1:
        yield from _single_levels(data, selected.labels)


def outcome_notices(defined: Array, pervasive: bool) -> Iterator[Notice]:
    if found := [str(g + 1) for g in np.flatnonzero(defined)]:
        subject = (
            f"Cluster {found[0]} is" if len(found) == 1 else f"Clusters {', '.join(found[:-1])} and {found[-1]} are"
        )
        effect = (
            "No hospital is flagged, and expected and standardised mortality group patients by covariates alone. "
            "To compare hospitals, fit one cluster with the covariates as regressors"
            if pervasive
            else "No hospital is flagged there"
        )
        yield Notice(
            f"{subject} defined by the outcome rather than by covariates, and could not be recognised on "
            f"admission. {effect}"
        )


def _single_levels(data: Data, labels: Array) -> Iterator[Notice]:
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
                    f"cluster {g + 1} is {'exactly' if share == 1 else 'almost exactly'} {name} = {levels[present[0]]}"
                )
        if found:
            yield Notice(
                f"C{', and '.join(found)[1:]}; such a split can be an artefact of covariates that depend on each other"
            )


def bootstrap_notices(stability: Array, failed: float) -> Iterator[Notice]:
    if failed > 0.1:
        yield Notice(f"{failed:.0%} of the bootstrap replicates had no admissible fit, so its intervals are too narrow")
    for g in np.flatnonzero(stability < _UNSTABLE):
        yield Notice(f"Cluster {g + 1} is unstable: its mean Jaccard index over the bootstrap is {stability[g]:.2f}")


def sensitivity_notices(summary: pl.DataFrame, clusters: int) -> Iterator[Notice]:
    for row in summary.iter_rows(named=True):
        # A model that BIC rejects outright casts no doubt. The other method's BIC is lower by construction.
        if row["clusters"] is None or (row["bic_change"] < -_DECISIVE and not row["variant"].endswith("method")):
            continue
        if row["profiles_kept"] < clusters:
            yield Notice(f"Only {row['profiles_kept']} of the {clusters} clusters survive the {row['variant']}")
        if row["flags_lost"]:
            yield Notice(f"The {row['variant']} does not confirm {row['flags_lost']} of the hospital flags")
