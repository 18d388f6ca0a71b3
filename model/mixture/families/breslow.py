"""Cox's fitted baseline, which has a step at each time of an event, and no parameters."""

import numpy as np

from ...numerics.arrays import Array
from .baselines import Baseline, Curves

Steps = list[dict[str, list[float]]]
"""For each stratum, the `times` of the events, and the `cumulative` hazard from each of them onwards."""


def breslow_steps(jumps: Array, stacked_time: Array, time: Array, stratum: Array | None, strata: int) -> Steps:
    """Turn the jumps of a fit into steps. The three arrays of times and strata have a value for each event."""
    first = np.unique(stacked_time, return_index=True)[1]  # an event of each jump
    of_jump = np.zeros(len(first)) if stratum is None else stratum[first]
    return [
        {"times": time[first][own].tolist(), "cumulative": jumps[own].cumsum().tolist()}
        for own in (of_jump == number for number in range(strata))
    ]


class Breslow(Baseline):
    """A step function, whose hazard is NaN. With `joined`, straight lines join the steps and give it a hazard."""

    names, units, positive, lower, upper = (), (), (), (), ()
    meaning = "it has no parametric form, but Breslow's steps at the times of the events"
    absorbs_shift = True

    def __init__(self, steps: Steps, joined: bool = False) -> None:
        self.steps, self.joined = steps, joined

    def curves(self, working: Array, log_time: Array) -> Curves:
        return self.in_strata(working, log_time, None)

    def in_strata(self, working: Array, log_time: Array, stratum: Array | None) -> Curves:
        cumulative, hazard = np.zeros(len(log_time)), np.full(len(log_time), np.nan)
        for number, steps in enumerate(self.steps):
            own = slice(None) if stratum is None else stratum == number
            times, values = np.array([0, *steps["times"]]), np.array([0, *steps["cumulative"]])
            time = np.exp(log_time[own])
            passed = np.searchsorted(times, time * (1 + 1e-12), side="right") - 1  # exp(log t) may fall short of t
            cumulative[own] = np.interp(time, times, values) if self.joined else values[passed]
            if self.joined:
                hazard[own] = (np.diff(values) / np.diff(times))[passed.clip(max=len(times) - 2)]
        with np.errstate(all="ignore"):
            return Curves(cumulative[None, None], np.log(hazard)[None, None])

    def start(self, log_rate: float, mean: float, spread: float) -> list[float]:
        return []

    def named(self, working: Array, log_scale: float) -> Array:
        return working

    def working(self, named: Array) -> Array:
        return named
