"""What a covariate block provides, and the rows that it gives to the parameter table."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....data.schema import Covariates
from ....numerics.arrays import Z95, Array

Parameters = dict[str, Array]
"""Named arrays whose first axis is the cluster."""


class Estimate(NamedTuple):
    """A row of the parameter table."""

    parameter: str
    estimate: float
    se: float | None = None
    lower: float | None = None
    upper: float | None = None
    note: str | None = None
    se_given_labels: float | None = None
    """The standard error if the cluster's members were known, where `se` is not that."""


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
        """Yield the rows of the parameter table for one cluster of `size` patients, who are taken as known."""
