"""Covariate blocks: the distributions of the columns that describe a cluster.

Each is an exponential family. It is fitted from the cluster's means of its statistics, and its log density is linear
in them, so one matrix product serves the M-step of all blocks and another their E-step.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import accumulate, combinations, pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from ...data.schema import Covariates, Schema
from ...numerics.arrays import Z95, Array
from ...numerics.newton import Box, Derivatives, maximise
from ...numerics.small_matrices import inverted

_LOG_2PI = float(np.log(2 * np.pi))

Parameters = dict[str, Array]
"""Named arrays whose first axis is the cluster."""


class Estimate(NamedTuple):
    """A row of the parameter table. The interval takes the cluster's members as known."""

    parameter: str
    estimate: float
    se: float | None = None
    lower: float | None = None
    upper: float | None = None
    note: str | None = None


def proportion(name: str, p: float, n: float) -> Estimate:
    """Estimate a proportion with Wilson's interval, which has a width even at 0 and 1."""
    centre, half = p + Z95**2 / (2 * n), Z95 * np.sqrt(p * (1 - p) / n + Z95**2 / (4 * n * n))
    lower, upper = (np.array([centre - half, centre + half]) / (1 + Z95**2 / n)).clip([0, p], [p, 1])
    return Estimate(name, p, np.sqrt(p * (1 - p) / n), lower, upper)


def wald(name: str, estimate: float, se: float, log: bool = False) -> Estimate:
    ends = np.array([-Z95, Z95]) * se
    lower, upper = estimate * np.exp(np.minimum(ends / estimate, 200)) if log else estimate + ends
    return Estimate(name, estimate, se, lower, upper)


class Block(ABC):
    columns: list[str]
    n_statistics: int
    n_parameters: int

    @abstractmethod
    def statistics(self, covariates: Covariates) -> Array:
        """Return the sufficient statistics, with shape (statistics, patients)."""

    @abstractmethod
    def fit(self, means: Array) -> Parameters:
        """Return the maximum likelihood estimates, given each cluster's means of the statistics."""

    @abstractmethod
    def log_density(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return each cluster's log density, as a constant and a coefficient for each statistic."""

    @abstractmethod
    def sample(self, parameters: Parameters, size: int, rng: np.random.Generator) -> dict[str, Array]:
        """Draw the block's columns from one cluster's parameters."""

    @abstractmethod
    def estimates(self, parameters: Parameters, size: float) -> Iterator[Estimate]:
        """Yield the rows of the parameter table for one cluster of `size` patients."""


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


BLOCKS = {"gaussian": Gaussian, "categorical": Categorical, "ising": Ising}


class Blocks:
    """A schema's blocks side by side. The first statistic is the constant 1."""

    def __init__(self, schema: Schema) -> None:
        blocks: dict[str, Block] = {name: kind(schema) for name, kind in BLOCKS.items()}
        self.members = {name: block for name, block in blocks.items() if block.columns}
        ends = accumulate((block.n_statistics for block in self.members.values()), initial=1)
        self._slices = dict(zip(self.members, (slice(*pair) for pair in pairwise(ends)), strict=True))
        self.n_parameters = sum(block.n_parameters for block in self.members.values())

    def statistics(self, covariates: Covariates) -> Array:
        ones = np.ones((1, len(covariates.continuous)))
        return np.concatenate([ones, *(block.statistics(covariates) for block in self.members.values())])

    def fit(self, sums: Array) -> dict[str, Parameters]:
        """Estimate every block's parameters from each cluster's sums of the statistics."""
        means = sums / sums[:, :1]
        return {name: block.fit(means[:, self._slices[name]]) for name, block in self.members.items()}

    def log_density(self, weights: Array, parameters: dict[str, Parameters]) -> Array:
        """Return each cluster's coefficients on the statistics, which give its log weight plus its log density."""
        parts = [block.log_density(parameters[name]) for name, block in self.members.items()]
        total = np.log(weights) + sum(constant for constant, _ in parts)
        return np.concatenate([total[:, None], *(coefficients for _, coefficients in parts)], axis=1)
