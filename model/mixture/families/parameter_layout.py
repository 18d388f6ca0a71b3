"""Where each part of a cluster's survival parameters stands in their vector."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...numerics.arrays import Array


@dataclass(frozen=True)
class ParameterLayout:
    """The last axis holds the baseline's parameters, then β, then θ, which is 0 if there is no frailty.

    Each method returns a view, so its result can be assigned to.
    """

    n_baseline: int
    theta_index = -1

    def baseline(self, parameters: Array) -> Array:
        return parameters[..., : self.n_baseline]

    def regression(self, parameters: Array) -> Array:
        return parameters[..., self.n_baseline : -1]

    def theta(self, parameters: Array) -> Array:
        """Return θ with a last axis of length 1, which is how the frailty laws take it."""
        return parameters[..., -1:]

    def join(self, baseline: ArrayLike, regression: ArrayLike, theta: ArrayLike) -> Array:
        return np.concatenate([baseline, regression, theta], axis=-1)
