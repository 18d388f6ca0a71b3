"""The E-step's survival scores: how well each cluster explains a patient's outcome."""

from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array
from .laws.base import Law


class Outcomes(NamedTuple):
    """Patients' outcomes under every cluster, at a frailty of 1."""

    event: Array
    """(patients,) of 0 and 1."""
    group: Array
    log_hazard: Array
    """(clusters, patients), as is `cumulative`."""
    cumulative: Array

    def alone(self, law: Law, theta: Array) -> Array:
        """The paper's score: each patient as if the hospital had no other."""
        deaths = np.broadcast_to(self.event, self.cumulative.shape)
        return self.event * self.log_hazard + law.value(deaths, self.cumulative, theta)

    def given(self, log_frailty: Array, frailty: Array) -> Array:
        """The log likelihood, given log m and m (or their expectations) for each cluster and hospital."""
        log_hazard = self.log_hazard + log_frailty.take(self.group, axis=1)
        return self.event * log_hazard - self.cumulative * frailty.take(self.group, axis=1)

    def conditional(self, law: Law, theta: Array, deaths: Array, exposure: Array, mean: Array) -> Array:
        """The tangent to K at the hospital's present deaths and exposure, which lies below K since K is convex."""
        scores = self.given(law.log_mean(deaths, exposure, theta), mean)
        if not law.has_mean and (exposure == 0).any():
            scores = np.where((exposure == 0).take(self.group, axis=1), self.alone(law, theta), scores)
        return scores
