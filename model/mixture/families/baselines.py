"""Baseline hazards.

Each works on parameters chosen for Newton's method, and converts them to and from the names that users see.
In most of them, z = a + b log t has a standard distribution, so the class only has to define that distribution.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ...numerics.arrays import Array
from ...numerics.compiled import Floats1, Floats2, compiled

_LOG_SQRT_2PI = 0.5 * np.log(2 * np.pi)
# A cluster's curves are also evaluated at other clusters' times, where they must stay finite.
MAX_EXPONENT = 200.0


class Curves(NamedTuple):
    """H0 and log h0, each with shape (1 + k + k², clusters, times): the value, the gradient and the flat Hessian."""

    cumulative: Array
    log_hazard: Array


@dataclass(frozen=True)
class ParameterLayout:
    """The last axis holds the baseline's parameters, then β, then θ, which is 0 if there is no frailty.

    Each method returns a view, so its result can be assigned to.
    """

    n_baseline: int
    theta_index = -1

    def baseline(self, parameters: Array) -> Array:
        return parameters[..., : self.n_baseline]

    def regression(self, parameters: Array) -> Array:
        return parameters[..., self.n_baseline : -1]

    def theta(self, parameters: Array) -> Array:
        """Return θ with a last axis of length 1, which is how the frailty laws take it."""
        return parameters[..., -1:]

    def join(self, baseline: ArrayLike, regression: ArrayLike, theta: ArrayLike) -> Array:
        return np.concatenate([baseline, regression, theta], axis=-1)


class Baseline(ABC):
    """A family of baseline hazards with k parameters."""

    names: tuple[str, ...]
    meaning: str
    """What the named parameters mean, in words for the report."""
    units: tuple[str, ...]
    """The unit of each named parameter, with `{}` for the unit of time."""
    positive: tuple[bool, ...]
    """Which named parameters take their interval on the log scale."""
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    trial_shapes: tuple[float, ...] = ()
    """Values at which to hold the last parameter before freeing it, where the likelihood has several maxima."""
    absorbs_shift = False
    """Whether a multiple of the hazard is in the family too, so that shifting a regressor does not change the fit."""

    @cached_property
    def layout(self) -> ParameterLayout:
        return ParameterLayout(len(self.names))

    @abstractmethod
    def curves(self, working: Array, log_time: Array) -> Curves:
        """Evaluate working parameters of shape (clusters, k) at each log time."""

    def in_strata(self, working: Array, log_time: Array, stratum: Array | None) -> Curves:
        """Evaluate the curves at times that each belong to a stratum."""
        return self.curves(working, log_time)

    @property
    def shape_indices(self) -> list[int]:
        """The positions of the parameters that are held at the `trial_shapes`."""
        return [len(self.names) - 1]

    @abstractmethod
    def start(self, log_rate: float, mean: float, spread: float) -> list[float]:
        """Guess working parameters from the log of the crude event rate, and the mean and SD of log time."""

    @abstractmethod
    def named(self, working: Array, log_scale: float) -> Array:
        """Convert working parameters for the time t / exp(log_scale) to named parameters for the time t."""

    @abstractmethod
    def working(self, named: Array) -> Array:
        """Convert named parameters to working ones, for a log scale of 0."""


class Gompertz(Baseline):
    """H0 = (λ/ρ)(exp(ρt) − 1) with ρ ≥ 0. Works on (log λ, ρ)."""

    names, units, positive = ("lambda", "rho"), ("1/{}", "1/{}"), (True, False)
    meaning = "lambda is the hazard at the start, and rho its rate of growth"
    absorbs_shift = True
    lower, upper = (-np.inf, 0.0), (np.inf, np.inf)

    def curves(self, working: Array, log_time: Array) -> Curves:
        time = np.exp(log_time)
        level = working[:, :1]
        u = np.clip(working[:, 1:] * time, 1e-100, MAX_EXPONENT)
        # The integrals of exp(uv), v exp(uv) and v² exp(uv) over v in (0, 1).
        growth, small = np.exp(u), u < 1e-4
        first = np.expm1(u) / u
        second = np.where(small, 1 / 2 + u / 3, (growth - first) / u)
        third = np.where(small, 1 / 3 + u / 4, (growth - 2 * second) / u)
        scale = np.exp(level) * time
        value, slope = scale * first, scale * time * second
        log_hazard = np.zeros((7, *u.shape))
        log_hazard[0], log_hazard[1], log_hazard[2] = level + u, 1.0, time
        return Curves(np.array([value, value, slope, value, slope, slope, scale * time**2 * third]), log_hazard)

    def start(self, log_rate: float, mean: float, spread: float) -> list[float]:
        return [log_rate, 0.0]

    def named(self, working: Array, log_scale: float) -> Array:
        return np.array([np.exp(working[0] - log_scale), working[1] / np.exp(log_scale)])

    def working(self, named: Array) -> Array:
        return np.array([np.log(named[0]), named[1]])


class Exponential(Baseline):
    """H0 = λt. Works on log λ."""

    names, units, positive = ("lambda",), ("1/{}",), (True,)
    meaning = "lambda is the constant hazard"
    absorbs_shift = True
    lower, upper = (-np.inf,), (np.inf,)

    def curves(self, working: Array, log_time: Array) -> Curves:
        value = np.exp(working + log_time)
        log_hazard = np.zeros((3, *value.shape))
        log_hazard[0], log_hazard[1] = working, 1.0
        return Curves(np.array([value, value, value]), log_hazard)

    def start(self, log_rate: float, mean: float, spread: float) -> list[float]:
        return [log_rate]

    def named(self, working: Array, log_scale: float) -> Array:
        return np.exp(working - log_scale)

    def working(self, named: Array) -> Array:
        return np.log(named)


class LogLinear(Baseline):
    """H0 = H(z) with z = a + b log t. Works on (a, b)."""

    lower, upper = (-np.inf, 1e-6), (np.inf, np.inf)

    @abstractmethod
    def standard(self, z: Array) -> tuple[Array, Array, Array, Array]:
        """Return H(z), f = log H'(z), and the first two derivatives of f."""

    def curves(self, working: Array, log_time: Array) -> Curves:
        slope = working[:, 1:2]
        return Curves(*_chain(slope, log_time, *self.standard(working[:, :1] + slope * log_time)))

    def start(self, log_rate: float, mean: float, spread: float) -> list[float]:
        return [-1 - mean / spread, 1 / spread]


@compiled
def _chain(
    slopes: Floats2, log_time: Floats1, value: Floats2, f: Floats2, df: Floats2, ddf: Floats2
) -> tuple[Array, Array]:
    """Turn derivatives in z = a + bx into `Curves` in (a, b). The hazard is H'(z) b / t."""
    cumulative, log_hazard = np.zeros((7, len(slopes), len(log_time))), np.zeros((7, len(slopes), len(log_time)))
    for g in range(len(slopes)):
        slope, log_slope = slopes[g, 0], np.log(slopes[g, 0])
        for t in range(len(log_time)):
            x, rate = log_time[t], np.exp(f[g, t])
            bend, first, second = rate * df[g, t], df[g, t], ddf[g, t]
            of_cumulative = value[g, t], rate, rate * x, bend, bend * x, bend * x, bend * x * x
            of_log_hazard = (
                f[g, t] + log_slope - x,
                first,
                first * x + 1 / slope,
                second,
                second * x,
                second * x,
                second * x * x - 1 / (slope * slope),
            )
            for entry in range(7):
                cumulative[entry, g, t], log_hazard[entry, g, t] = of_cumulative[entry], of_log_hazard[entry]
    return cumulative, log_hazard


def _from_density(value: Array, g: Array, dg: Array, ddg: Array) -> tuple[Array, Array, Array, Array]:
    """Compute what `LogLinear.standard` returns, from H, the log density g, and the two derivatives of g."""
    f = g + value
    rate = np.exp(f)
    df = dg + rate
    return value, f, df, ddg + rate * df


class Weibull(LogLinear):
    """H0 = λt^ρ."""

    names, units, positive = ("lambda", "rho"), ("1/{}^rho", "none"), (True, True)
    meaning = "lambda sets its level, and a rho below 1 means that it falls with time"
    absorbs_shift = True

    def standard(self, z: Array) -> tuple[Array, Array, Array, Array]:
        z = np.minimum(z, MAX_EXPONENT)
        return np.exp(z), z, np.ones(z.shape), np.zeros(z.shape)

    def start(self, log_rate: float, mean: float, spread: float) -> list[float]:
        return [log_rate, 1.0]

    def named(self, working: Array, log_scale: float) -> Array:
        return np.array([np.exp(working[0] - working[1] * log_scale), working[1]])

    def working(self, named: Array) -> Array:
        return np.array([np.log(named[0]), named[1]])


class Lognormal(LogLinear):
    """H0 = −log(1 − Φ((log t − η)/ν))."""

    names, units, positive = ("eta", "nu"), ("log {}", "none"), (False, True)
    meaning = "eta is the mean of the log of the time to the event, and nu its SD"

    def standard(self, z: Array) -> tuple[Array, Array, Array, Array]:
        return _from_density(-special.log_ndtr(-z), -0.5 * z * z - _LOG_SQRT_2PI, -z, np.array(-1.0))

    def named(self, working: Array, log_scale: float) -> Array:
        return np.array([log_scale - working[0] / working[1], 1 / working[1], *working[2:]])

    def working(self, named: Array) -> Array:
        return np.array([-named[0] / named[1], 1 / named[1], *named[2:]])


class Loglogistic(LogLinear):
    """H0 = log(1 + exp(α) t^κ)."""

    names, units, positive = ("alpha", "kappa"), ("log(1/{}^kappa)", "none"), (False, True)
    meaning = "the log odds of the event by time t are alpha plus kappa times log t"

    def standard(self, z: Array) -> tuple[Array, Array, Array, Array]:
        value = np.logaddexp(0, z)
        survival = np.exp(-value)
        return value, z - value, survival, -survival * special.expit(z)

    def named(self, working: Array, log_scale: float) -> Array:
        return np.array([working[0] - working[1] * log_scale, working[1]])

    def working(self, named: Array) -> Array:
        return named


class InverseWeibull(LogLinear):
    """H0 = −log(1 − exp(−λt^−ρ))."""

    names, units, positive = ("lambda", "rho"), ("{}^rho", "none"), (True, True)
    meaning = "the share with the event by time t is exp(−lambda / t^rho)"

    def standard(self, z: Array) -> tuple[Array, Array, Array, Array]:
        z = np.clip(z, -MAX_EXPONENT, MAX_EXPONENT)
        u = np.exp(-z)
        value = np.where(u < 1, -np.log(-np.expm1(-u)), -np.log1p(-np.exp(-np.maximum(u, 1))))
        return _from_density(value, -z - u, u - 1, -u)

    def named(self, working: Array, log_scale: float) -> Array:
        return np.array([np.exp(working[1] * log_scale - working[0]), working[1]])

    def working(self, named: Array) -> Array:
        return np.array([-np.log(named[0]), named[1]])


class LogSkewNormal(Lognormal):
    """(log t − ξ)/ω is skew-normal with shape α. Works on (a, b, α).

    α = 0 is always a stationary point, and the likelihood may rise towards the half-normal at α = ±∞.
    """

    names, units, positive = ("xi", "omega", "alpha"), ("log {}", "none", "none"), (False, True, False)
    meaning = "xi, omega and alpha are the location, scale and skew of the log of the time to the event"
    lower, upper = (-np.inf, 1e-6, -50.0), (np.inf, np.inf, 50.0)
    trial_shapes = (0.0, -2.0, 2.0)
    _LAGUERRE = special.roots_laguerre(32)

    def curves(self, working: Array, log_time: Array) -> Curves:
        slope, x = working[:, 1:2], log_time
        z = working[:, :1] + slope * x
        shape = np.broadcast_to(working[:, 2:], z.shape)
        g = self._log_density(z, shape)
        mills = np.sqrt(2 / np.pi) / special.erfcx(-shape * z / np.sqrt(2))
        d_mills = -mills * (shape * z + mills)
        dg = shape * mills - z
        value, f, df, ddf = _from_density(-self._log_survival(z, shape, g, dg), g, dg, shape**2 * d_mills - 1)

        width = 1 + shape**2
        q = np.exp(value - 0.5 * z * z * width) / (np.pi * width)  # the derivative of log S in α
        f_a = z * mills - q
        h_za, h_aa = np.exp(f) * f_a, q * (shape * z * z + 2 * shape / width + q)
        f_za, f_aa = mills + shape * z * d_mills + h_za, z * z * d_mills + h_aa

        def with_shape(c: Array, first: Array, mixed: Array, second: Array) -> Array:
            return np.array([*c[:3], first, c[3], c[4], mixed, c[5], c[6], mixed * x, mixed, mixed * x, second])

        cumulative, log_hazard = _chain(slope, x, value, f, df, ddf)
        return Curves(with_shape(cumulative, -q, h_za, h_aa), with_shape(log_hazard, f_a, f_za, f_aa))

    @staticmethod
    def _log_density(z: Array, shape: Array) -> Array:
        return np.log(2) - 0.5 * z * z - _LOG_SQRT_2PI + special.log_ndtr(shape * z)

    def _log_survival(self, z: Array, shape: Array, g: Array, dg: Array) -> Array:
        """Use Owen's T function. In the upper tail that loses precision, so integrate the density there."""
        result = np.log(np.maximum(special.ndtr(-z) + 2 * special.owens_t(z, shape), 1e-300))
        tail = z * np.hypot(1, np.minimum(shape, 0)) > 3
        nodes, weights = self._LAGUERRE
        decay = -dg[tail][:, None]
        ratios = self._log_density(z[tail][:, None] + nodes / decay, shape[tail][:, None]) - g[tail][:, None]
        result[tail] = g[tail] + np.log((np.exp(ratios + nodes) / decay) @ weights)
        return result

    def start(self, log_rate: float, mean: float, spread: float) -> list[float]:
        return [*super().start(log_rate, mean, spread), 0.0]


BASELINES: dict[str, Baseline] = {
    "exponential": Exponential(),
    "weibull": Weibull(),
    "gompertz": Gompertz(),
    "lognormal": Lognormal(),
    "loglogistic": Loglogistic(),
    "inverse-weibull": InverseWeibull(),
    "log-skew-normal": LogSkewNormal(),
}
