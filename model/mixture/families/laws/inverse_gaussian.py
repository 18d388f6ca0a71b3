"""The inverse Gaussian frailty, with mean 1 and variance θ."""

import numpy as np
from scipy import special

from ....numerics.arrays import Array, bisect, is_whole
from ....numerics.gamma_frailty import Terms
from .base import Law, Series

_DEPTH, _NODES = 36.0, 80
"""The integrand is followed until it has fallen by this much in logs, and is evaluated at so many points."""
_SERIES_BELOW = 1e-4  # in w(1 + d)


class InverseGaussian(Law):
    """With r = √(1 + 2θs), K = −2s/(1 + r) − d log r + log y(θ/r).

    y is the Bessel polynomial of degree d − 1, the closed form of a ratio of half-integer Bessel K functions.
    Its terms are positive, so nothing cancels however many deaths there are. For fractional deaths there is no such
    polynomial, and y(w) is integrated as E[m^d] under the law with variance w.
    """

    def terms(self, deaths: Array, exposure: Array, theta: Array) -> Terms:
        d, s, t = deaths, exposure, theta
        r = np.sqrt(1 + 2 * t * s)
        log_moment = _log_bessel_polynomial if is_whole(d) else _log_fractional_moment
        log_y, dy, ddy = (part.reshape(s.shape) for part in log_moment(d.ravel(), (t / r).ravel()))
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

    def log_mean(self, deaths: Array, exposure: Array, theta: Array) -> Array:
        if is_whole(deaths):
            return super().log_mean(deaths, exposure, theta)
        r = np.sqrt(1 + 2 * theta * exposure)
        _, nodes, weights = _quadrature(deaths.ravel(), np.maximum(theta / r, 1e-100).ravel())
        return (weights * nodes).sum(axis=0).reshape(r.shape) - np.log(r)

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


def _log_fractional_moment(deaths: Array, w: Array) -> tuple[Array, Array, Array]:
    """Return log y and two derivatives for any d. Near w = 0 the integrals cancel, so Taylor's series is used."""
    far = np.maximum(w, _SERIES_BELOW / (1 + deaths))
    log_y, nodes, weights = _quadrature(deaths, far)
    pull = 2 * np.sinh(nodes / 2) ** 2 / far
    mean = (weights * pull).sum(axis=0)
    variance = (weights * (pull - mean) ** 2).sum(axis=0)
    integrated = log_y, (mean - 0.5) / far, (variance - 2 * mean + 0.5) / far**2
    c = deaths * (deaths - 1) / 2
    third = c * (3 - c)
    series = c * w * (1 - w / 2) + third * w**3 / 6, c * (1 - w) + third * w**2 / 2, third * w - c
    log_y, first, second = np.where(w < far, series, integrated)
    return log_y, first, second


def _quadrature(deaths: Array, w: Array) -> tuple[Array, Array, Array]:
    """Integrate over u = log m by the trapezoid rule. Return log y, and the nodes and their posterior weights."""

    def log_mass(u: Array) -> Array:
        return (deaths - 0.5) * u - 2 * np.sinh(u / 2) ** 2 / w

    mode, sides = np.arcsinh((deaths - 0.5) * w), np.array([[-1], [1]])
    peak, farthest = log_mass(mode), 2 * np.arcsinh(np.sqrt(_DEPTH * w * np.exp(np.abs(mode)) / 2))
    _, reach = bisect(lambda step: log_mass(mode + sides * step) < peak - _DEPTH, 0.0, np.array([farthest] * 2), 12)
    nodes = mode - reach[0] + reach.sum(axis=0) * np.linspace(0, 1, _NODES)[:, None]
    mass = np.exp(log_mass(nodes) - peak)
    total = mass.sum(axis=0)
    return peak + np.log(total * reach.sum(axis=0) / (_NODES - 1) / np.sqrt(2 * np.pi * w)), nodes, mass / total
