"""The block of scores and other whole numbers."""

from collections.abc import Iterator

import numpy as np

from ....data.schema import Covariates, Schema
from ....numerics.arrays import Array
from .base import Block, Estimate, Parameters, proportion, wald
from .finite import FiniteFamily

MAX_COUNT = 2000


def ceiling_of(values: Array) -> int:
    """Round the largest value up, such as 47 to 50. The saved model must not show one patient's exact value."""
    step = 10 ** (len(str(int(values.max()))) - 1)
    return int(np.ceil(values.max() / step)) * step


def _statistics(values: Array, ceiling: int) -> Array:
    """Return x, whether x is 0, log(1 + x), its square, and whether x is 1. A low ceiling needs only the first few."""
    x = np.minimum(values, ceiling)
    return np.array([x, x == 0, np.log1p(x), np.log1p(x) ** 2, x == 1], dtype=float)[:ceiling]


class Counts(Block):
    """Independent columns of whole numbers, each from 0 to its ceiling.

    A column's log probability is linear in its statistics. That leaves its shares of 0 and 1 free, and lets the rest
    have the shape of a Poisson, a negative binomial or a lognormal. With a negative binomial alone, a large cohort
    would spend a cluster on the difference.
    """

    def __init__(self, schema: Schema) -> None:
        self.columns, self._ceilings = list(schema.counts), list(schema.counts.values())
        self._families = [FiniteFamily(_statistics(np.arange(top + 1), top).T) for top in self._ceilings]
        sizes = [family.table.shape[1] for family in self._families]
        self._ends, self.n_statistics, self.n_parameters = np.cumsum(sizes)[:-1], sum(sizes), sum(sizes)

    def statistics(self, covariates: Covariates) -> Array:
        return np.concatenate(list(map(_statistics, covariates.counts.T, self._ceilings)))

    def _by_column(self, values: Array) -> Iterator[tuple[FiniteFamily, Array]]:
        return zip(self._families, np.split(values, self._ends, axis=-1), strict=True)

    def fit(self, means: Array) -> Parameters:
        fitted = [family.fit(own, _start(family.smoothed(own)), np.inf) for family, own in self._by_column(means)]
        return {"coefficient": np.hstack(fitted)}

    def log_density(self, parameters: Parameters) -> tuple[Array, Array]:
        coefficients = parameters["coefficient"]
        return np.sum([family.constant(own) for family, own in self._by_column(coefficients)], axis=0), coefficients

    def _probabilities(self, parameters: Parameters) -> Iterator[tuple[str, Array]]:
        found = [family.probabilities(own) for family, own in self._by_column(parameters["coefficient"])]
        return zip(self.columns, found, strict=True)

    def sample(self, parameters: Parameters, size: int, rng: np.random.Generator) -> dict[str, Array]:
        return {name: rng.choice(len(p), size, p=p) for name, p in self._probabilities(parameters)}

    def estimates(self, parameters: Parameters, size: float) -> Iterator[Estimate]:
        for name, p in self._probabilities(parameters):
            mean = float(p @ np.arange(len(p)))
            squares = (np.arange(len(p)) - mean) ** 2
            variance = float(p @ squares)
            yield wald(f"mean[{name}]", mean, np.sqrt(variance / size), log=True)
            yield wald(f"variance[{name}]", variance, float(np.sqrt(p @ (squares - variance) ** 2 / size)), log=True)
            yield proportion(f"zeros[{name}]", p[0], size)


def _start(means: Array) -> Array:
    """Return the coefficients of the right share of zeros, and a geometric distribution above 0 with the right mean."""
    zeros, start = means[:, 1], np.zeros(means.shape)
    stop = np.clip((1 - zeros) / means[:, 0], 1e-4, 0.99)
    start[:, 0] = np.log1p(-stop)
    start[:, 1] = np.log(zeros / (1 - zeros) * (1 - stop) / stop)
    return start
