"""The block of continuous columns."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from ....data.schema import Covariates, Schema
from ....numerics.arrays import Array
from ....numerics.small_matrices import inverted
from .base import Block, Estimate, Parameters, wald

_LOG_2PI = float(np.log(2 * np.pi))


class Gaussian(Block):
    """A multivariate normal with full covariance."""

    def __init__(self, schema: Schema) -> None:
        self.columns, self._centre = list(schema.continuous), np.array(list(schema.continuous.values()))
        size = len(self.columns)
        self._rows, self._columns = np.triu_indices(size)
        self._position = np.zeros((size, size), dtype=int)
        self._position[self._rows, self._columns] = self._position[self._columns, self._rows] = range(len(self._rows))
        self._halves = np.where(self._rows == self._columns, -0.5, -1.0)
        self.n_statistics = self.n_parameters = size + len(self._rows)

    def statistics(self, covariates: Covariates) -> Array:
        values = (covariates.continuous - self._centre).T
        return np.concatenate([values, values[self._rows] * values[self._columns]])

    def fit(self, means: Array) -> Parameters:
        mean = means[:, : len(self.columns)]
        covariance = means[:, len(self.columns) + self._position] - mean[:, :, None] * mean[:, None, :]
        return {"mean": mean + self._centre, "covariance": covariance}

    def log_density(self, parameters: Parameters) -> tuple[Array, Array]:
        mean = parameters["mean"] - self._centre
        precision, log_determinant = inverted(parameters["covariance"])
        linear = (precision @ mean[:, :, None])[:, :, 0]
        constant = -0.5 * ((linear * mean).sum(axis=1) + log_determinant + len(self.columns) * _LOG_2PI)
        return constant, np.concatenate([linear, precision[:, self._rows, self._columns] * self._halves], axis=1)

    def sample(self, parameters: Parameters, size: int, rng: np.random.Generator) -> dict[str, Array]:
        values = rng.multivariate_normal(parameters["mean"], parameters["covariance"], size, method="cholesky")
        return dict(zip(self.columns, values.T, strict=True))

    def estimates(self, parameters: Parameters, size: float) -> Iterator[Estimate]:
        mean, covariance = parameters["mean"], parameters["covariance"]
        for i, name in enumerate(self.columns):
            yield wald(f"mean[{name}]", mean[i], np.sqrt(covariance[i, i] / size))
        for i, name in enumerate(self.columns):
            yield wald(f"variance[{name}]", covariance[i, i], covariance[i, i] * np.sqrt(2 / size), log=True)
        for (i, one), (k, other) in combinations(enumerate(self.columns), 2):
            se = np.sqrt((covariance[i, i] * covariance[k, k] + covariance[i, k] ** 2) / size)
            yield wald(f"covariance[{one},{other}]", covariance[i, k], se)
