"""From a solution to a mixture in the user's units, with standard errors."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from ....common.outcome_words import OutcomeWords
from ...numerics.arrays import Array, jacobian
from ..estimation.engine import Solution
from ..estimation.fit_data import FitData
from ..estimation.survival_fit import EXACT, SurvivalFit
from ..families.blocks.base import Estimate, Parameters, proportion, wald
from ..families.spans import SPLINE
from ..fitted import Mixture
from .label_uncertainty import Redraw
from .share_uncertainty import covariances

# A larger standard error means that a parameter is undetermined. On the working scale, real effects are of order 1.
_UNDETERMINED = 100.0
_TIED = 4.0
ALIASED = "not estimable: constant, or a copy of other regressors"


def separates(values: Array, of_the_dead: Array) -> Array:
    """Tell which columns have all the events at their lowest value, or all at their highest."""
    return (of_the_dead.max(axis=0) == values.min(axis=0)) | (of_the_dead.min(axis=0) == values.max(axis=0))


def undetermined_note(separating: bool, words: OutcomeWords) -> str:
    if separating:
        return f"not estimable: it separates {words.events} from {words.others}"
    remedy = f"centre any column far from 0, and merge levels without {words.events}"
    return f"not estimable: it is nearly a mix of other terms; {remedy}"


def by_mortality(data: FitData, solution: Solution) -> Solution:
    """Renumber the clusters by falling share of deaths, and among equals by falling death rate."""
    deaths, time = np.bincount(solution.labels, data.event), np.bincount(solution.labels, data.outcome.time)
    order = np.lexsort([-deaths / time, -deaths / np.bincount(solution.labels)])
    labels = np.argsort(order)[solution.labels].astype(np.int8)
    by_cluster = {name: getattr(solution, name) for name in ("sums", "survival", "kept", "shares")}
    return replace(solution, labels=labels, **{name: one[order] for name, one in by_cluster.items() if one is not None})


class Fitted(Protocol):
    """A model with standard errors, from which the tables are made."""

    data: FitData
    redraws: Sequence[Redraw]
    given_labels: Array

    @cached_property
    def mixture(self) -> Mixture: ...
    def estimates(self) -> Iterator[tuple[int, str, Estimate]]: ...


def profile_estimates(
    data: FitData, blocks: dict[str, Parameters], g: int, size: float, inflation: float = 1.0
) -> list[tuple[str, Estimate]]:
    """List a cluster's weight and the estimates of its blocks, each with its block's name.

    Their variances are those of a known cluster of this size, times `inflation`.
    """
    weight = proportion("weight", size / len(data), len(data) / inflation)
    rows = [("weight", weight if size < len(data) else Estimate("weight", 1.0, 0.0, 1.0, 1.0))]
    for name, block in data.blocks.members.items():
        parameters = {key: values[g] for key, values in blocks[name].items()}
        rows += [(name, estimate) for estimate in block.estimates(parameters, size / inflation)]
    return rows


def _block_estimates(data: FitData, sums: Array) -> Array:
    """Return the estimates of each cluster's blocks, without its weight."""
    blocks = data.blocks.fit(sums)
    by_cluster = [profile_estimates(data, blocks, g, size)[1:] for g, size in enumerate(sums[:, 0])]
    return np.array([[found.estimate for _, found in rows] for rows in by_cluster])


class Inference:
    """Standard errors for a solution. Without `redraws`, they take the clusters' members as known.

    With them, CEM and SEM add the mean squared change over the redraws, and EM uses Louis's observed information.
    """

    def __init__(self, data: FitData, solution: Solution, redraws: Sequence[Redraw] | None = None) -> None:
        self.data, self.solution, self.redraws = data, solution, redraws or ()
        self.likelihood = solution.likelihood(data)
        self.baseline, self.law = self.likelihood.baseline, self.likelihood.law
        self.layout = self.baseline.layout
        self.fit = SurvivalFit(self.likelihood)
        self.left_out = np.zeros(self.fit.free.shape, dtype=bool)
        if solution.kept is not None:
            self.layout.regression(self.left_out)[:] = ~solution.kept
        # An SEM estimate is a mean, so the information is taken at the maximum beside it.
        peak = self.fit.fit(solution.survival, EXACT)
        x = peak.parameters
        self.on_bound = self.fit.free & ((x <= self.fit.box.lower) | (x >= self.fit.box.upper))
        covariance = _inverse(-peak.point.hessian, self.fit.free & ~self.on_bound)
        self.undetermined = covariance.diagonal(axis1=1, axis2=2) > _UNDETERMINED**2
        self.separating, at_limit = np.zeros((2, *x.shape), dtype=bool)
        self.layout.regression(self.separating)[:] = self._separating()
        self.layout.regression(at_limit)[:] = self.layout.regression(self.on_bound)
        # A parameter that moves with a coefficient at its limit only seems precise because that one is held.
        unheld = _inverse(-peak.point.hessian, (self.fit.free & ~self.on_bound) | at_limit)
        tied = unheld.diagonal(axis1=1, axis2=2) > _TIED * covariance.diagonal(axis1=1, axis2=2)
        self.undetermined |= self.separating | at_limit | (tied & ~self.on_bound)
        self.unanchored = self._without_reference() & ~self.left_out
        self.undetermined = (self.undetermined | self.unanchored) & self.fit.free
        known = self.fit.free & ~self.on_bound & ~self.undetermined
        self._of_shares = None
        if redraws is not None and solution.shares is not None:
            given = covariance * known[:, None, :] * known[:, :, None]
            self._of_shares = covariances(data, solution, given, partial(_block_estimates, data))
            between = self._of_shares.survival - given
        else:
            changes = np.array([redraw.survival - x for redraw in self.redraws] or [0 * x])
            between = np.einsum("rgi,rgk->gik", changes, changes) / len(changes)
        named = partial(data.in_users_units, self.baseline)
        slopes = np.array([jacobian(named, row) for row in solution.survival]) * known[:, None, :]
        self.given_labels, self._between = (slopes @ part @ slopes.transpose(0, 2, 1) for part in (covariance, between))

    def _separating(self) -> Array:
        rows, likelihood = self.likelihood.patterns.T, self.likelihood
        clusters = zip(likelihood.patients_by_pattern, likelihood.deaths_by_pattern, strict=True)
        return np.array([separates(rows[patients > 0], rows[deaths > 0]) for patients, deaths in clusters])

    def _without_reference(self) -> Array:
        """Mark the terms of each text regressor whose first level has no event in the cluster to compare with."""
        result, start = np.zeros(self.fit.free.shape, dtype=bool), 0
        if self.data.schema.formula:
            return result
        for levels in self.data.schema.regressors.values():
            end = start + (1 if levels is None else len(levels) - 1)
            if levels is not None and len(levels) > 2:
                at_first = self.likelihood.deaths_by_pattern @ ~self.likelihood.patterns[start:end].any(axis=0)
                self.layout.regression(result)[at_first == 0, start:end] = True
            start = end
        return result

    @cached_property
    def mixture(self) -> Mixture:
        data, solution = self.data, self.solution
        caseloads = solution.labels.astype(np.int64) * data.n_groups + data.group
        with np.errstate(all="ignore"):
            exposure = self.likelihood(solution.survival).exposure
        return Mixture(
            data.schema,
            solution.candidate.baseline,
            solution.candidate.frailty,
            weights=solution.sums[:, 0] / len(data),
            blocks=data.blocks.fit(solution.sums),
            survival=np.array([data.in_users_units(self.baseline, row) for row in solution.survival]),
            covariance=self.given_labels + self._between,
            patients=np.bincount(caseloads, minlength=exposure.size).reshape(exposure.shape),
            deaths=self.likelihood.deaths,
            exposure=exposure,
            origin=data.origin(self.baseline),
            knots=data.knots if solution.candidate.baseline == SPLINE else (),
        )

    def estimates(self) -> Iterator[tuple[int, str, Estimate]]:
        """Yield each parameter's cluster (counted from 0), its block, and its estimate with a Wald interval."""
        names = [("baseline", name) for name in self.baseline.names]
        names += [("regression", term) for term in self.data.schema.terms]
        if self.law.n_parameters:
            names.append(("frailty", "theta"))
        for g in range(self.solution.candidate.clusters):
            yield from ((g, block, estimate) for block, estimate in self._profile_estimates(g))
            for index, (block, name) in enumerate(names):
                yield g, block, self._survival_estimate(g, index, block, name)

    def _profile_estimates(self, g: int) -> Iterator[tuple[str, Estimate]]:
        """Yield the cluster's weight and block estimates. Under EM, their intervals are widened for the shares."""
        estimates = partial(profile_estimates, self.data, self.mixture.blocks, g, self.solution.sums[g, 0])
        for index, (block, given) in enumerate(estimates()):
            if self._of_shares is None or not given.se:
                yield block, given
                continue
            variances, limits = (
                [self._of_shares.weights[g], *self._of_shares.profile[g]],
                self._of_shares.mean_limits[g],
            )
            _, wider = estimates(max(variances[index] / given.se**2, 1))[index]
            if 1 <= index <= len(limits):
                # Those limits are only approximate, so they may widen Wald's interval but not narrow it.
                lower, upper = limits[index - 1]
                wider = wider._replace(lower=min(lower, wider.lower), upper=max(upper, wider.upper))
            yield block, wider._replace(se_given_labels=given.se)

    def values(self) -> Array:
        """Return the estimates with a row for each cluster, in the order of the parameter table."""
        return np.array([found.estimate for _, _, found in self.estimates()]).reshape(len(self.solution.sums), -1)

    def _survival_estimate(self, g: int, index: int, block: str, name: str) -> Estimate:
        value, words = self.mixture.survival[g, index], self.data.outcome.words
        if self.left_out[g, index]:
            return Estimate(name, 0.0, note="left out by the lasso")
        if self.unanchored[g, index]:
            return Estimate(name, np.nan, note=f"not estimable: the first level has no {words.events} to compare with")
        if not self.fit.free[g, index]:
            return Estimate(name, np.nan, note=ALIASED)
        if self.undetermined[g, index] and block == "regression":
            return Estimate(name, np.nan, note=undetermined_note(self.separating[g, index], words))
        if self.undetermined[g, index] or self.on_bound[g, index]:
            return Estimate(name, value, note="on the boundary" if self.on_bound[g, index] else "barely determined")
        se = np.sqrt(self.mixture.covariance[g, index, index])
        return wald(name, value, se, log=block == "baseline" and self.baseline.positive[index])


def _inverse(information: Array, free: Array) -> Array:
    """Invert over the free parameters. A flat or wrongly curved direction gets a huge variance, not an error."""
    scale = free / np.sqrt(np.maximum(np.abs(information.diagonal(axis1=1, axis2=2)), 1e-30))
    outer = scale[:, :, None] * scale[:, None, :]
    values, vectors = np.linalg.eigh(information * outer + np.eye(free.shape[1]) * ~free[:, None, :])
    return (vectors / np.maximum(values, 1e-15)[:, None, :]) @ vectors.transpose(0, 2, 1) * outer
