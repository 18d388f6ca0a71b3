"""The gamma frailty, with mean 1 and variance θ."""

import numpy as np
from scipy import special

from ....numerics.arrays import Array
from ....numerics.compiled import Floats2, Ints2, compiled
from .base import Law, Terms

_TINY = 1e-100  # stands for θ = 0 in divisions


class Gamma(Law):
    """K = Σ_{l<d} log(1 + lθ) − (1/θ + d) log(1 + θs). The posterior is gamma again."""

    def value(self, deaths: Array, exposure: Array, theta: Array) -> Array:
        if deaths.max() > 1:
            return super().value(deaths, exposure, theta)
        theta = np.maximum(theta, _TINY)
        return -(1 / theta + deaths) * np.log1p(theta * exposure)

    def terms(self, deaths: Array, exposure: Array, theta: Array) -> Terms:
        return Terms(*_terms(deaths, exposure, theta))

    def log_mean(self, deaths: Array, exposure: Array, theta: Array) -> Array:
        precision = 1 / np.maximum(theta, _TINY)
        return special.digamma(precision + deaths) - np.log(precision + exposure)

    def draw(self, deaths: Array, exposure: Array, theta: Array, rng: np.random.Generator) -> Array:
        precision = 1 / np.maximum(theta, _TINY)
        return np.maximum(rng.gamma(precision + deaths) / (precision + exposure), _TINY)

    def tails(self, log_frailty: Array, theta: float) -> tuple[Array, Array]:
        x = np.exp(log_frailty) / theta
        return special.gammainc(1 / theta, x), special.gammaincc(1 / theta, x)

    def sample(self, theta: float, size: int, rng: np.random.Generator) -> Array:
        return rng.gamma(1 / theta, theta, size)

    def kendall_tau(self, theta: float) -> float:
        return theta / (theta + 2)


@compiled
def _terms(deaths: Ints2, exposure: Floats2, thetas: Floats2) -> Array:
    """The fields of `Terms`, along the first axis."""
    clusters, groups = exposure.shape
    terms = np.zeros((6, clusters, groups))
    for g in range(clusters):
        theta, most = thetas[g, 0], 0
        for j in range(groups):
            most = max(most, deaths[g, j])
        # Σ_{l<d} log(1 + lθ) for each d, its derivative in θ, and minus its second derivative.
        rising = np.zeros((most + 1, 3))
        for d in range(1, most):
            slope = d / (1 + d * theta)
            rising[d + 1, 0] = rising[d, 0] + np.log1p(d * theta)
            rising[d + 1, 1] = rising[d, 1] + slope
            rising[d + 1, 2] = rising[d, 2] + slope * slope
        for j in range(groups):
            d, s = deaths[g, j], exposure[g, j]
            x = _TINY if theta * s < _TINY else theta * s
            log, shrink = np.log1p(x), 1 / (1 + x)
            # log(1 + x)/x and its derivatives, by series where the closed forms cancel.
            ratio = log / x
            first = x * (2 / 3 - 0.75 * x) - 0.5 if x < 1e-4 else (shrink - ratio) / x
            second = 2 / 3 - 1.5 * x if x < 1e-4 else (-2 * first - shrink * shrink) / x
            mean = (1 + theta * d) * shrink
            terms[0, g, j] = rising[d, 0] - s * ratio - d * log
            terms[1, g, j] = -mean
            terms[2, g, j] = theta * mean * shrink
            terms[3, g, j] = rising[d, 1] - s * s * first - d * s * shrink
            terms[4, g, j] = s * s * (d * shrink * shrink - s * second) - rising[d, 2]
            terms[5, g, j] = (s - d) * shrink * shrink
    return terms
