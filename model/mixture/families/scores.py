"""The E-step's survival scores: how well each cluster explains a patient's outcome."""

from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array
from .laws.base import Law


class Outcomes(NamedTuple):
    """The patients' outcomes at a frailty of 1. The two hazards have the shape (clusters, patients)."""

    event: Array
    group: Array
    log_hazard: Array
    cumulative: Array

    def alone(self, law: Law, theta: Array) -> Array:
        """Score each patient as if their hospital had no other patients, as the paper does."""
        deaths = np.broadcast_to(self.event, self.cumulative.shape)
        return self.event * self.log_hazard + law.value(deaths, self.cumulative, theta)

    def given(self, log_frailty: Array, frailty: Array) -> Array:
        """Return the log likelihood, given log m and m (or their expectations) for each cluster and hospital."""
        log_hazard = self.log_hazard + log_frailty.take(self.group, axis=1)
        return self.event * log_hazard - self.cumulative * frailty.take(self.group, axis=1)

    def conditional(self, law: Law, theta: Array, deaths: Array, exposure: Array, mean: Array) -> Array:
        """Score by the tangent to K at the hospital's current deaths and exposure. K is convex, so it lies above."""
        scores = self.given(law.log_mean(deaths, exposure, theta), mean)
        if not law.has_mean and (exposure == 0).any():
            scores = np.where((exposure == 0).take(self.group, axis=1), self.alone(law, theta), scores)
        return scores
