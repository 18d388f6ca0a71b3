"""The survival part of the objective for given members, with analytic derivatives, for all clusters at once.

The working parameters follow `ParameterLayout`, with k for the baseline and β for the scaled regressors.
"""

from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array, cross_products
from ...numerics.compiled import Floats1, Floats2, Floats3, Ints1, Ints2, compiled
from ...numerics.gamma_frailty import Terms
from ..families.baselines import Baseline, Curves
from ..families.laws.base import Law
from .fit_data import Bundles, FitData
from .members import NO_CLUSTER, Members, are_shares


def suit_products(patterns: Array) -> bool:
    """Tell whether the patterns are so many, or so long, that a matrix product is faster than a loop."""
    return len(patterns) > 6 or patterns.size > 4000


class Evaluation(NamedTuple):
    value: Array
    gradient: Array
    hessian: Array
    exposure: Array
    """s for each cluster and hospital."""
    terms: Terms
    curves: Curves


class Likelihood:
    """ℓ_g = Σ_i δ_i (log h0(t_i) + x_iᵀβ_g) + Σ_j K(d_jg, s_jg; θ_g). Its cost depends on bundles, not on patients.

    Under EM, each patient counts in each cluster with their share, both in the first sum and in d and s.
    """

    def __init__(
        self, data: FitData, members: Members, clusters: int, baseline: Baseline, law: Law, kept: Array | None = None
    ) -> None:
        """`kept` marks the terms that each cluster has, (clusters, terms), where a penalty left some out."""
        bundles = data.bundles
        self.baseline, self.law, self.clusters, self.kept = baseline, law, clusters, kept
        self.spans, self.log_time_scale, self.patterns = bundles.spans, data.log_time_scale, data.patterns(baseline)
        self._filled, self._sizes, self.patients_by_time, self.deaths_by_time, deaths, *by_pattern = _tabulate(
            _by_bundle(members, clusters, bundles),
            bundles.group,
            bundles.time,
            bundles.event,
            bundles.pattern,
            data.n_groups,
            len(bundles.spans.time),
            bundles.patterns.shape[1],
        )
        self.deaths = deaths if are_shares(members) else deaths.astype(np.int64)
        self.patients_by_pattern, self.deaths_by_pattern = by_pattern
        self._design_of_deaths = self.deaths_by_pattern @ self.patterns.T

    def death_times(self) -> Array:
        """Count the distinct times of death, (clusters, strata). Under EM, half a death counts as half a time."""
        time, entry, stratum = self.spans
        if entry is None and stratum is None:
            return np.minimum(self.deaths_by_time, 1).sum(axis=1, keepdims=True)
        distinct = np.unique(time, return_inverse=True)[1]
        strata = [np.True_] if stratum is None else [stratum == number for number in range(stratum.max() + 1)]
        return np.array(
            [[np.minimum(np.bincount(distinct, own * one), 1).sum() for one in strata] for own in self.deaths_by_time]
        )

    def __call__(self, parameters: Array, in_beta: bool = True) -> Evaluation:
        """Evaluate ℓ. Without `in_beta`, the Hessian's rows and columns for β may be wrong."""
        layout = self.baseline.layout
        beta = layout.regression(parameters)
        curves = self.spans.curves(self.baseline, layout.baseline(parameters), self.log_time_scale)
        risk = np.exp(beta @ self.patterns)
        with_gradient = curves.cumulative[: 1 + layout.n_baseline]
        sums = _exposure(self._filled, self._sizes, self.patterns, risk, with_gradient, self.deaths.shape[1])
        exposure = sums[..., 0]
        terms = self.law.terms(self.deaths, exposure, layout.theta(parameters))
        by_products, of_deaths = suit_products(self.patterns), (self._design_of_deaths, self.deaths_by_time)
        value, gradient, hessian, pulls = _derivatives(
            by_products, self._filled, self._sizes, self.patterns, risk, beta, *of_deaths, *curves, sums, *terms
        )
        if by_products and in_beta:
            self._add_by_products(hessian, pulls)
        return Evaluation(value, gradient, hessian, exposure, terms, curves)

    def _add_by_products(self, hessian: Array, pulls: Array) -> None:
        """Add the Hessian's sums over patterns, which `_derivatives` was told to leave out."""
        k = self.baseline.layout.n_baseline
        for own, pull in zip(hessian, pulls, strict=True):
            mixed = pull[1:] @ self.patterns.T
            own[:k, k:-1] += mixed
            own[k:-1, :k] += mixed.T
            # K falls with s, so no pull is positive.
            own[k:-1, k:-1] -= cross_products(self.patterns.T, np.abs(pull[0]))


def _by_bundle(members: Members, clusters: int, bundles: Bundles) -> Array:
    """Count each cluster's patients in each bundle."""
    size = len(bundles.group)
    if are_shares(members):
        return np.array([np.bincount(bundles.of_patient, shares, size) for shares in members])
    cells = (members.astype(np.int64, copy=False) - NO_CLUSTER) * size + bundles.of_patient
    return np.bincount(cells, minlength=(clusters + 1) * size)[size:].reshape(clusters, size).astype(float)


@compiled
def _tabulate(
    counts: Floats2, group: Ints1, time: Ints1, event: Ints1, pattern: Ints1, groups: int, times: int, patterns: int
) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
    """Return (cluster, hospital, time, pattern) and the size of each filled bundle, and then each cluster's margins."""
    clusters, rows = len(counts), np.count_nonzero(counts)
    filled, sizes, row = np.empty((rows, 4), np.int64), np.empty(rows), 0
    patients_by_time, deaths_by_time = np.zeros((clusters, times)), np.zeros((clusters, times))
    patients_by_pattern, deaths_by_pattern = np.zeros((clusters, patterns)), np.zeros((clusters, patterns))
    deaths = np.zeros((clusters, groups))
    for g in range(clusters):
        for c in range(len(group)):
            n = counts[g, c]
            if n != 0:
                j, t, u, died = group[c], time[c], pattern[c], n * event[c]
                filled[row, 0], filled[row, 1], filled[row, 2], filled[row, 3], sizes[row] = g, j, t, u, n
                row += 1
                patients_by_time[g, t] += n
                patients_by_pattern[g, u] += n
                deaths_by_time[g, t] += died
                deaths_by_pattern[g, u] += died
                deaths[g, j] += died
    return filled, sizes, patients_by_time, deaths_by_time, deaths, patients_by_pattern, deaths_by_pattern


@compiled
def _exposure(
    filled: Ints2, sizes: Floats1, patterns: Floats2, risk: Floats2, cumulative: Floats3, groups: int
) -> Array:
    """Return s = Σ H0(t) exp(xᵀβ), then its gradient: (clusters, hospitals, 1 + k + terms)."""
    sums = np.zeros((len(risk), groups, len(cumulative) + len(patterns)))
    for r in range(len(filled)):
        g, j, t, u = filled[r, 0], filled[r, 1], filled[r, 2], filled[r, 3]
        weight = sizes[r] * risk[g, u]
        for a in range(len(cumulative)):
            sums[g, j, a] += weight * cumulative[a, g, t]
        share = weight * cumulative[0, g, t]
        for b in range(len(patterns)):
            sums[g, j, len(cumulative) + b] += share * patterns[b, u]
    return sums


@compiled
def _derivatives(
    by_products: bool,
    filled: Ints2,
    sizes: Floats1,
    patterns: Floats2,
    risk: Floats2,
    beta: Floats2,
    design_of_deaths: Floats2,
    deaths_by_time: Floats2,
    cumulative: Floats3,
    log_hazard: Floats3,
    sums: Floats3,
    big_k: Floats2,
    ds: Floats2,
    dss: Floats2,
    dt: Floats2,
    dtt: Floats2,
    dst: Floats2,
) -> tuple[Array, Array, Array, Array]:
    """Return each cluster's ℓ, gradient and Hessian, by the chain rule through s."""
    clusters, groups, size = sums.shape
    p, k = size - 1, size - 1 - len(patterns)
    value, gradient, hessian = np.zeros(clusters), np.zeros((clusters, size)), np.zeros((clusters, size, size))

    # K's slope times the second derivatives of s: summed by time for the baseline's, and by pattern for those in β.
    pull_by_time = np.zeros((clusters, deaths_by_time.shape[1]))
    pull_by_pattern = np.zeros((clusters, 1 + k, patterns.shape[1]))
    for r in range(len(filled)):
        g, t, u = filled[r, 0], filled[r, 2], filled[r, 3]
        pull = ds[g, filled[r, 1]] * sizes[r] * risk[g, u]
        pull_by_time[g, t] += pull
        for a in range(1 + k):
            pull_by_pattern[g, a, u] += pull * cumulative[a, g, t]

    for g in range(clusters):
        for t in range(deaths_by_time.shape[1]):
            died = deaths_by_time[g, t]
            value[g] += died * log_hazard[0, g, t]
            for b in range(k):
                gradient[g, b] += died * log_hazard[1 + b, g, t]
                for a in range(b + 1):
                    ab = 1 + k + a * k + b
                    hessian[g, a, b] += died * log_hazard[ab, g, t] + pull_by_time[g, t] * cumulative[ab, g, t]
        for b in range(len(patterns)):
            value[g] += beta[g, b] * design_of_deaths[g, b]
            gradient[g, k + b] += design_of_deaths[g, b]
            for a in range(0 if by_products else k + b + 1):
                total = 0.0
                for u in range(patterns.shape[1]):
                    left = pull_by_pattern[g, 1 + a, u] if a < k else pull_by_pattern[g, 0, u] * patterns[a - k, u]
                    total += left * patterns[b, u]
                hessian[g, a, k + b] += total
        for j in range(groups):
            value[g] += big_k[g, j]
            gradient[g, p] += dt[g, j]
            hessian[g, p, p] += dtt[g, j]
            for b in range(p):
                slope = sums[g, j, 1 + b]
                gradient[g, b] += ds[g, j] * slope
                hessian[g, b, p] += dst[g, j] * slope
                for a in range(b + 1):
                    hessian[g, a, b] += dss[g, j] * slope * sums[g, j, 1 + a]
        for b in range(size):
            for a in range(b):
                hessian[g, b, a] = hessian[g, a, b]
    return value, gradient, hessian, pull_by_pattern
