"""The inverse Gaussian frailty, with mean 1 and variance θ."""

import numpy as np
from scipy import special

from ....numerics.arrays import Array
from ....numerics.gamma_frailty import Terms
from .base import Law, Series


class InverseGaussian(Law):
    """With r = √(1 + 2θs), K = −2s/(1 + r) − d log r + log y(θ/r).

    y is the Bessel polynomial of degree d − 1, the closed form of a ratio of half-integer Bessel K functions.
    Its terms are positive, so nothing cancels however many deaths there are.
    """

    def terms(self, deaths: Array, exposure: Array, theta: Array) -> Terms:
        d, s, t = deaths, exposure, theta
        r = np.sqrt(1 + 2 * t * s)
        log_y, dy, ddy = (part.reshape(s.shape) for part in _log_bessel_polynomial(d.ravel(), (t / r).ravel()))
        w_s, w_t = -(t**2) / r**3, (1 + t * s) / r**3
        w_ss, w_tt, w_st = 3 * t**3 / r**5, -s * (2 + t * s) / r**5, -t * (2 + t * s) / r**5
        return Terms(
            value=-2 * s / (1 + r) - d * np.log1p(2 * t * s) / 2 + log_y,
            ds=-1 / r - d * t / r**2 + dy * w_s,
            dss=t / r**3 + 2 * d * t**2 / r**4 + ddy * w_s**2 + dy * w_ss,
            dt=2 * s**2 / (r * (1 + r) ** 2) - d * s / r**2 + dy * w_t,
            dtt=-2 * s**3 * (1 + 3 * r) / (r * (1 + r)) ** 3 + 2 * d * s**2 / r**4 + ddy * w_t**2 + dy * w_tt,
            dst=s / r**3 - d / r**4 + ddy * w_s * w_t + dy * w_st,
        )

    def tails(self, log_frailty: Array, theta: float) -> tuple[Array, Array]:
        near, far = 2 * np.sinh(log_frailty / 2) / np.sqrt(theta), 2 * np.cosh(log_frailty / 2) / np.sqrt(theta)
        mirror = 0.5 * np.exp(-0.5 * near**2) * special.erfcx(far / np.sqrt(2))
        return special.ndtr(near) + mirror, special.ndtr(-near) - mirror

    def sample(self, theta: float, size: int, rng: np.random.Generator) -> Array:
        return rng.wald(1.0, 1 / theta, size)

    def kendall_tau(self, theta: float) -> float:
        if theta < 0.004:  # the closed form overflows
            return theta / 2 - 0.75 * theta**2 + 1.5 * theta**3
        return float(0.5 - 1 / theta + 2 / theta**2 * np.exp(2 / theta) * special.exp1(2 / theta))


def _log_bessel_polynomial(deaths: Array, w: Array) -> tuple[Array, Array, Array]:
    """Return log y and two derivatives, for y(w) = Σ_{k≤n} (n + k)! / (k! (n − k)!) (w/2)^k and n = d − 1."""
    degree = np.maximum(deaths - 1, 0)
    series = Series(degree + 1)
    n, k = degree[series.caseload], series.index
    w = np.maximum(w, 1e-100)
    log_factorial = special.gammaln(np.arange(2 * degree.max() + 1) + 1)
    log_terms = (log_factorial[n + k] - log_factorial[n - k]) - log_factorial[k] + k * np.log(w / 2)[series.caseload]
    log_y = series.log_total(log_terms)
    share = np.exp(log_terms - log_y[series.caseload])
    first = series.total(share * k) / w
    return log_y, first, series.total(share * k * (k - 1)) / w**2 - first**2
