"""The risk-adjusted survival CUSUM of Biswas and Kalbfleisch (2008), on a calendar of whole days.

With N a hospital's deaths, A its patients' summed cumulative hazard and c the log of the ratio that is looked for,
each day is the step G ← max(0, G − (eᶜ − 1) ΔA) + c ΔN.
"""

from functools import cache
from math import exp, log
from typing import NamedTuple

import numpy as np

from ..numerics.arrays import Array

DOUBLED = log(2)
LEAST_LIMIT = 4.1 * DOUBLED
"""With this limit, a signal needs at least five deaths."""

_PATIENTS_AT_ONCE = 5000
_SIMULATED_HOSPITALS = 2000
_SIMULATED_DEATHS = 600
_SIMULATED_LIMIT = 4.0


class Days(NamedTuple):
    """A hospital's ΔN and ΔA, for each day of the calendar."""

    deaths: Array
    expected: Array


class Chart(NamedTuple):
    """G on each day, before and after that day's observed deaths are added."""

    before: Array
    after: Array


def by_day(admitted: Array, followed: Array, died: Array, risk: Array, baseline: Array, length: int) -> Days:
    """Count observed and expected deaths on each day. `baseline[t]` is the cumulative hazard after t whole days."""
    expected, steps = np.zeros(length), np.diff(baseline)
    for start in range(0, len(risk), _PATIENTS_AT_ONCE):
        spans = followed[start : start + _PATIENTS_AT_ONCE]
        who = start + np.arange(len(spans)).repeat(spans)
        day = np.arange(len(who)) - (spans.cumsum() - spans).repeat(spans)
        expected += np.bincount(admitted[who] + day + 1, risk[who] * steps[day], length)
    return Days(np.bincount((admitted + followed)[died], minlength=length), expected)


def chart(days: Days, log_ratio: float = DOUBLED) -> Chart:
    """Compute the chart with no limit. G is the running total of the steps, minus its lowest value so far."""
    steps = np.column_stack([(1 - exp(log_ratio)) * days.expected, log_ratio * days.deaths])
    total = steps.ravel().cumsum()
    return Chart(*(total - np.minimum.accumulate(np.minimum(total, 0))).reshape(-1, 2).T)


def with_restarts(days: Days, limit: float) -> tuple[Array, list[int]]:
    """Return the chart for a doubled hazard, and the days of its signals. It starts again from 0 after each."""
    values, signals, start = np.zeros(len(days.deaths)), [], 0
    while True:
        values[start:] = chart(Days(days.deaths[start:], days.expected[start:])).after
        reached = np.flatnonzero(values[start:] >= limit)
        if not len(reached):
            return values, signals
        signals.append(start + int(reached[0]))
        start = signals[-1] + 1


def signal_limit(expected: Array, false_signals: float) -> float:
    """Return the limit at which a hospital with these daily expected deaths gives so many false signals in total.

    False signals are too rare there to count. They are counted at a lower limit, in simulated hospitals of the same
    volume, and carried to higher ones by Siegmund's approximation of the run length.
    """
    if not (total := float(expected.sum())):
        return LEAST_LIMIT
    # On busy days several deaths come at once, and the chart jumps further. Similar volumes share a simulation.
    daily = float((expected**3).sum() / (expected**2).sum())
    simulated = _signals_a_death(2.0 ** max(round(log(daily, 2)), -4))
    wanted = _run_length(_SIMULATED_LIMIT) * total * simulated / false_signals
    heights = np.linspace(0, 40, 4001)
    return max(float(np.interp(wanted, _run_length(heights), heights)) + DOUBLED * daily, LEAST_LIMIT)


def _run_length(limit: Array | float) -> Array:
    """Return the run length, up to a constant factor. On average, a jump passes the limit by a third of its size."""
    reached = limit + DOUBLED / 3
    return np.expm1(reached) - reached


@cache
def _signals_a_death(daily: float) -> float:
    """Simulate the false signals per death at `_SIMULATED_LIMIT`. Each step goes to the next day with a death."""
    rng, limit = np.random.default_rng(0), _SIMULATED_LIMIT + DOUBLED * daily
    height, signals, deaths = np.zeros(_SIMULATED_HOSPITALS), 0, 0
    for _ in range(_SIMULATED_DEATHS):
        wait = rng.exponential(1 / daily, _SIMULATED_HOSPITALS)
        that_day = 1 + rng.poisson(daily * (np.ceil(wait) - wait))
        height = np.maximum(height - daily * np.ceil(wait), 0) + DOUBLED * that_day
        signals, deaths = signals + (height >= limit).sum(), deaths + that_day.sum()
        height[height >= limit] = 0
    return signals / deaths
