"""A group's share of the likelihood under a gamma frailty, for the mixture and for Cox's model.

With d deaths, exposure s and variance θ, it is K = Σ_{l<d} log(1 + lθ) − (1/θ + d) log(1 + θs).
"""

from typing import NamedTuple

import numpy as np

from .arrays import Array
from .compiled import Floats2, Ints2, compiled

MAX_THETA = 100.0
TINY = 1e-100  # it stands for θ = 0 in divisions


class Terms(NamedTuple):
    """K(d, s) = log E[m^d exp(−ms)] and its derivatives in s and θ. The posterior has mean −ds, variance dss."""

    value: Array
    ds: Array
    dss: Array
    dt: Array
    dtt: Array
    dst: Array


def gamma_terms(deaths: Array, exposure: Array, theta: Array) -> Terms:
    """Return K and its derivatives. The counts are (clusters, hospitals), and `theta` is (clusters, 1)."""
    return Terms(*_terms(deaths, exposure, theta))


@compiled
def _terms(deaths: Ints2, exposure: Floats2, thetas: Floats2) -> Array:
    """Return the fields of `Terms`, along the first axis."""
    clusters, groups = exposure.shape
    terms = np.zeros((6, clusters, groups))
    for g in range(clusters):
        theta, most = thetas[g, 0], 0
        for j in range(groups):
            most = max(most, deaths[g, j])
        # Σ_{l<d} log(1 + lθ) for each d, its derivative in θ, and minus its second derivative.
        rising = np.zeros((most + 1, 3))
        for d in range(1, most):
            slope = d / (1 + d * theta)
            rising[d + 1, 0] = rising[d, 0] + np.log1p(d * theta)
            rising[d + 1, 1] = rising[d, 1] + slope
            rising[d + 1, 2] = rising[d, 2] + slope * slope
        for j in range(groups):
            d, s = deaths[g, j], exposure[g, j]
            x = TINY if theta * s < TINY else theta * s
            log, shrink = np.log1p(x), 1 / (1 + x)
            # log(1 + x)/x and its derivatives, by series where the closed forms cancel.
            ratio = log / x
            first = x * (2 / 3 - 0.75 * x) - 0.5 if x < 1e-4 else (shrink - ratio) / x
            second = 2 / 3 - 1.5 * x if x < 1e-4 else (-2 * first - shrink * shrink) / x
            mean = (1 + theta * d) * shrink
            terms[0, g, j] = rising[d, 0] - s * ratio - d * log
            terms[1, g, j] = -mean
            terms[2, g, j] = theta * mean * shrink
            terms[3, g, j] = rising[d, 1] - s * s * first - d * s * shrink
            terms[4, g, j] = s * s * (d * shrink * shrink - s * second) - rising[d, 2]
            terms[5, g, j] = (s - d) * shrink * shrink
    return terms
