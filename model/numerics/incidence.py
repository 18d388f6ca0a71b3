"""The chance of an event when a competing event can come first, from the hazards of the two.

In each step of time, a patient who is still free of both has one of them with the chance 1 − exp(−ΔH₁ − ΔH₂). The
event takes the share ΔH₁ / (ΔH₁ + ΔH₂) of that. The chances of the event, of the competing event and of neither then
add up to 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .arrays import Array

_CELLS_AT_ONCE = 1_000_000


def unchanged(cumulative: Array) -> Array:
    return cumulative


class Hazard(NamedTuple):
    """The hazard of one kind of event, for some patients."""

    baseline: Callable[[Array], Array]
    """It gives the cumulative baseline hazard at some times."""
    risk: Array
    """Each patient's factor on the baseline."""
    averaged: Callable[[Array], Array] = unchanged
    """It turns a cumulative hazard at a frailty of 1 into that of a patient whose frailty is not known."""


def over_gamma(theta: float, cumulative: Array) -> Array:
    """Average a cumulative hazard over a gamma frailty of this variance."""
    return np.log1p(theta * cumulative) / theta if theta > 0 else cumulative


def incidence_curve(own: Array, other: Array) -> Array:
    """Return the chance of the event up to each time, from the two cumulative hazards at those times.

    Time runs along the last axis, and the chance is counted from the first time.
    """
    total = own + other
    with np.errstate(invalid="ignore"):
        share = np.nan_to_num(np.diff(own) / np.diff(total))
    steps = -np.diff(np.exp(total[..., :1] - total)) * share
    return np.concatenate([np.zeros_like(total[..., :1]), steps.cumsum(axis=-1)], axis=-1)


def incidence(own: Hazard, other: Hazard, times: Array, end: Array | float, start: Array | float = 0) -> Array:
    """Return each patient's chance of the event between their start and their end. `times` divide it into steps."""
    size = len(own.risk)
    start, end = np.broadcast_to(start, size), np.broadcast_to(np.maximum(start, end), size)
    times = times[times < end.max(initial=0)]
    baselines = [[hazard.baseline(some) for some in (start, times, end)] for hazard in (own, other)]

    def cumulative(hazard: Hazard, baseline: list[Array], rows: slice) -> Array:
        first, between, last = baseline[0][rows, None], baseline[1], baseline[2][rows, None]
        since_start = np.hstack([first, between.clip(first, last), last]) - first
        return hazard.averaged(hazard.risk[rows, None] * since_start)

    found, at_once = np.empty(size), _CELLS_AT_ONCE // (len(times) + 2)
    for rows in (slice(row, row + at_once) for row in range(0, size, at_once)):
        curves = incidence_curve(cumulative(own, baselines[0], rows), cumulative(other, baselines[1], rows))
        found[rows] = curves[:, -1]
    return found


def step_times(first: Array, second: Array, most: int) -> Array:
    """Return the times at which either of two hazards jumps. Of too many, return `most` that are evenly spread."""
    times = np.union1d(first, second)
    return times if len(times) <= most else times[np.linspace(0, len(times) - 1, most + 1).astype(np.int64)[1:]]
