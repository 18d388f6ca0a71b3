"""The gamma frailty, with mean 1 and variance θ."""

import numpy as np
from scipy import special

from ....numerics.arrays import Array
from ....numerics.gamma_frailty import TINY, Terms, gamma_terms
from .base import Law


class Gamma(Law):
    """The gamma law, whose posterior is a gamma distribution too."""

    def value(self, deaths: Array, exposure: Array, theta: Array) -> Array:
        if deaths.max() > 1:
            return super().value(deaths, exposure, theta)
        theta = np.maximum(theta, TINY)
        return -(1 / theta + deaths) * np.log1p(theta * exposure)

    def terms(self, deaths: Array, exposure: Array, theta: Array) -> Terms:
        return gamma_terms(deaths, exposure, theta)

    def log_mean(self, deaths: Array, exposure: Array, theta: Array) -> Array:
        precision = 1 / np.maximum(theta, TINY)
        return special.digamma(precision + deaths) - np.log(precision + exposure)

    def draw(self, deaths: Array, exposure: Array, theta: Array, rng: np.random.Generator) -> Array:
        precision = 1 / np.maximum(theta, TINY)
        return np.maximum(rng.gamma(precision + deaths) / (precision + exposure), TINY)

    def tails(self, log_frailty: Array, theta: float) -> tuple[Array, Array]:
        """Compute one tail at each point, and subtract for the other. SciPy's upper tail is very slow below 2."""
        x = np.exp(log_frailty) / theta
        low = x < max(1 / theta, 2)
        outer = np.empty(len(x))
        outer[low] = special.gammainc(1 / theta, x[low])
        outer[~low] = special.gammaincc(1 / theta, x[~low])
        return np.where(low, outer, 1 - outer), np.where(low, 1 - outer, outer)

    def sample(self, theta: float, size: int, rng: np.random.Generator) -> Array:
        return rng.gamma(1 / theta, theta, size)

    def kendall_tau(self, theta: float) -> float:
        return theta / (theta + 2)
