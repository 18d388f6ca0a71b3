"""Covariate blocks: the distributions of the columns that describe a cluster.

Each is an exponential family. It is fitted from the cluster's means of its statistics, and its log density is linear
in them, so one matrix product serves the M-step of all blocks and another their E-step.
"""

from itertools import accumulate, pairwise

import numpy as np

from ....data.schema import Covariates, Schema
from ....numerics.arrays import Array
from .base import Block, Parameters
from .categorical import Categorical
from .counts import Counts
from .gaussian import Gaussian
from .ising import Ising

BLOCKS = {"gaussian": Gaussian, "counts": Counts, "categorical": Categorical, "ising": Ising}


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
