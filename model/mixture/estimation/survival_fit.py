"""Maximising the survival likelihood of a partition: bounds, starting values and aliased regressors."""

from functools import lru_cache, partial

import numpy as np

from ...numerics.arrays import Array, cross_products
from ...numerics.compiled import Flags2, Floats2, Floats3, compiled
from ...numerics.newton import Box, Maximum, maximise
from ..families.baselines import Baseline
from ..families.laws.base import Law
from .likelihood import Evaluation, Likelihood, suit_products

_MAX_COEFFICIENT = 20.0
"""The bound on a scaled regressor's coefficient. Only a regressor that separates the outcomes comes near it."""

_WIDE = 1_000_000
"""In terms times distinct patients. So large a table fixes β well, whatever θ is."""

EXACT = 1e-11
"""The tolerance of a fit that is reported."""


@lru_cache(256)
def box(baseline: Baseline, terms: int, law: Law) -> Box:
    join, limits = baseline.layout.join, np.full(terms, _MAX_COEFFICIENT)
    return Box(
        lower=join(baseline.lower, -limits, [0.0]),
        upper=join(baseline.upper, limits, [law.max_theta]),
        reach=join([np.inf] * len(baseline.names), [4.0] * terms, [max(law.max_theta / 10, 0.5)]),
    )


class SurvivalFit:
    """The M-step's survival half."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        baseline, law, terms = likelihood.baseline, likelihood.law, len(likelihood.patterns)
        self.box, self.layout = box(baseline, terms, law), baseline.layout
        self.free = np.ones((likelihood.clusters, len(self.box.lower)), dtype=bool)
        self.layout.theta(self.free)[:] = law.n_parameters
        if terms:
            kept = np.ones((likelihood.clusters, terms), dtype=bool) if likelihood.kept is None else likelihood.kept
            self.layout.regression(self.free)[:] = _varying(likelihood.patterns, likelihood.patients_by_pattern, kept)

    def climb(self, start: Array, tolerance: float, hold: int | list[int] | None = None) -> Maximum[Evaluation]:
        """Run Newton's method from `start`, leaving the parameters at the indices `hold` where they are."""
        free = self.free
        if hold is not None:
            free = free.copy()
            free[:, hold] = False
        return maximise(self.likelihood, start * self.free, self.box, free, tolerance)

    def fit(self, warm: Array | None, tolerance: float, thorough: bool = False) -> Maximum[Evaluation]:
        """Find each cluster's best maximum, from the warm start if that converges, and otherwise from the data.

        `thorough` adds the law's further starting values of θ to a warm start that came from the first.
        """
        found = [] if warm is None else [self.climb(warm, tolerance)]
        if found and found[0].converged.all() and not thorough:
            return found[0]
        thetas = self.likelihood.law.trial_thetas
        for theta in thetas[1:] if thorough else thetas[:1]:
            for start in self._cold_starts(theta, tolerance):
                if found and found[0].converged.all() and self.likelihood.patterns.size > _WIDE:
                    start = self._with_beta_of(found[0].parameters, start, tolerance)
                found.append(self.climb(start, tolerance))
        if len(found) == 1:
            return found[0]
        values = np.array([np.where(one.converged, one.point.value, -np.inf) for one in found])
        # The first of near-equal maxima is kept, so that rounding does not choose between them.
        best = (values >= values.max(axis=0) - 1e-7).argmax(axis=0)
        return self.climb(np.array([found[index].parameters[g] for g, index in enumerate(best)]), tolerance)

    def _with_beta_of(self, known: Array, start: Array, tolerance: float) -> Array:
        """Climb from a start with β held at a known maximum's. Such steps need no curvature in β, and so are cheap."""
        start, free = start.copy(), self.free.copy()
        self.layout.regression(start)[:], self.layout.regression(free)[:] = self.layout.regression(known), False
        return maximise(partial(self.likelihood, in_beta=False), start, self.box, free, tolerance).parameters

    def _cold_starts(self, theta: float, tolerance: float) -> list[Array]:
        likelihood = self.likelihood
        baseline, (time, entry, _) = likelihood.baseline, likelihood.spans
        x = np.log(time) - likelihood.log_time_scale
        lived = np.exp(x) if entry is None else np.exp(x) * (1 - entry / time)
        start = np.zeros(self.free.shape)
        self.layout.theta(start)[:] = theta
        for g, patients in enumerate(likelihood.patients_by_time):
            mean = np.average(x, weights=patients)
            spread = max(np.sqrt(np.average((x - mean) ** 2, weights=patients)), 0.1)
            log_rate = np.log(likelihood.deaths[g].sum() / (patients @ lived))
            self.layout.baseline(start)[g] = baseline.start(log_rate, mean, spread)
        shaped = []
        for shape in baseline.trial_shapes:
            start[:, baseline.shape_indices] = shape
            shaped.append(self.climb(start, tolerance, hold=baseline.shape_indices).parameters)
        return shaped or [start]


def _varying(patterns: Array, patients: Array, kept: Array) -> Array:
    """Tell which of the kept regressors, in each cluster, are neither constant nor a combination of earlier ones."""
    if not suit_products(patterns):
        return independent(_products_about_first(patterns, patients), kept)
    products = [cross_products(patterns.T, 1.0 * own, about=patterns[:, own.argmax()]) for own in patients > 0]
    return independent(np.array(products), kept)


@compiled
def _products_about_first(patterns: Floats2, patients: Floats2) -> Array:
    """Return the upper triangle of the cross products of each cluster's patterns, about its first."""
    terms = len(patterns)
    products = np.zeros((len(patients), terms, terms))
    for g in range(len(patients)):
        first = -1
        for u in range(patterns.shape[1]):
            if patients[g, u] > 0:
                first = u if first < 0 else first
                for a in range(terms):
                    shifted = patterns[a, u] - patterns[a, first]
                    for b in range(a, terms):
                        products[g, a, b] += shifted * (patterns[b, u] - patterns[b, first])
    return products


@compiled
def independent(products: Floats3, kept: Flags2) -> Array:
    """Tell which kept terms are no mix of earlier ones, from the upper triangle of each cluster's cross products."""
    clusters, terms = kept.shape
    varying, rest = np.zeros((clusters, terms), np.bool_), products.copy()
    for g in range(clusters):
        for a in range(terms):
            varying[g, a] = kept[g, a] and rest[g, a, a] >= 1e-10 * max(products[g, a, a], 1.0)
            for b in range(a + 1, terms if varying[g, a] else 0):
                for c in range(b, terms):
                    rest[g, b, c] -= rest[g, a, b] * rest[g, a, c] / rest[g, a, a]
    return varying
