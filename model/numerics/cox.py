"""Cox's model with Breslow's baseline, a shared gamma frailty, and normal priors on its coefficients.

The marginal likelihood is Σ_k d_k log ΔH_k + Σ_i δ_i x_iᵀβ + Σ_j K(d_j, s_j; θ). Newton steps in β alternate with EM
steps in the baseline's jumps ΔH and in θ.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import ModelError
from .arrays import Array, cross_products
from .gamma_frailty import MAX_THETA, gamma_terms
from .newton import Box, Derivatives, maximise

_LEVEL_AND_THETA = Box(np.array([-np.inf, 0.0]), np.array([np.inf, MAX_THETA]), np.array([2.0, 2.0]))
_MAX_STEPS, _MOST_CELLS = 500, 20_000_000


@dataclass(frozen=True)
class CoxFit:
    beta: Array
    theta: float
    frailties: Array
    """Each group's posterior mean."""
    times: Array
    """The distinct times of death."""
    jumps: Array
    """The jumps of the cumulative baseline hazard at those times."""
    loglik: float
    """It leaves out the priors, and is on the scale of the partial likelihood, which it equals when θ = 0."""
    risk: Array
    """Each fitted patient's exp(xᵀβ)."""

    def cumulative(self, design: Array, time: Array | float, entry: Array | None = None) -> Array:
        """Return each patient's cumulative hazard from their entry to a time, at a frailty of 1."""
        steps = _so_far(self.jumps)
        late, early = (
            steps[np.searchsorted(self.times, one, "right")] for one in (time, 0 if entry is None else entry)
        )
        return np.exp(design @ self.beta) * (late - early)

    def mortality(self, design: Array, time: Array | float, entry: Array | None = None) -> Array:
        """Return each patient's probability of death in that span, in a hospital drawn at random."""
        theta = max(self.theta, 1e-12)
        return -np.expm1(-np.log1p(theta * self.cumulative(design, time, entry)) / theta)


class RiskSets:
    """Who is at risk at each time of death."""

    def __init__(self, time: Array, event: Array, group: Array, design: Array, entry: Array | None = None) -> None:
        self.event, self.group, self.design = event, group, np.ascontiguousarray(design)
        self.times, self.deaths_by_time = np.unique(time[event], return_counts=True)
        self.passed = np.searchsorted(self.times, time, side="right")  # the death times that a patient is at risk for
        self.missed = None if entry is None else np.searchsorted(self.times, entry, side="right")
        self.deaths = np.bincount(group[event], minlength=group.max() + 1)

    def sums(self, index: Array, size: int, weights: Array, values: Array) -> Array:
        """Add up the weighted rows of `values`, by `index`."""
        adder: Any = sparse.csc_array((weights, index, np.arange(len(index) + 1)), (size, len(index)))
        summed: Any = adder @ values
        return summed.toarray() if sparse.issparse(summed) else summed

    def at_risk(self, weights: Array, values: Any = None) -> Array:
        """At each time of death, add up the weights of those at risk, or their weighted values."""

        def by(index: Array) -> Array:
            size = len(self.times) + 1
            return np.bincount(index, weights, size) if values is None else self.sums(index, size, weights, values)

        leaving = by(self.passed) if self.missed is None else by(self.passed) - by(self.missed)
        return leaving[:0:-1].cumsum(axis=0)[::-1]

    def lived(self, steps: Array) -> Array:
        """For each patient, add up some steps over the times at which they were at risk."""
        total = _so_far(steps)
        return total[self.passed] if self.missed is None else total[self.passed] - total[self.missed]

    def _lived_by_group(self, weights: Array, steps: Array) -> Array:
        """Add up `lived` in each group, with weights, without making a row for every patient."""
        total = _so_far(steps)

        def until(index: Array) -> Any:
            return sparse.coo_array((weights, (self.group, index)), (len(self.deaths), len(total))) @ total

        return until(self.passed) if self.missed is None else until(self.passed) - until(self.missed)

    def refit(self, beta: Array, theta: float, frailties: Array, free_theta: bool) -> CoxFit:
        """Take two EM steps at this β. Each ends with the best level and θ, which EM alone would reach very slowly."""
        linear = self.design @ beta
        risk, jumps, value = np.exp(linear), self.deaths_by_time, 0.0
        for _ in range(2):
            jumps = self.deaths_by_time / self.at_risk(risk * frailties[self.group])
            exposure = np.bincount(self.group, risk * self.lived(jumps))
            level, theta, value = self._best_level(exposure, theta, free_theta)
            jumps, frailties = jumps * level, (1 + theta * self.deaths) / (1 + theta * exposure * level)
        loglik = self.deaths_by_time @ (np.log(jumps / self.deaths_by_time) + 1) + linear[self.event].sum() + value
        return CoxFit(beta, theta, frailties, self.times, jumps, float(loglik), risk)

    def _best_level(self, exposure: Array, theta: float, free_theta: bool) -> tuple[float, float, float]:
        """Find the best factor on the baseline, the best θ, and ΣK there."""
        total = self.deaths.sum()

        def objective(x: Array) -> Derivatives:
            s = exposure * np.exp(x[0, 0])
            k = gamma_terms(self.deaths[None], s[None], x[:, 1:])
            slope, mixed = k.ds[0] @ s, k.dst[0] @ s
            return Derivatives(
                np.array([total * x[0, 0] + k.value.sum()]),
                np.array([[total + slope, k.dt.sum()]]),
                np.array([[[slope + k.dss[0] @ s**2, mixed], [mixed, k.dtt.sum()]]]),
            )

        best = maximise(objective, np.array([[0.0, theta]]), _LEVEL_AND_THETA, np.array([[True, free_theta]]), 1e-10)
        log_level, theta = best.parameters[0].tolist()
        return np.exp(log_level), theta, best.point.value[0] - total * log_level

    def score(self, fit: CoxFit) -> Array:
        expected = fit.risk * fit.frailties[self.group] * self.lived(fit.jumps)
        return (self.event - expected) @ self.design

    def rough_information(self, fit: CoxFit) -> Array:
        """Return the information of β, less what the unknown frailties take of it."""
        x, risk = self.design, fit.risk
        weights, baseline = risk * fit.frailties[self.group], self.lived(fit.jumps)
        at_risk = self.at_risk(weights)
        means = self.at_risk(weights, x) / at_risk[:, None]
        expected = weights * baseline
        information = cross_products(x, expected) - cross_products(means, fit.jumps * at_risk)

        slopes = self.sums(self.group, len(self.deaths), risk * baseline, x)
        slopes -= self._lived_by_group(risk, means * fit.jumps[:, None])
        variances = fit.theta * fit.frailties**2 / (1 + fit.theta * self.deaths)
        return information - (slopes.T * variances) @ slopes

    def information(self, fit: CoxFit) -> Array:
        """Return the information of β given θ, allowing also for the frailties being linked through the baseline.

        Where that would take too much memory, the groups are so many that the link hardly matters.
        """
        groups = len(self.deaths)
        if not fit.theta or groups * max(groups, len(self.times)) > _MOST_CELLS:
            return self.rough_information(fit)
        x, weights = self.design, fit.risk * fit.frailties[self.group]
        members = sparse.csr_array((np.ones(len(x)), (np.arange(len(x)), self.group)), (len(x), groups))
        at_risk, expected = self.at_risk(weights), weights * self.lived(fit.jumps)
        means, shares = (self.at_risk(weights, values) / at_risk[:, None] for values in (x, members))
        own = cross_products(x, expected) - cross_products(means, self.deaths_by_time)
        mixed = self.sums(self.group, groups, expected, x) - (shares.T * self.deaths_by_time) @ means
        of_frailties = (
            np.diag(members.T @ expected + fit.frailties / fit.theta) - (shares.T * self.deaths_by_time) @ shares
        )
        return own - mixed.T @ np.linalg.solve(of_frailties, mixed)


def _so_far(steps: Array) -> Array:
    """Return the running totals, starting with 0."""
    return np.concatenate([np.zeros((1, *steps.shape[1:])), steps.cumsum(axis=0)])


def stacked(time: Array, entry: Array | None, stratum: Array | None) -> tuple[Array, Array | None]:
    """Put the times and entries on an axis along which the strata follow each other, and so share no risk set."""
    if stratum is None:
        return time, entry
    distinct, ranks = np.unique([time, np.zeros(len(time)) if entry is None else entry], return_inverse=True)
    on_axis = ranks.reshape(2, -1) + stratum * len(distinct) + 1.0
    return on_axis[0], on_axis[1]


def fit_cox(
    sample: RiskSets, precision: Array, *, frailty: bool = True, start: Array | None = None, tolerance: float = 1e-8
) -> CoxFit:
    """Fit the model. `precision` is that of each coefficient's prior, or 0. The design's columns should be centred."""
    frailty = frailty and len(sample.deaths) > 1
    with np.errstate(all="ignore"):
        beta = np.zeros(len(precision)) if start is None else start
        first = sample.refit(beta, 0.05 * frailty, np.ones(len(sample.deaths)), frailty)
    return climb(sample, first, precision, frailty, tolerance)


def climb(
    sample: RiskSets, fit: CoxFit, precision: Array, free_theta: bool, tolerance: float, nearby: Array | None = None
) -> CoxFit:
    """Go from a fit to the maximum.

    The information costs most of a step. That of a `nearby` fit is used in its place while the gains fall fast.
    """

    def objective(fit: CoxFit) -> float:
        return fit.loglik - float(precision @ fit.beta**2) / 2

    last_gain = np.inf
    with np.errstate(all="ignore"):  # a step that overflows is refused
        for _ in range(_MAX_STEPS):
            if not np.isfinite(fit.loglik):
                break
            information = sample.rough_information(fit) if nearby is None else nearby
            step = np.linalg.solve(information + np.diag(precision), sample.score(fit) - precision * fit.beta)
            trial = fit
            for size in (1, 0.5, 0.1, 0.01, 0.001, 0):
                trial = sample.refit(fit.beta + size * step, fit.theta, fit.frailties, free_theta)
                if np.isfinite(trial.loglik) and objective(trial) >= objective(fit) - tolerance:
                    break
            gain, fit = objective(trial) - objective(fit), trial
            if gain < tolerance:
                return fit
            nearby, last_gain = nearby if gain < last_gain / 10 else None, gain
    raise ModelError(
        "The risk model found no maximum. Look for extreme values in the columns of adjust, or list fewer."
    )
