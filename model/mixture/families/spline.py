"""Royston and Parmar's baseline: log H0 is a natural cubic spline in log t."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ...errors import ModelError
from ...numerics.arrays import Array
from .baselines import MAX_EXPONENT, Baseline, Curves

_LEAST_SLOPE, _STEEPEST = 1e-6, 50.0
_DEFAULT_QUANTILES = (0.01, 1 / 3, 2 / 3, 0.99)
_TIMES_A_PIECE = 3


class Spline(Baseline):
    """log H0 = γ0 + γ1 u + Σ γ_(j+1) v_j(u), with u = log t.

    Its slope in u is a quadratic spline. The working parameters are log H0 at u = 0 and that slope's B-spline
    coefficients, one a piece. They are kept positive, and so the hazard is positive at every time.
    """

    absorbs_shift = True

    def __init__(self, knots: Sequence[float], log_scale: float = 0.0) -> None:
        self.log_knots, size = np.log(knots) - log_scale, len(knots)
        self.names = tuple(f"gamma{index}" for index in range(size))
        self.units, self.positive = ("none",) * size, (False,) * size
        self.lower, self.upper = (-np.inf, *[_LEAST_SLOPE] * (size - 1)), (np.inf, *[_STEEPEST] * (size - 1))
        listed = ", ".join(f"{knot:g}" for knot in knots)
        self.meaning = f"the log of the cumulative hazard is a natural cubic spline in log time, with knots at {listed}"
        starts, widths = self.log_knots[:-1], np.diff(self.log_knots)
        control = self._basis(starts, 1) + self._basis(starts, 2) * widths / 2
        self._to_working = np.vstack([self._basis(np.zeros(1), 0).T, control.T])
        self._to_named = np.linalg.inv(self._to_working)

    def _basis(self, u: Array, derivative: int) -> Array:
        """Return the basis that γ multiplies, or one of its derivatives, with shape (knots, times)."""
        knots = self.log_knots[:, None]
        powers = (1, 3, 6)[derivative] * np.maximum(np.minimum(u, knots[-1]) - knots, 0) ** (3 - derivative)
        share = (knots[-1] - knots[1:-1]) / (knots[-1] - knots[0])
        inner = powers[1:-1] - share * powers[0]
        if derivative == 0:  # continue in a straight line past the last knot, which avoids subtracting large cubes
            inner += self._basis(u, 1)[2:] * np.maximum(u - knots[-1], 0)
        return np.vstack([np.full(len(u), derivative == 0), (u, 1 + 0 * u, 0 * u)[derivative], inner])

    def curves(self, working: Array, log_time: Array) -> Curves:
        values, slopes = (self._to_named.T @ self._basis(log_time, derivative) for derivative in (0, 1))
        log_cumulative, slope = np.minimum(working @ values, MAX_EXPONENT), np.maximum(working @ slopes, 1e-300)
        first, relative = values[:, None, :], slopes[:, None, :] / slope

        def pairs(parts: Array) -> Array:
            return (parts[:, None] * parts[None]).reshape(len(parts) ** 2, *parts.shape[1:])

        cumulative = np.exp(log_cumulative) * np.concatenate([np.ones((1, 1, len(log_time))), first, pairs(first)])
        log_hazard = (log_cumulative + np.log(slope) - log_time)[None]
        return Curves(cumulative, np.concatenate([log_hazard, first + relative, -pairs(relative)]))

    def start(self, log_rate: float, mean: float, spread: float) -> list[float]:
        return [log_rate, *[1.0] * (len(self.names) - 1)]

    def named(self, working: Array, log_scale: float) -> Array:
        gamma = self._to_named @ working
        return np.array([gamma[0] - gamma[1] * log_scale, *gamma[1:]])

    def working(self, named: Array) -> Array:
        return self._to_working @ named


def chosen_knots(death_times: Array, given: Sequence[float] | None) -> tuple[float, ...]:
    """Check or choose the knots. Each piece needs several distinct event times, or tied ones could make a spike.

    The default knots are rounded to two digits, since a report shows them.
    """
    distinct = np.unique(death_times)

    def is_wide(first: float, last: float) -> bool:
        return ((distinct >= first) & (distinct <= last)).sum() >= _TIMES_A_PIECE

    if given:
        if narrow := [pair for pair in pairwise(given) if len(given) > 2 and not is_wide(*pair)]:
            raise ModelError(
                f"There are fewer than {_TIMES_A_PIECE} distinct event times between the knots {narrow[0][0]:g} and "
                f"{narrow[0][1]:g}. Give fewer knots, in the unit of the time column."
            )
        return tuple(given)
    first, *inner, last = (float(f"{time:.2g}") for time in np.quantile(death_times, _DEFAULT_QUANTILES))
    knots = [first]
    for knot in inner:
        if is_wide(knots[-1], knot) and is_wide(knot, last):
            knots.append(knot)
    return (*knots, last if last > first else 2 * first)
