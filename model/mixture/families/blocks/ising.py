"""The block of binary columns that go together within a cluster."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy import special

from ....data.schema import Covariates, Schema
from ....numerics.arrays import Array
from ....numerics.newton import Box, Derivatives, maximise
from .base import Block, Estimate, Parameters, wald


class Ising(Block):
    """log P(v) = Σ a_l v_l + Σ_{l<k} b_lk v_l v_k − log Z, where v_l = 1 is column l's second level.

    The exact likelihood is maximised over all 2^h states.
    """

    # An absent combination of two levels sends coefficients to infinity. This much uniform mass keeps them finite.
    _SMOOTHING = 1e-10

    def __init__(self, schema: Schema) -> None:
        self.columns, self._levels = list(schema.dependent), list(schema.dependent.values())
        size = len(self.columns)
        self._states = (np.arange(2**size)[:, None] >> np.arange(size)) & 1
        self._table = self._products(self._states).T
        self.n_statistics = self.n_parameters = size * (size + 1) // 2

    @staticmethod
    def _products(values: Array) -> Array:
        return np.array([*values.T, *(a * b for a, b in combinations(values.T, 2))], dtype=float)

    def statistics(self, covariates: Covariates) -> Array:
        return self._products(covariates.dependent)

    def _point(self, coefficients: Array, means: Array) -> Derivatives:
        energy = coefficients @ self._table.T
        log_z = np.logaddexp.reduce(energy, axis=1)
        probability = np.exp(energy - log_z[:, None])
        expected = probability @ self._table
        centred = self._table - expected[:, None, :]
        covariance = (centred * probability[:, :, None]).transpose(0, 2, 1) @ centred
        return Derivatives((coefficients * means).sum(axis=1) - log_z, means - expected, -covariance)

    def fit(self, means: Array) -> Parameters:
        means = (1 - self._SMOOTHING) * means + self._SMOOTHING * self._table.mean(axis=0)
        start = np.zeros(means.shape)
        start[:, : len(self.columns)] = special.logit(means[:, : len(self.columns)])
        ones = np.ones(self.n_parameters)
        box = Box(-np.inf * ones, np.inf * ones, 10 * ones)
        best = maximise(lambda x: self._point(x, means), start, box, np.ones(means.shape, dtype=bool), 1e-12)
        return {"coefficient": best.parameters}

    def log_density(self, parameters: Parameters) -> tuple[Array, Array]:
        coefficients = parameters["coefficient"]
        return -np.logaddexp.reduce(coefficients @ self._table.T, axis=1), coefficients

    def sample(self, parameters: Parameters, size: int, rng: np.random.Generator) -> dict[str, Array]:
        states = rng.choice(self._states, size, p=special.softmax(self._table @ parameters["coefficient"]))
        return {name: np.array(levels)[v] for name, levels, v in zip(self.columns, self._levels, states.T, strict=True)}

    def estimates(self, parameters: Parameters, size: float) -> Iterator[Estimate]:
        coefficients = parameters["coefficient"][None]
        information = -self._point(coefficients, coefficients).hessian[0] * size
        errors = np.sqrt(np.abs(np.linalg.inv(information + 1e-10 * np.eye(self.n_parameters)).diagonal()))
        names = [f"field[{name}]" for name in self.columns]
        names += [f"interaction[{one},{other}]" for one, other in combinations(self.columns, 2)]
        for name, value, se in zip(names, coefficients[0], errors, strict=True):
            if se < 100:
                yield wald(name, value, se)
            else:
                yield Estimate(name, np.nan, note="not estimable: a combination of levels is absent")
