"""Whether a regressor's effect depends on where it has its 0."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...errors import Notice
from ..estimation.survival_fit import EXACT, SurvivalFit
from ..uncertainty.inference import Inference

_MATERIAL = 0.5
"""An estimate has changed if centring moves it by more than this many standard errors."""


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
