"""Mid-p inference for a Poisson count. Every function takes arrays, and a count need not be whole."""

from collections.abc import Callable

import numpy as np
from scipy import special

from .arrays import Array, bisect


def below(count: Array, mean: Array) -> Array:
    """Return P(X < count) + P(X = count) / 2."""
    return (special.gammaincc(count, mean) + special.gammaincc(count + 1, mean)) / 2


def above(count: Array, mean: Array) -> Array:
    """Return P(X > count) + P(X = count) / 2."""
    return (special.gammainc(count, mean) + special.gammainc(count + 1, mean)) / 2


def two_sided(count: Array, mean: Array) -> Array:
    return np.minimum(2 * np.minimum(below(count, mean), above(count, mean)), 1)


def z_score(count: Array, mean: Array) -> Array:
    """Return the normal deviate with the same two-sided p-value."""
    return -np.sign(below(count, mean) - 0.5) * special.ndtri(np.maximum(two_sided(count, mean), 1e-300) / 2)


def interval(count: Array) -> tuple[Array, Array]:
    """Return the 95% interval of the mean."""
    lower = _crossing(lambda mean: above(count, mean) >= 0.025, count)
    return lower, _crossing(lambda mean: below(count, mean) <= 0.025, count)


def limits(mean: Array, p_value: float) -> tuple[Array, Array]:
    """Return the counts beyond which the two-sided p-value is below the given one."""
    return _crossing(lambda count: below(count, mean) >= p_value / 2, mean), upper_limit(mean, p_value)


def upper_limit(mean: Array, p_value: float) -> Array:
    """Return the count above which the two-sided p-value is below the given one."""
    return _crossing(lambda count: above(count, mean) <= p_value / 2, mean)


def _crossing(reached: Callable[[Array], Array], near: Array) -> Array:
    """Find the least value from 0 upwards at which a test becomes true, by bisection."""
    return bisect(reached, 0.0, 3.0 * near + 100)[0]
