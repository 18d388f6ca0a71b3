"""The stretch of time for which a patient is followed, and the baselines that a fit may name."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array
from .baselines import BASELINES, Baseline, Curves
from .spline import Spline
from .stratified import Stratified

SPLINE, COX = "spline", "cox"
BASELINE_NAMES = (*BASELINES, SPLINE, COX)


def parametric_baseline(
    name: str, knots: Sequence[float], strata: list[str] | None, log_scale: float = 0.0
) -> Baseline:
    """Build the named baseline, for times that are divided by exp(log_scale)."""
    family = Spline(knots, log_scale) if name == SPLINE else BASELINES[name]
    return Stratified(family, strata) if strata else family


class Spans(NamedTuple):
    time: Array
    entry: Array | None = None
    """When each patient came under observation, if that can be after 0."""
    stratum: Array | None = None

    def take(self, rows: Array) -> "Spans":
        return Spans(self.time[rows], *(None if part is None else part[rows] for part in (self.entry, self.stratum)))

    def until(self, time: float) -> "Spans":
        """Return spans from the same entries to the given time. A span whose entry is later has no length."""
        return self._replace(time=np.maximum(np.full(len(self.time), time), 0 if self.entry is None else self.entry))

    def curves(self, baseline: Baseline, working: Array, log_scale: float = 0.0) -> Curves:
        """Return the hazard at the end of each span, and the cumulative hazard from its entry to its end."""
        found = baseline.in_strata(working, np.log(self.time) - log_scale, self.stratum)
        if self.entry is not None:
            rows = np.flatnonzero(self.entry > 0)
            late = Spans(self.entry, None, self.stratum).take(rows)
            found.cumulative[..., rows] -= late.curves(baseline, working, log_scale).cumulative
        return found
