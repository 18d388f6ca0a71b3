"""Where each part of a cluster's survival parameters stands in their vector."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...numerics.arrays import Array


@dataclass(frozen=True)
class ParameterLayout:
    """Along the last axis: the baseline's parameters, then β, then θ. Each part is a view, so it can be assigned to.

    θ has its place under every frailty law, and is 0 under none.
    """

    n_baseline: int

    def baseline(self, parameters: Array) -> Array:
        return parameters[..., : self.n_baseline]

    def regression(self, parameters: Array) -> Array:
        return parameters[..., self.n_baseline : -1]

    def theta(self, parameters: Array) -> Array:
        """With its axis kept, as the frailty laws take it."""
        return parameters[..., -1:]

    def join(self, baseline: ArrayLike, regression: ArrayLike, theta: ArrayLike) -> Array:
        return np.concatenate([baseline, regression, theta], axis=-1)

    @property
    def theta_index(self) -> int:
        return -1
