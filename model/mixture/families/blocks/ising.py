"""The block of binary columns that go together within a cluster."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy import special

from ....data.schema import Covariates, Schema
from ....numerics.arrays import Array
from .base import Block, Estimate, Parameters, wald
from .finite import FiniteFamily


class Ising(Block):
    """log P(v) = Σ a_l v_l + Σ_{l<k} b_lk v_l v_k − log Z, where v_l = 1 is column l's second level.

    The exact likelihood is maximised over all 2^h states.
    """

    def __init__(self, schema: Schema) -> None:
        self.columns, self._levels = list(schema.dependent), list(schema.dependent.values())
        size = len(self.columns)
        self._states = (np.arange(2**size)[:, None] >> np.arange(size)) & 1
        self._family = FiniteFamily(self._products(self._states).T)
        self.n_statistics = self.n_parameters = size * (size + 1) // 2

    @staticmethod
    def _products(values: Array) -> Array:
        return np.array([*values.T, *(a * b for a, b in combinations(values.T, 2))], dtype=float)

    def statistics(self, covariates: Covariates) -> Array:
        return self._products(covariates.dependent)

    def fit(self, means: Array) -> Parameters:
        start, fields = np.zeros(means.shape), slice(len(self.columns))
        start[:, fields] = special.logit(self._family.smoothed(means)[:, fields])
        return {"coefficient": self._family.fit(means, start, reach=10)}

    def log_density(self, parameters: Parameters) -> tuple[Array, Array]:
        return self._family.constant(parameters["coefficient"]), parameters["coefficient"]

    def sample(self, parameters: Parameters, size: int, rng: np.random.Generator) -> dict[str, Array]:
        states = rng.choice(self._states, size, p=self._family.probabilities(parameters["coefficient"]))
        return {name: np.array(levels)[v] for name, levels, v in zip(self.columns, self._levels, states.T, strict=True)}

    def estimates(self, parameters: Parameters, size: float) -> Iterator[Estimate]:
        coefficients = parameters["coefficient"]
        information = self._family.information(coefficients) * size
        errors = np.sqrt(np.abs(np.linalg.inv(information + 1e-10 * np.eye(self.n_parameters)).diagonal()))
        names = [f"field[{name}]" for name in self.columns]
        names += [f"interaction[{one},{other}]" for one, other in combinations(self.columns, 2)]
        for name, value, se in zip(names, coefficients, errors, strict=True):
            if se < 100:
                yield wald(name, value, se)
            else:
                yield Estimate(name, np.nan, note="not estimable: a combination of levels is absent")
