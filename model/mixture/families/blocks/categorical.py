"""The block of columns of levels that are independent within a cluster."""

from collections.abc import Iterator

import numpy as np

from ....data.schema import Covariates, Schema
from ....numerics.arrays import Array
from .base import Block, Estimate, Parameters, proportion


class Categorical(Block):
    """Independent multinomials, with the probabilities of all columns' levels laid end to end."""

    def __init__(self, schema: Schema) -> None:
        self.columns, self._levels = list(schema.categorical), list(schema.categorical.values())
        self.n_statistics = sum(map(len, self._levels))
        self.n_parameters = self.n_statistics - len(self.columns)

    def statistics(self, covariates: Covariates) -> Array:
        columns = zip(covariates.categorical.T, self._levels, strict=True)
        return np.array([codes == code for codes, levels in columns for code in range(len(levels))], dtype=float)

    def fit(self, means: Array) -> Parameters:
        return {"probability": means}

    def log_density(self, parameters: Parameters) -> tuple[Array, Array]:
        # A finite stand-in for log 0 keeps 0 × log 0 at 0 in the matrix product.
        return np.zeros(len(parameters["probability"])), np.log(np.maximum(parameters["probability"], 1e-300))

    def sample(self, parameters: Parameters, size: int, rng: np.random.Generator) -> dict[str, Array]:
        shares = np.split(parameters["probability"], np.cumsum([len(levels) for levels in self._levels])[:-1])
        columns = zip(self.columns, self._levels, shares, strict=True)
        return {name: rng.choice(levels, size, p=p / p.sum()) for name, levels, p in columns}

    def estimates(self, parameters: Parameters, size: float) -> Iterator[Estimate]:
        columns = zip(self.columns, self._levels, strict=True)
        names = [f"{name}[{level}]" for name, levels in columns for level in levels]
        for name, p in zip(names, parameters["probability"], strict=True):
            yield proportion(name, p, size)
