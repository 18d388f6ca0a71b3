"""Warnings about a fit that should limit trust in it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from ...errors import Notice
from ...numerics.arrays import Array
from ..estimation.engine import Solution
from ..estimation.fit_data import FitData
from ..estimation.survival_fit import EXACT, SurvivalFit
from ..search.grid_search import GridSearch
from ..uncertainty.inference import Inference

_UNSTABLE = 0.75
_MATERIAL = 0.5
"""An estimate has changed if centring moves it by more than this many standard errors."""


def fit_notices(search: GridSearch, selected: Solution, parameters: pl.DataFrame) -> Iterator[Notice]:
    data, clusters = search.data, selected.candidate.clusters
    if len(search.clusters) > 1 and clusters == max(search.clusters):
        text = "The best number of {cluster}s, {clusters}, is the largest that was tried. More may fit better"
        yield Notice.about_clusters(text, clusters=clusters)
    if not selected.ending.converged:
        yield Notice(f"The selected fit has not converged: {selected.ending.text}")
    yield from not_estimable_notices(parameters)
    if clusters > 1:
        yield from _single_levels(data, selected.labels)


def not_estimable_notices(parameters: pl.DataFrame) -> Iterator[Notice]:
    for row in parameters.filter(pl.col("estimate").is_null()).rows(named=True):
        text = "In {cluster} {number}, '{name}' is {note}"
        notice = Notice.about_clusters(text, number=row["cluster"], name=row["parameter"], note=row["note"])
        has_profiles = parameters["cluster"].n_unique() > 1
        yield notice if has_profiles else replace(notice, report_text=f"'{row['parameter']}' is {row['note']}")


def outcome_notices(defined: Array) -> Iterator[Notice]:
    if found := [str(g + 1) for g in np.flatnonzero(defined)]:
        yield Notice.about_clusters(
            "{Cluster}{which} defined by the outcome rather than by covariates, and could not be recognised on "
            "admission. The frailties then say little about hospitals, but the verdicts do not rest on them",
            which=f" {found[0]} is" if len(found) == 1 else f"s {', '.join(found[:-1])} and {found[-1]} are",
        )


def _single_levels(data: FitData, labels: Array) -> Iterator[Notice]:
    """Warn of clusters whose patients all have one level of a column, and are nearly all who have it."""
    columns = (data.schema.categorical | data.schema.dependent).items()
    for (name, levels), codes in zip(columns, data.covariates.codes, strict=True):
        found = []
        for g in range(int(labels.max()) + 1):
            present = np.unique(codes[labels == g])
            share = (labels == g).sum() / (codes == present[0]).sum()
            if len(present) == 1 and share >= 0.9 and len(levels) > 1:
                exactly = "exactly" if share == 1 else "almost exactly"
                found.append(f"{g + 1} is {exactly} {name} = {levels[present[0]]}")
        if found:
            # The phrases hold the user's own text, which may contain braces, so they stay out of the template.
            places = ", and {cluster} ".join(f"{{phrases[{index}]}}" for index in range(len(found)))
            caution = "Such a split can arise merely because covariates depend on each other"
            yield Notice.about_clusters(f"{{Cluster}} {places}. {caution}", phrases=found)


def bootstrap_notices(stability: Array, failed: float) -> Iterator[Notice]:
    if failed > 0.1:
        yield Notice(f"{failed:.0%} of the bootstrap replicates had no admissible fit, so its intervals are too narrow")
    for g in np.flatnonzero(stability < _UNSTABLE):
        text = "{Cluster} {number} is unstable. Its mean Jaccard index over the bootstrap is {index:.2f}"
        yield Notice.about_clusters(text, number=g + 1, index=stability[g])


def centring_notices(inference: Inference) -> Iterator[Notice]:
    """Warn of a regressor far from 0. Under most baselines it bends the hazard's shape, and so seems to matter."""
    data, solution = inference.data, inference.solution
    if data.centred or not data.centres.any():
        return
    if inference.baseline.absorbs_shift:
        for term, value in zip(data.schema.terms, data.origin(inference.baseline), strict=True):
            if value:
                yield Notice(f"'{term}' lies far from 0, so the baseline is given at its median, {value:.10g}")
        return
    centred = replace(data, centred=True)
    peak = SurvivalFit(solution.likelihood(centred)).fit(None, EXACT)
    other = Inference(centred, replace(solution, survival=peak.parameters)).mixture
    errors = np.sqrt(other.beta_variances)
    moved = (errors > 0) & (np.abs(other.beta - inference.mixture.beta) > _MATERIAL * errors) & peak.converged[:, None]
    for g, index in zip(*np.nonzero(moved), strict=True):
        estimates = f"{inference.mixture.beta[g, index]:.3g} as given, and {other.beta[g, index]:.2g} "
        estimates += f"(standard error {errors[g, index]:.2g}) with the numeric regressors centred"
        place = f" in {{cluster}} {g + 1}" if solution.candidate.clusters > 1 else ""
        yield Notice.about_clusters(
            f"The effect of '{{term}}'{place} depends on where 0 lies, under the {solution.candidate.baseline} "
            f"baseline. It is {estimates}. Set centre, unless 0 is the value that you mean",
            term=data.schema.terms[index],
        )
