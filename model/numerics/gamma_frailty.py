"""A group's share of the likelihood under a gamma frailty, for the mixture and for Cox's model.

With d deaths, exposure s and variance θ, it is K = Σ_{l<d} log(1 + lθ) − (1/θ + d) log(1 + θs). Where d is not a
whole number, the sum stands for log Γ(1/θ + d) − log Γ(1/θ) + d log θ.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from .arrays import Array, is_whole
from .compiled import Floats2, compiled

MAX_THETA = 100.0
TINY = 1e-100  # it stands for θ = 0 in divisions
_SERIES_BELOW, _SERIES_TERMS = 0.01, 8  # the first is in θ(1 + d)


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
    terms = _terms(deaths.astype(float, copy=False), exposure, theta, is_whole(deaths))
    if not is_whole(deaths):
        terms[[0, 3, 4]] += _fractional_sum(deaths, theta)
    return Terms(*terms)


def _fractional_sum(deaths: Array, theta: Array) -> Array:
    """Return the sum in K and its two derivatives in θ. Near θ = 0 the closed forms cancel, so a series is used."""
    a = 1 / np.maximum(theta, _SERIES_BELOW / (1 + deaths))
    first = special.digamma(a + deaths) - special.digamma(a) - deaths / a
    second = special.zeta(2, a + deaths) - special.zeta(2, a) + deaths / a**2
    value = special.gammaln(a + deaths) - special.gammaln(a) - deaths * np.log(a)
    found = np.array([value, -(a**2) * first, a**4 * second + 2 * a**3 * first])
    if (near := theta * (1 + deaths) < _SERIES_BELOW).any():
        powers = np.arange(_SERIES_TERMS + 2)
        of_theta, of_deaths = (np.broadcast_to(one, near.shape)[near, None] ** powers for one in (theta, deaths))
        found[:, near] = (of_theta @ _series() * of_deaths).sum(axis=2)
    return found


@cache
def _series() -> Array:
    """Return the coefficients of θ^k d^n in the sum and in its two derivatives, with shape (3, k, n).

    The sum is Σ_k (−1)^(k+1) (θ^k / k) Σ_{l<d} l^k, and Faulhaber's formula makes the inner sum a polynomial in d.
    """
    size, bernoulli = _SERIES_TERMS + 2, special.bernoulli(_SERIES_TERMS)
    series = np.zeros((3, size, size))
    for k in range(1, _SERIES_TERMS + 1):
        for j in range(k + 1):
            series[0, k, k + 1 - j] = (-1) ** (k + 1) * special.comb(k + 1, j) * bernoulli[j] / (k * (k + 1))
    for order in (1, 2):
        series[order, :-1] = series[order - 1, 1:] * np.arange(1, size)[:, None]
    return series


@compiled
def _terms(deaths: Floats2, exposure: Floats2, thetas: Floats2, whole: bool) -> Array:
    """Return the fields of `Terms`, along the first axis. The sum over l is left out unless the deaths are whole."""
    clusters, groups = exposure.shape
    terms = np.zeros((6, clusters, groups))
    for g in range(clusters):
        theta, most = thetas[g, 0], 0
        for j in range(groups if whole else 0):
            most = max(most, int(deaths[g, j]))
        # Σ_{l<d} log(1 + lθ) for each d, its derivative in θ, and minus its second derivative.
        rising = np.zeros((most + 1, 3))
        for d in range(1, most):
            slope = d / (1 + d * theta)
            rising[d + 1, 0] = rising[d, 0] + np.log1p(d * theta)
            rising[d + 1, 1] = rising[d, 1] + slope
            rising[d + 1, 2] = rising[d, 2] + slope * slope
        for j in range(groups):
            d, s = deaths[g, j], exposure[g, j]
            row = int(d) if whole else 0
            x = TINY if theta * s < TINY else theta * s
            log, shrink = np.log1p(x), 1 / (1 + x)
            # log(1 + x)/x and its derivatives, by series where the closed forms cancel.
            ratio = log / x
            first = x * (2 / 3 - 0.75 * x) - 0.5 if x < 1e-4 else (shrink - ratio) / x
            second = 2 / 3 - 1.5 * x if x < 1e-4 else (-2 * first - shrink * shrink) / x
            mean = (1 + theta * d) * shrink
            terms[0, g, j] = rising[row, 0] - s * ratio - d * log
            terms[1, g, j] = -mean
            terms[2, g, j] = theta * mean * shrink
            terms[3, g, j] = rising[row, 1] - s * s * first - d * s * shrink
            terms[4, g, j] = s * s * (d * shrink * shrink - s * second) - rising[row, 2]
            terms[5, g, j] = (s - d) * shrink * shrink
    return terms
