"""The typical hospital, against which all are judged, and how widely hospitals spread around it."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..numerics import poisson
from ..numerics.arrays import Array
from ..numerics.gamma_frailty import gamma_terms

_OUTLYING = 3.5
"""A hospital is set aside beyond this many robust SDs. A flag usually needs fewer, so this does not cause one."""


class Overdispersion(NamedTuple):
    phi: float
    tau2: float
    z: Array
    """Each hospital's deviate, once τ² is allowed for."""


def overdispersion(deaths: Array, expected: Array) -> Overdispersion:
    """Estimate Spiegelhalter's extra variance of √(O/E), beyond its 1/(4E). The outer tenths are clipped."""
    departure = np.sqrt(deaths / expected) - 1
    weights, n = 4 * expected, len(deaths)
    z = departure * np.sqrt(weights)
    phi = float((z.clip(*np.quantile(z, [0.1, 0.9])) ** 2).mean())
    tau2 = max(0.0, float((n * phi - (n - 1)) / (weights.sum() - weights @ weights / weights.sum()))) if n > 1 else 0.0
    return Overdispersion(phi, tau2, departure / np.sqrt(1 / weights + tau2))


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
    weights = 1 / (1 + 4 * overdispersion(deaths, pooled).tau2 * pooled)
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
