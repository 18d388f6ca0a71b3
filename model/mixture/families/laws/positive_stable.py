"""The positive stable frailty, with Laplace transform exp(−s^(1−θ))."""

from functools import cache

import numpy as np
from scipy import special

from ....numerics.arrays import Array
from ....numerics.compiled import Ints1, compiled
from ....numerics.gamma_frailty import Terms
from .base import Law, Series


class PositiveStable(Law):
    """With α = 1 − θ, K = −s^α + log Σ_k Ω(d, k) α^k s^(kα − d), over k from 1 to d.

    Ω(d + 1, k) = Ω(d, k − 1) + (d − k + kθ) Ω(d, k) has positive terms, and so have its derivatives in θ.
    """

    meaning = "1 minus the stable index"
    max_theta = 0.98
    trial_thetas = (0.1, 0.0, 0.5)
    has_mean = False

    def terms(self, deaths: Array, exposure: Array, theta: Array) -> Terms:
        clusters = [_terms(d, s, t) for d, s, t in zip(deaths, exposure, theta[:, 0], strict=True)]
        return Terms(*np.array(clusters).transpose(1, 0, 2))

    def tails(self, log_frailty: Array, theta: float) -> tuple[Array, Array]:
        """Use Kanter's form, log m = (θ/α)(log A(U) − log E), where U is uniform and E is exponential."""
        angle, rest = _angles()
        log_a = np.maximum.accumulate(_log_kanter(angle, rest, theta))
        shift = (log_frailty * (1 - theta) / theta)[:, None]
        # U must pass the point where log A = log E + shift. Any U does so while log E is below `least`.
        least = log_a[0] - shift
        low, high = np.clip(least, -30, 6.5), np.logaddexp(np.minimum(least, 6.5), np.log(40))
        nodes, weights = special.roots_sh_legendre(96)
        log_e = low + (high - low) * nodes**2  # the square removes a kink at the lower limit
        mass = np.exp(log_e - np.exp(log_e)) * 2 * (high - low) * nodes * weights
        beyond = np.exp(np.interp(log_e + shift, log_a, np.log(rest / np.pi)))
        certain = -np.expm1(-np.exp(np.minimum(least[:, 0], 6.5)))
        return (mass * (1 - beyond)).sum(axis=1), certain + (mass * beyond).sum(axis=1)

    def sample(self, theta: float, size: int, rng: np.random.Generator) -> Array:
        angle = rng.uniform(0, np.pi, size)
        log_e = np.log(rng.exponential(size=size))
        return np.exp(theta / (1 - theta) * (_log_kanter(angle, np.pi - angle, theta) - log_e))

    def kendall_tau(self, theta: float) -> float:
        return theta


@cache
def _angles() -> tuple[Array, Array]:
    """Return angles in (0, π) that lie closest together near π, and their distances from π."""
    logit = np.concatenate([np.linspace(-8, 10, 6000, endpoint=False), np.linspace(10, 45, 2000)])
    return np.pi * special.expit(logit), np.pi * special.expit(-logit)


def _log_kanter(angle: Array, rest: Array, theta: float) -> Array:
    alpha = 1 - theta
    log_sine = np.log(np.sin(np.minimum(angle, rest)))
    return (alpha * np.log(np.sin(alpha * angle)) - log_sine) / theta + np.log(np.sin(theta * angle))


def _terms(deaths: Array, exposure: Array, theta: float) -> Array:
    """Return one cluster's `Terms`, with shape (6, hospitals). An empty caseload contributes nothing."""
    alpha, filled = 1 - theta, exposure > 0
    s = np.where(filled, exposure, 1.0)
    log_s, power = np.log(s), s**alpha
    series = Series(np.maximum(deaths, 1))
    d, log = deaths[series.caseload], log_s[series.caseload]
    k = d - series.index
    # At θ = 0 the derivatives are limits, so the table is built just above it.
    order = np.argsort(d, kind="stable")
    log_omega, omega_t, omega_tt = _coefficients(d.astype(np.int64), k, order, max(theta, 1e-140))
    exponent = (k - d) - k * theta
    log_terms = log_omega + k * np.log1p(-theta) + exponent * log
    log_sum = series.log_total(log_terms)
    share = np.exp(log_terms - log_sum[series.caseload])
    slope = -k * (1 / alpha + log)
    mean_exponent, mean_t = series.total(share * exponent), series.total(share * (omega_t + slope))
    centred, slope = exponent - mean_exponent[series.caseload], slope - mean_t[series.caseload]
    return filled * np.array(
        [
            log_sum - power if theta > 0 else -s,
            (mean_exponent - alpha * power) / s,
            (series.total(share * centred**2) - mean_exponent + alpha * theta * power) / s**2,
            mean_t + power * log_s,
            series.total(share * (omega_tt + 2 * omega_t * slope + slope**2 - k / alpha**2)) - power * log_s**2,
            (series.total(share * (centred * (omega_t + slope) - k)) + power * (1 + alpha * log_s)) / s,
        ]
    )


@compiled
def _coefficients(deaths: Ints1, k: Ints1, order: Ints1, theta: float) -> Array:
    """Return log Ω(d, k), Ω'/Ω and Ω''/Ω for each pair of d and k. `order` sorts the pairs by d."""
    result, row = np.zeros((3, len(k))), np.zeros((deaths[order[-1]] + 2, 3))
    row[0, 0] = -np.inf
    d = 1
    for pair in order:
        while d < deaths[pair]:
            # Ω(d, d) = 1 with zero derivatives is already in place, so only k ≤ d changes.
            for j in range(d, 0, -1):
                factor = (d - j) + j * theta
                log_own, rate = row[j, 0] + np.log(factor), j / factor
                log_new = np.logaddexp(row[j - 1, 0], log_own)
                from_left, own = np.exp(row[j - 1, 0] - log_new), np.exp(log_own - log_new)
                row[j, 2] = from_left * row[j - 1, 2] + own * (row[j, 2] + 2 * rate * row[j, 1])
                row[j, 1] = from_left * row[j - 1, 1] + own * (row[j, 1] + rate)
                row[j, 0] = log_new
            d += 1
        if deaths[pair] > 1:
            for derivative in range(3):
                result[derivative, pair] = row[k[pair], derivative]
    return result
