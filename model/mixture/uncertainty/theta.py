"""The test of θ = 0 and the profile interval of θ."""

from itertools import count
from typing import NamedTuple

import numpy as np
from scipy import special

from ...numerics.arrays import Z95, Array
from ..estimation.engine import Solution
from ..estimation.fit_data import FitData
from ..estimation.survival_fit import EXACT, SurvivalFit
from ..families.laws import LAWS
from .blind_partition import by_covariates

_NEWTON_STEPS = 10
"""After so many, only bisection is used, which is sure to end."""
_MET, _NARROWEST = 1e-6, 1e-6  # in the normal deviate, and in √θ


class ThetaTest(NamedTuple):
    """Each field has a value for each cluster."""

    p_value: Array
    lower: Array
    upper: Array


def theta_test(data: FitData, solution: Solution) -> ThetaTest:
    """Test θ on the fitted partition and on the one that the covariates alone give, and keep the more cautious result.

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
    law, fit = LAWS[solution.candidate.frailty], SurvivalFit(solution.likelihood(data))
    peak, index = fit.fit(solution.survival, EXACT), fit.layout.theta_index
    best = peak.parameters[:, index]

    def deviate(root: Array, near: Array) -> tuple[Array, Array, Array]:
        """Return the root of twice the profile's fall at θ = root², its slope, and the parameters there."""
        moved = near.copy()
        moved[:, index] = root**2
        held = fit.climb(moved, 1e-9, hold=index)
        z = np.sqrt(2 * np.maximum(peak.point.value - held.point.value, 0))
        return z, -2 * root * held.point.gradient[:, index] / z, held.parameters

    def limit(bound: float, settled: Array) -> Array:
        """Find every cluster's limit by Newton's method on √θ. Bisection replaces a step that leaves the bracket."""
        near, inside, outside = peak.parameters, np.sqrt(best), np.full(len(best), np.sqrt(bound))
        root = np.sqrt(best + np.copysign(Z95, bound - best) / np.sqrt(-peak.point.hessian[:, index, index]))
        limits = np.full(len(best), bound)
        for attempt in count():
            if settled.all():
                break
            trusted = ((root - inside) * (outside - root) > 0) & (attempt < _NEWTON_STEPS)
            root = np.where(settled, inside, np.where(trusted, root, (inside + outside) / 2))
            z, slope, found = deviate(root, near)
            within = z < Z95
            inside, outside = np.where(within, root, inside), np.where(within, outside, root)
            near = np.where((z < 2 * Z95)[:, None], found, near)
            met, closed = np.abs(z - Z95) < _MET, np.abs(outside - inside) < _NARROWEST
            at_bound = closed & (outside == np.sqrt(bound))
            limits = np.where(settled, limits, np.where(at_bound, bound, root**2))
            settled = settled | met | closed
            root = root + (Z95 - z) / slope
        return limits

    with np.errstate(all="ignore"):  # a step that is not a number is not trusted
        at_zero = deviate(np.zeros(len(best)), peak.parameters)[0]
        lower, upper = limit(0.0, at_zero < Z95), limit(law.max_theta, np.zeros(len(best), dtype=bool))
    # Twice the fall at 0 is referred to ½χ²₀ + ½χ²₁, since 0 is the boundary.
    return ThetaTest(np.where(at_zero**2 > 2e-9, special.ndtr(-at_zero), 1.0), lower, upper)
