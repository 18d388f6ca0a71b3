"""What a frailty law provides.

A caseload is one hospital's patients in one cluster. With d deaths and the exposure s, the posterior of its frailty m
is proportional to m^d exp(−ms) times the law, and K is the log of that product's integral. θ = 0 always means m = 1.
`deaths` and `exposure` have the shape (clusters, hospitals), and `theta` has the shape (clusters, 1). Under EM the
deaths are sums of shares, held as floats. Otherwise they are integers.
"""

from abc import ABC, abstractmethod

import numpy as np

from ....numerics.arrays import Array, draw_categories
from ....numerics.gamma_frailty import MAX_THETA, Terms

# Posteriors without a closed form are computed on these bins of log m. They are finest around m = 1, which is an edge.
EDGES = 0.25 * np.sinh(np.arange(-1000, 1001) * 0.0055)
CENTRES = (EDGES[1:] + EDGES[:-1]) / 2


class Law(ABC):
    """A family of frailty distributions with one parameter θ."""

    meaning = "variance of the frailty"
    max_theta = MAX_THETA
    trial_thetas: tuple[float, ...] = (0.1, 0.0, 1.0)
    """Starting values. Every fit tries the first, and a final fit tries all."""
    has_mean = True
    """EM needs a mean. Without one, the expected frailty of a caseload grows without limit as its shares shrink."""
    n_parameters = 1

    @abstractmethod
    def terms(self, deaths: Array, exposure: Array, theta: Array) -> Terms: ...

    @abstractmethod
    def tails(self, log_frailty: Array, theta: float) -> tuple[Array, Array]:
        """Return P(log m ≤ y) and P(log m > y) for θ > 0. Each is accurate where it is small."""

    @abstractmethod
    def sample(self, theta: float, size: int, rng: np.random.Generator) -> Array:
        """Draw frailties from the law, for θ > 0."""

    @abstractmethod
    def kendall_tau(self, theta: float) -> float:
        """Return the rank correlation between the times of two similar patients of one hospital, for θ > 0."""

    def value(self, deaths: Array, exposure: Array, theta: Array) -> Array:
        return self.terms(deaths, exposure, theta).value

    def masses(self, theta: float) -> Array:
        """Return the probability of each bin. The outer bins include the tails."""
        middle = len(EDGES) // 2
        if theta == 0:
            below, above = (np.sign(EDGES) + 1) / 2, (1 - np.sign(EDGES)) / 2
        else:
            below, above = self.tails(EDGES, theta)
        below[0] = above[-1] = 0
        return np.maximum(np.concatenate([np.diff(below[: middle + 1]), -np.diff(above[middle:])]), 1e-300)

    def posterior(self, deaths: Array, exposure: Array, theta: float) -> Array:
        """Return the posterior probabilities in one cluster, with shape (hospitals, bins)."""
        log_mass = deaths[:, None] * CENTRES - exposure[:, None] * np.exp(CENTRES) + np.log(self.masses(theta))
        mass = np.exp(log_mass - log_mass.max(axis=1, keepdims=True))
        return mass / mass.sum(axis=1, keepdims=True)

    def log_mean(self, deaths: Array, exposure: Array, theta: Array) -> Array:
        """Return the posterior mean of log m."""
        caseloads = zip(deaths, exposure, theta[:, 0], strict=True)
        return np.array([self.posterior(d, s, t) @ CENTRES * (t > 0) for d, s, t in caseloads])

    def draw(self, deaths: Array, exposure: Array, theta: Array, rng: np.random.Generator) -> Array:
        """Draw one frailty from each caseload's posterior."""
        caseloads = zip(deaths, exposure, theta[:, 0], strict=True)
        return np.exp([CENTRES[draw_categories(self.posterior(d, s, t).T, rng)] * (t > 0) for d, s, t in caseloads])


class NoFrailty(Law):
    """Every frailty is 1, so K = −s."""

    max_theta = 0.0
    trial_thetas = (0.0,)
    n_parameters = 0

    def terms(self, deaths: Array, exposure: Array, theta: Array) -> Terms:
        zero = np.zeros(exposure.shape)
        return Terms(-exposure, zero - 1, zero, zero, zero, zero)

    def tails(self, log_frailty: Array, theta: float) -> tuple[Array, Array]:
        return (log_frailty >= 0) * 1.0, (log_frailty < 0) * 1.0

    def sample(self, theta: float, size: int, rng: np.random.Generator) -> Array:
        return np.ones(size)

    def kendall_tau(self, theta: float) -> float:
        return 0.0

    def log_mean(self, deaths: Array, exposure: Array, theta: Array) -> Array:
        return np.zeros(exposure.shape)

    def draw(self, deaths: Array, exposure: Array, theta: Array, rng: np.random.Generator) -> Array:
        return np.ones(exposure.shape)


class Series:
    """Sums of positive terms, one for each caseload. They differ in length, so their terms lie in one flat array."""

    def __init__(self, lengths: Array) -> None:
        self._starts = np.cumsum(lengths) - lengths
        self.caseload = np.repeat(np.arange(len(lengths)), lengths)
        self.index = np.arange(len(self.caseload)) - self._starts[self.caseload]

    def total(self, terms: Array) -> Array:
        return np.add.reduceat(terms, self._starts)

    def log_total(self, log_terms: Array) -> Array:
        largest = np.maximum.reduceat(log_terms, self._starts)
        return largest + np.log(self.total(np.exp(log_terms - largest[self.caseload])))
