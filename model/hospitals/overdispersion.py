"""Spiegelhalter's additive overdispersion: how much more hospitals differ than chance would make them."""

from typing import NamedTuple

import numpy as np

from ..numerics.arrays import Array


class Overdispersion(NamedTuple):
    phi: float
    tau2: float
    z: Array
    """Each hospital's deviate, once τ² is allowed for."""


def overdispersion(deaths: Array, expected: Array) -> Overdispersion:
    """Estimate it on the scale of √(O/E), whose variance is 1/(4E). Clip the outer tenths to limit outliers' weight."""
    departure = np.sqrt(deaths / expected) - 1
    weights, n = 4 * expected, len(deaths)
    z = departure * np.sqrt(weights)
    phi = float((z.clip(*np.quantile(z, [0.1, 0.9])) ** 2).mean())
    tau2 = max(0.0, float((n * phi - (n - 1)) / (weights.sum() - weights @ weights / weights.sum()))) if n > 1 else 0.0
    return Overdispersion(phi, tau2, departure / np.sqrt(1 / weights + tau2))
