"""An exponential family on a finite list of states. The Ising block and the block of counts both use it."""

from functools import partial

import numpy as np
from scipy import special

from ....numerics.arrays import Array
from ....numerics.newton import Box, Derivatives, maximise

# A state that never occurs can send coefficients to infinity. This much uniform mass keeps them finite.
_SMOOTHING = 1e-10


class FiniteFamily:
    """The log probability of a state is its statistics times the coefficients, less a constant."""

    def __init__(self, table: Array) -> None:
        """`table` holds the statistics of every state, with shape (states, statistics)."""
        self.table = table

    def smoothed(self, means: Array) -> Array:
        return (1 - _SMOOTHING) * means + _SMOOTHING * self.table.mean(axis=0)

    def fit(self, means: Array, start: Array, reach: float) -> Array:
        """Return the coefficients that give each cluster its smoothed means of the statistics."""
        ones, free = np.ones(means.shape[1]), np.ones(means.shape, dtype=bool)
        box = Box(-np.inf * ones, np.inf * ones, reach * ones)
        return maximise(partial(self._point, self.smoothed(means)), start, box, free, 1e-12).parameters

    def constant(self, coefficients: Array) -> Array:
        return -np.logaddexp.reduce(coefficients @ self.table.T, axis=1)

    def probabilities(self, coefficients: Array) -> Array:
        """Return the probability of each state in one cluster."""
        return special.softmax(self.table @ coefficients)

    def information(self, coefficients: Array) -> Array:
        """Return what one patient of one cluster tells about its coefficients."""
        return -self._point(coefficients[None], coefficients[None]).hessian[0]

    def _point(self, means: Array, coefficients: Array) -> Derivatives:
        energy = coefficients @ self.table.T
        log_z = np.logaddexp.reduce(energy, axis=1)
        probability = np.exp(energy - log_z[:, None])
        expected = probability @ self.table
        centred = self.table - expected[:, None, :]
        covariance = (centred * probability[:, :, None]).transpose(0, 2, 1) @ centred
        return Derivatives((coefficients * means).sum(axis=1) - log_z, means - expected, -covariance)
