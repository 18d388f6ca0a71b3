"""The typical hospital, against which all are judged, and how widely hospitals spread around it."""

import numpy as np
from scipy import special

from ..numerics import poisson
from ..numerics.arrays import Array
from ..numerics.gamma_frailty import gamma_terms
from .overdispersion import overdispersion

_OUTLYING = 3.5
"""A hospital is set aside beyond this many robust SDs. A flag usually needs fewer, so this does not cause one."""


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
