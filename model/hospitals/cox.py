"""Cox's model with Breslow's baseline, a shared gamma frailty, and normal priors on its coefficients.

The marginal likelihood is Σ_k d_k log ΔH_k + Σ_i δ_i x_iᵀβ + Σ_j K(d_j, s_j; θ). Newton steps in β alternate with EM
steps in the baseline's jumps ΔH and in θ.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..errors import ModelError
from ..families.laws import LAWS
from ..numerics.arrays import Array
from ..numerics.newton import Box, maximise

_GAMMA = LAWS["gamma"]
_LEVEL_AND_THETA = Box(np.array([-np.inf, 0.0]), np.array([np.inf, _GAMMA.max_theta]), np.array([2.0, 2.0]))
_MAX_STEPS = 500


@dataclass(frozen=True)
class CoxFit:
    beta: Array
    theta: float
    frailties: Array
    """Posterior means."""
    times: Array
    """The distinct times of death."""
    jumps: Array
    """Of the cumulative baseline hazard, at those times."""
    loglik: float
    """Without the priors, and on the scale of the partial likelihood, which it equals when θ = 0."""

    def cumulative(self, design: Array, time: Array | float) -> Array:
        """Each patient's cumulative hazard by a time, at a frailty of 1."""
        baseline = np.concatenate([[0], self.jumps.cumsum()])
        return np.exp(design @ self.beta) * baseline[np.searchsorted(self.times, time, side="right")]

    def mortality(self, design: Array, time: float) -> Array:
        """Each patient's probability of death by a time, in a hospital drawn at random."""
        theta = max(self.theta, 1e-12)
        return -np.expm1(-np.log1p(theta * self.cumulative(design, time)) / theta)


class _Point(NamedTuple):
    value: Array
    gradient: Array
    hessian: Array


class _Sample:
    def __init__(self, time: Array, event: Array, group: Array, design: Array) -> None:
        self.event, self.group, self.design = event, group, design
        self.times, self.deaths_by_time = np.unique(time[event], return_counts=True)
        self.passed = np.searchsorted(self.times, time, side="right")  # the death times that a patient is at risk for
        self.deaths = np.bincount(group[event], minlength=group.max() + 1)

    def sums(self, index: Array, size: int, weights: Array, values: Array) -> Array:
        """Weighted sums of the rows of `values`, by `index`."""
        adder: Any = sparse.csc_array((weights, index, np.arange(len(index) + 1)), (size, len(index)))
        return adder @ values

    def refit(self, beta: Array, theta: float, frailties: Array, free_theta: bool) -> CoxFit:
        """Two EM steps at this β. Each ends with the best level and θ, which EM alone would near very slowly."""
        linear = self.design @ beta
        risk, jumps, value = np.exp(linear), self.deaths_by_time, 0.0
        for _ in range(2):
            jumps = self.deaths_by_time / _at_risk(np.bincount(self.passed, risk * frailties[self.group]))
            exposure = np.bincount(self.group, risk * _so_far(jumps)[self.passed])
            level, theta, value = self._best_level(exposure, theta, free_theta)
            jumps, frailties = jumps * level, (1 + theta * self.deaths) / (1 + theta * exposure * level)
        loglik = self.deaths_by_time @ (np.log(jumps / self.deaths_by_time) + 1) + linear[self.event].sum() + value
        return CoxFit(beta, theta, frailties, self.times, jumps, float(loglik))

    def _best_level(self, exposure: Array, theta: float, free_theta: bool) -> tuple[float, float, float]:
        """The best factor on the baseline, the best θ, and ΣK there."""
        total = self.deaths.sum()

        def objective(x: Array) -> _Point:
            s = exposure * np.exp(x[0, 0])
            k = _GAMMA.terms(self.deaths[None], s[None], x[:, 1:])
            slope, mixed = k.ds[0] @ s, k.dst[0] @ s
            return _Point(
                np.array([total * x[0, 0] + k.value.sum()]),
                np.array([[total + slope, k.dt.sum()]]),
                np.array([[[slope + k.dss[0] @ s**2, mixed], [mixed, k.dtt.sum()]]]),
            )

        best = maximise(objective, np.array([[0.0, theta]]), _LEVEL_AND_THETA, np.array([[True, free_theta]]), 1e-10)
        log_level, theta = best.parameters[0].tolist()
        return np.exp(log_level), theta, best.point.value[0] - total * log_level

    def derivatives(self, fit: CoxFit) -> tuple[Array, Array]:
        """The score in β, and its information, less what the unknown frailties take of that."""
        x, risk = self.design, np.exp(self.design @ fit.beta)
        weights, baseline = risk * fit.frailties[self.group], _so_far(fit.jumps)[self.passed]
        at_risk = _at_risk(np.bincount(self.passed, weights))
        means = _at_risk(self.sums(self.passed, len(self.times) + 1, weights, x)) / at_risk[:, None]
        expected = weights * baseline
        information = (x.T * expected) @ x - (means.T * (fit.jumps * at_risk)) @ means

        departures = x * baseline[:, None] - _so_far(means * fit.jumps[:, None])[self.passed]
        slopes = self.sums(self.group, len(self.deaths), risk, departures)
        variances = fit.theta * fit.frailties**2 / (1 + fit.theta * self.deaths)
        return (self.event - expected) @ x, information - (slopes.T * variances) @ slopes


def _at_risk(by_passed: Array) -> Array:
    """Sums over the patients at risk at each death time, from sums by the number of death times passed."""
    return by_passed[:0:-1].cumsum(axis=0)[::-1]


def _so_far(steps: Array) -> Array:
    """Running totals, starting with none."""
    return np.concatenate([np.zeros((1, *steps.shape[1:])), steps.cumsum(axis=0)])


def fit_cox(
    time: Array,
    event: Array,
    group: Array,
    design: Array,
    precision: Array,
    *,
    frailty: bool = True,
    start: Array | None = None,
    tolerance: float = 1e-8,
) -> CoxFit:
    """`precision` is that of each coefficient's prior, and 0 for none. The design's columns should be centred."""
    sample = _Sample(time, event, group, design)
    frailty = frailty and len(sample.deaths) > 1

    def objective(fit: CoxFit) -> float:
        return fit.loglik - float(precision @ fit.beta**2) / 2

    with np.errstate(all="ignore"):  # a step that overflows is refused
        beta = np.zeros(design.shape[1]) if start is None else start
        fit = sample.refit(beta, 0.05 * frailty, np.ones(len(sample.deaths)), frailty)
        for _ in range(_MAX_STEPS):
            if not np.isfinite(fit.loglik):
                break
            score, information = sample.derivatives(fit)
            step = np.linalg.solve(information + np.diag(precision), score - precision * fit.beta)
            trial = fit
            for size in (1, 0.5, 0.1, 0.01, 0.001, 0):
                trial = sample.refit(fit.beta + size * step, fit.theta, fit.frailties, frailty)
                if np.isfinite(trial.loglik) and objective(trial) >= objective(fit) - tolerance:
                    break
            gain, fit = objective(trial) - objective(fit), trial
            if gain < tolerance:
                return fit
    raise ModelError("The risk model found no maximum. Look for wild values in the columns of adjust, or name fewer.")
