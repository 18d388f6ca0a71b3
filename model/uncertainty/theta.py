"""The test of θ = 0 and the profile interval of θ."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..families.laws import LAWS
from ..fitting.engine import Solution
from ..fitting.survival_fit import EXACT, SurvivalFit
from ..inputs.fit_data import FitData
from ..numerics.arrays import Z95, Array
from .blind_partition import by_covariates


class ThetaTest(NamedTuple):
    """One value a cluster."""

    p_value: Array
    lower: Array
    upper: Array


def theta_test(data: FitData, solution: Solution) -> ThetaTest:
    """The more cautious of two results: on the fitted partition, and on the one that the covariates alone give.

    The first alone rejects a true θ = 0 twice too often in a small cluster, since it was drawn with the hospitals'
    deaths in view. Where the covariates leave a cluster without deaths, there is no valid test.
    """
    result = _profile(data, solution)
    if solution.candidate.clusters == 1:
        return result
    blind, kept = by_covariates(data, solution)
    for own, other, cautious in zip(result, _profile(data, blind), (np.maximum, np.minimum, np.maximum), strict=True):
        own[kept] = cautious(own[kept], other)
    result.p_value[np.setdiff1d(np.arange(solution.candidate.clusters), kept)] = np.nan
    return result


def _profile(data: FitData, solution: Solution) -> ThetaTest:
    start, law = solution.survival, LAWS[solution.candidate.frailty]
    fit = SurvivalFit(solution.likelihood(data))
    peak = fit.fit(start, EXACT)

    def drop(theta: Array, near: Array) -> tuple[Array, Array]:
        """The fall of each cluster's profile log likelihood at its θ, and the parameters that attain it."""
        moved = near.copy()
        moved[:, fit.layout.theta_index] = theta
        held = fit.climb(moved, 1e-9, hold=fit.layout.theta_index)
        return np.maximum(peak.point.value - held.point.value, 0), held.parameters

    def limit(bound: float) -> Array:
        """By bisection on √θ, for all clusters at once."""
        near = peak.parameters
        inside, outside = np.sqrt(near[:, fit.layout.theta_index]), np.full(len(near), np.sqrt(bound))
        for _ in range(22):
            middle = (inside + outside) / 2
            fall, found = drop(middle**2, near)
            within = fall < Z95**2 / 2
            inside, outside = np.where(within, middle, inside), np.where(within, outside, middle)
            near = np.where(within[:, None], found, near)
        return np.where(outside == np.sqrt(bound), bound, ((inside + outside) / 2) ** 2)

    # Twice the fall at 0 is referred to ½χ²₀ + ½χ²₁, since 0 is the boundary.
    at_zero = drop(np.zeros(len(start)), peak.parameters)[0]
    return ThetaTest(
        np.where(at_zero > 1e-9, special.ndtr(-np.sqrt(2 * at_zero)), 1.0), limit(0.0), limit(law.max_theta)
    )
