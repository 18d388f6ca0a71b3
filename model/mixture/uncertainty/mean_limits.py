"""An interval for a cluster's mean that follows the skew of EM's likelihood.

A small cluster might hold more of its neighbour's tail than it seems to, but hardly less. Wald's interval then misses
on one side.
"""

import numpy as np

from ...numerics.arrays import Z95, Array
from ..estimation.engine import Solution
from ..estimation.fit_data import FitData

_STEP = 0.05  # in standard errors
_MOST_SKEW = 1.5


def mean_limits(data: FitData, solution: Solution, path: Array, g: int, column: int) -> Array:
    """Approximate the profile likelihood interval. `path` is how all the sums move when the mean rises by its error.

    If the log likelihood has the third derivative k in the mean, the limits lie ±z + kz²/6 standard errors from it.
    """
    fitted, steps = data.coefficients(solution.sums), _STEP * np.arange(-2, 3)
    log_likelihoods, means = np.zeros((2, len(steps)))
    for index, step in enumerate(steps):
        sums = solution.sums + step * path
        blocks = data.blocks.fit(sums)
        with np.errstate(all="ignore"):
            coefficients = data.blocks.log_density(sums[:, 0] / sums[:, 0].sum(), blocks)
            change = np.exp((coefficients - fitted) @ data.statistics)
            log_likelihoods[index] = np.log((solution.members * change).sum(axis=0)).sum()
        means[index] = blocks["gaussian"]["mean"][g, column]
    error, bend = (means[3] - means[1]) / (2 * _STEP), np.diff(means, 2)[1] / _STEP**2
    third = np.diff(log_likelihoods, 3).mean() / _STEP**3 + 3 * bend / error
    skew = np.clip(np.nan_to_num(third), -_MOST_SKEW, _MOST_SKEW)
    return means[2] + error * (np.array([-Z95, Z95]) + skew * Z95**2 / 6)
