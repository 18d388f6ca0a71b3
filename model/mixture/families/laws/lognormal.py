"""The lognormal frailty: log m is normal with mean 0 and variance θ."""

import numpy as np
from scipy import special

from ....numerics.arrays import Array
from ....numerics.gamma_frailty import Terms
from .base import Law

_DEPTH = 36.0  # the integrand is followed until it has fallen by this much, in logs


class Lognormal(Law):
    """K is computed by adaptive quadrature around each caseload's posterior mode.

    The rule is the trapezoid, which converges geometrically here. Gauss-Hermite converges slowly when θ is large
    and deaths are few, because the integrand then has a normal tail on one side and a cliff on the other.
    """

    meaning = "variance of the log frailty"
    max_theta = 25.0

    def terms(self, deaths: Array, exposure: Array, theta: Array) -> Terms:
        value, y, weights = _quadrature(deaths, exposure, theta)

        def mean(x: Array) -> Array:
            return (weights * x).sum(axis=0)

        # The heat equation turns ∂/∂θ into ½ ∂²/∂y² of the likelihood, which stays regular at θ = 0.
        m = np.exp(y)
        u = exposure * m
        q = deaths - u
        second = q * q - u
        fourth = second * second - 4 * q * u * (q + 1) + u * (2 * u - 1)
        frailty, dt = mean(m), mean(second) / 2
        return Terms(
            value=value,
            ds=-frailty,
            dss=mean((m - frailty) ** 2),
            dt=dt,
            dtt=mean(fourth) / 4 - dt**2,
            dst=-mean(m * (2 * q + 1) + second * (m - frailty)) / 2,
        )

    def value(self, deaths: Array, exposure: Array, theta: Array) -> Array:
        return _quadrature(deaths, exposure, theta)[0]

    def log_mean(self, deaths: Array, exposure: Array, theta: Array) -> Array:
        _, y, weights = _quadrature(deaths, exposure, theta)
        return (weights * y).sum(axis=0)

    def tails(self, log_frailty: Array, theta: float) -> tuple[Array, Array]:
        return special.ndtr(log_frailty / np.sqrt(theta)), special.ndtr(-log_frailty / np.sqrt(theta))

    def sample(self, theta: float, size: int, rng: np.random.Generator) -> Array:
        return rng.lognormal(0, np.sqrt(theta), size)

    def kendall_tau(self, theta: float) -> float:
        """Compute τ = E[tanh²((log m − log m')/2)] for two independent frailties."""
        nodes, weights = special.roots_hermitenorm(150)
        return float(weights @ np.tanh(nodes * np.sqrt(theta / 2)) ** 2 / weights.sum())


def _quadrature(deaths: Array, exposure: Array, theta: Array) -> tuple[Array, Array, Array]:
    """Return K, and the nodes y = log m and their posterior weights, with shape (nodes, clusters, hospitals)."""
    t = np.maximum(theta, 1e-100)
    pull = special.wrightomega(np.log(np.maximum(t * exposure, 1e-300)) + t * deaths)  # θ s exp(mode)
    mode, a = t * deaths - pull, pull / t

    def limit(step: Array) -> Array:
        """Find the step δ from the mode at which the fall a(e^δ − 1 − δ) + δ²/2θ is `_DEPTH`, by Newton's method."""
        for _ in range(4):
            excess = a * (np.expm1(step) - step) + step**2 / (2 * t) - _DEPTH
            step = step - excess / (a * np.expm1(step) + step / t)
        return step

    reach = np.sqrt(2 * _DEPTH * t / (1 + pull))
    low = limit(np.broadcast_to(-np.sqrt(2 * _DEPTH * t), mode.shape))
    high = limit(np.minimum(reach, np.log1p(reach + _DEPTH / np.maximum(a, 1e-200))))
    size = int(np.clip(np.nan_to_num((high - low).max() / 0.3), 40, 400))
    y = mode + low + (high - low) * np.linspace(0, 1, size)[:, None, None]
    log_mass = deaths * y - exposure * np.exp(y) - y * y / (2 * t)
    peak = log_mass.max(axis=0)
    mass = np.exp(log_mass - peak)
    total = mass.sum(axis=0)
    value = peak + np.log(total * (high - low) / (size - 1) / np.sqrt(2 * np.pi * t))
    return value, y, mass / total
