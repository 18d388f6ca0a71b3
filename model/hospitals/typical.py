"""The typical hospital, against which all are judged, and how widely hospitals spread around it."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..numerics import poisson
from ..numerics.arrays import Array, bisect
from ..numerics.gamma_frailty import gamma_terms

_OUTLYING = 3.5
"""A hospital is set aside beyond this many robust SDs. A flag usually needs fewer, so this does not cause one."""
_EDGE = special.ndtri(0.9)
_CLIPPED_NORMAL = 0.8 - 2 * _EDGE * np.exp(-(_EDGE**2) / 2) / np.sqrt(2 * np.pi) + 0.2 * _EDGE**2
"""The mean square of a standard normal that is clipped at its outer tenths, 0.678."""


class Overdispersion(NamedTuple):
    phi: float
    """The variance of the hospitals' deviates, as a multiple of what chance alone would give."""
    tau2: float
    """The extra variance of √(O/E), beyond its 1/(4E)."""
    z: Array
    """Each hospital's deviate, once τ² is allowed for."""


def _clipped_mean_square(z: Array) -> float:
    return float((z.clip(*np.quantile(z, [0.1, 0.9])) ** 2).mean())


def overdispersion(deaths: Array, expected: Array) -> Overdispersion:
    """Find the least τ² at which the deviates spread no more than normal ones do, with the outer tenths clipped."""
    departure = np.sqrt(deaths / expected) - 1

    def deviates(tau2: Array | float) -> Array:
        return departure / np.sqrt(1 / (4 * expected) + tau2)

    phi, tau2 = _clipped_mean_square(deviates(0)) / _CLIPPED_NORMAL, 0.0
    if phi > 1 and len(deaths) > 1:
        most = np.array(np.max(departure**2) / _CLIPPED_NORMAL)
        tau2 = float(bisect(lambda one: np.array(_clipped_mean_square(deviates(one)) <= _CLIPPED_NORMAL), 0, most)[1])
    return Overdispersion(phi, tau2, deviates(tau2))


def spiegelhalter_tau2(deaths: Array, expected: Array) -> float:
    """Return Spiegelhalter's estimate of τ². Its clipping makes it too small, so it only weights the hospitals."""
    weights, n = 4 * expected, len(deaths)
    excess = n * _clipped_mean_square((np.sqrt(deaths / expected) - 1) * np.sqrt(weights)) - (n - 1)
    return max(0.0, float(excess / (weights.sum() - weights @ weights / weights.sum()))) if n > 1 else 0.0


def typical_ratio(deaths: Array, expected: Array) -> float:
    """Return observed over expected deaths, pooled over the hospitals that are not far from the median one.

    A plain average would move towards one extreme hospital, and every ordinary one would then differ from it. Where
    hospitals do differ, a large one counts for little more than a small one.
    """
    deaths, expected = deaths[expected > 0], expected[expected > 0]
    if not deaths.sum():
        return 1.0
    size = np.sqrt(expected)
    median = _median((deaths + 0.5) / (expected + 0.5), np.minimum(size, np.median(size)))
    distance = np.abs(poisson.z_score(deaths, expected * median))
    near = distance <= _OUTLYING * max(np.median(distance) / special.ndtri(0.75), 1)
    if deaths[near].sum():
        deaths, expected = deaths[near], expected[near]
    pooled = expected * deaths.sum() / expected.sum()
    weights = 1 / (1 + 4 * spiegelhalter_tau2(deaths, pooled) * pooled)
    return float(weights @ deaths / (weights @ expected))


def _median(values: Array, weights: Array) -> float:
    order = np.argsort(values, kind="stable")
    position = weights[order].cumsum() - weights[order] / 2
    return float(np.interp(weights.sum() / 2, position, values[order]))


def spread_of_ratios(deaths: Array, expected: Array) -> float:
    """Return the posterior median of the true ratios' variance, under a flat prior on their SD. It is never 0."""
    if len(deaths) == 1:  # it is the typical hospital, whatever the spread
        return 1.0
    roots = np.geomspace(0.002, 2, 150)
    each = len(roots), 1
    terms = gamma_terms(np.tile(deaths, each), np.tile(expected, each), roots[:, None] ** 2)
    return _median(roots, special.softmax(terms.value.sum(axis=1) + np.log(roots))) ** 2
