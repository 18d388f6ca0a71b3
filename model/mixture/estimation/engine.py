"""The M-step, the E-step and classification EM, for one baseline and one frailty law."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...errors import Inadmissible
from ...numerics.arrays import Array
from ...numerics.small_matrices import inverted
from ..families.laws import LAWS
from ..families.scores import Outcomes
from ..settings import ModelSettings
from .fit_data import FitData
from .likelihood import Evaluation, Likelihood
from .survival_fit import EXACT, SurvivalFit

_ROUNDING = 1e-7
"""A smaller fall in the objective is rounding error."""


class Ending(NamedTuple):
    """Why a run stopped. The text is for the tables."""

    text: str
    converged: bool = False
    fell: bool = False
    """Whether its last step lowered the objective, and was undone."""


CONVERGED = Ending("converged", converged=True)
FELL = Ending("stopped before a step that lowers the objective", fell=True)


class Candidate(NamedTuple):
    """One model of the grid."""

    clusters: int
    baseline: str
    frailty: str

    def alone(self, settings: ModelSettings, **changes: object) -> ModelSettings:
        """Return the settings with a grid that holds only this model, and with any other changes."""
        grid = {name: (value,) for name, value in self._asdict().items()}
        return settings.model_copy(update=grid | changes)


class Leg(NamedTuple):
    """One run on the way to a solution."""

    candidate: Candidate
    kind: str
    """The kind of start that it had."""
    trace: list[float]


@dataclass(frozen=True)
class Solution:
    """Where a run ended. It is small, to pass quickly between processes. Its objectives are in scaled time."""

    candidate: Candidate
    labels: Array
    sums: Array
    """Each cluster's sums of the covariate statistics; the first is its size."""
    survival: Array
    loglik: float
    trace: list[float]
    ending: Ending
    path: tuple[Leg, ...] = ()
    """The runs that led here, each starting from where the one before ended. The last is this one."""
    kept: Array | None = None
    """The terms of each cluster, where a penalty left some out."""

    def likelihood(self, data: FitData, labels: Array | None = None) -> Likelihood:
        """Return the survival likelihood under this model, for its own partition or for the given labels."""
        clusters, baseline, frailty = self.candidate
        labels = self.labels if labels is None else labels
        return Likelihood(data, labels.astype(np.int64), clusters, data.baseline(baseline), LAWS[frailty], self.kept)


class State(NamedTuple):
    """A partition with parameters, and all that the next E-step needs."""

    labels: Array
    sums: Array
    coefficients: Array
    survival: Array
    deaths: Array
    evaluation: Evaluation
    loglik: float


class Engine:
    def __init__(self, data: FitData, candidate: Candidate, settings: ModelSettings, kept: Array | None = None) -> None:
        self.data, self.candidate, self.settings, self.kept = data, candidate, settings, kept
        self.baseline, self.law = data.baseline(candidate.baseline), LAWS[candidate.frailty]

    def likelihood(self, labels: Array) -> Likelihood:
        """Return the survival likelihood of a partition. Raise `Inadmissible` if a cluster is too small."""
        likelihood = Likelihood(self.data, labels, self.candidate.clusters, self.baseline, self.law, self.kept)
        if self.candidate.clusters == 1:
            return likelihood
        settings, words = self.settings, self.data.outcome.words
        times = f"distinct {words.event} times" + (" in a stratum" if self.data.schema.strata else "")
        guards = (
            (likelihood.patients_by_time.sum(axis=1), settings.min_cluster_patients, "patients"),
            (likelihood.deaths.sum(axis=1), settings.min_cluster_deaths, words.events),
            (likelihood.death_times().ravel(), settings.min_cluster_death_times, times),
        )
        for counts, least, name in guards:
            if min(counts.tolist()) < least:
                raise Inadmissible(f"a cluster has fewer than {least} {name}")
        return likelihood

    def _check_spread(self, covariance: Array) -> None:
        """Reject a cluster that is narrower than the data's rounding, in a column or in a combination of columns."""
        try:
            excess = inverted(covariance)[0].diagonal(axis1=1, axis2=2) * self._least_variance
        except np.linalg.LinAlgError:
            excess = np.where(covariance.diagonal(axis1=1, axis2=2) < self._least_variance, np.inf, 2.0)
        # Rounding can make a singular matrix's inverse huge of either sign.
        if np.abs(excess).max() > 1:
            name = list(self.data.schema.continuous)[np.abs(excess).max(axis=0).argmax()]
            raise Inadmissible(f"a cluster's spread in '{name}' is no wider than the column's rounding")

    @cached_property
    def _least_variance(self) -> Array:
        """The least variance of each column, given the others. A cap allows clusters in a column with few values."""
        return np.minimum(self.data.rounding * self.settings.min_cluster_spread, self.data.partial_spread / 2) ** 2

    def m_step(self, labels: Array, warm: Array | None, tolerance: float, thorough: bool = False) -> State:
        """Fit every parameter to a partition, or raise `Inadmissible`."""
        labels = labels.astype(np.int64, copy=False)
        likelihood = self.likelihood(labels)
        sums = self.data.sums(labels, self.candidate.clusters)
        blocks = self.data.blocks.fit(sums)
        if "gaussian" in blocks and self.candidate.clusters > 1:
            self._check_spread(blocks["gaussian"]["covariance"])
        best = SurvivalFit(likelihood).fit(warm, tolerance, thorough)
        if not best.converged.all():
            raise Inadmissible("the likelihood of the times has no finite maximum that Newton's method could reach")
        coefficients = self.data.blocks.log_density(sums[:, 0] / len(labels), blocks)
        loglik = float((coefficients * sums).sum() + best.point.value.sum())
        return State(labels, sums, coefficients, best.parameters, likelihood.deaths, best.point, loglik)

    def state(self, labels: Array, sums: Array, survival: Array) -> State:
        """Evaluate a partition at the given parameters, which need not be its own maximum."""
        likelihood, blocks = self.likelihood(labels), self.data.blocks.fit(sums)
        with np.errstate(all="ignore"):
            evaluation = likelihood(survival)
        coefficients = self.data.blocks.log_density(sums[:, 0] / len(labels), blocks)
        loglik = float((coefficients * self.data.sums(labels, self.candidate.clusters)).sum() + evaluation.value.sum())
        return State(labels, sums, coefficients, survival, likelihood.deaths, evaluation, loglik)

    def restore(self, solution: Solution) -> State:
        return self.state(solution.labels.astype(np.int64), solution.sums, solution.survival)

    def scores(self, state: State, rng: np.random.Generator | None = None) -> Array:
        """Return log scores of shape (clusters, patients). With `rng`, the conditional method draws the frailties."""
        bundles, at = self.data.bundles, state.evaluation
        theta = self.baseline.layout.theta(state.survival)
        linear = self.baseline.layout.regression(state.survival) @ self.data.patterns(self.baseline)
        with np.errstate(all="ignore"):
            log_hazard = at.curves.log_hazard[0].take(bundles.time, axis=1) + linear.take(bundles.pattern, axis=1)
            cumulative = at.curves.cumulative[0].take(bundles.time, axis=1)
            cumulative *= np.exp(linear).take(bundles.pattern, axis=1)
            outcomes = Outcomes(bundles.event, bundles.group, log_hazard, cumulative)
            if self.settings.method == "paper":
                survival = outcomes.alone(self.law, theta)
            elif rng is None:
                survival = outcomes.conditional(self.law, theta, state.deaths, at.exposure, -at.terms.ds)
            else:
                frailty = self.law.draw(state.deaths, at.exposure, theta, rng)
                survival = outcomes.given(np.log(frailty), frailty)
        scores = state.coefficients @ self.data.statistics
        scores += np.fmax(survival, -1e300).take(bundles.of_patient, axis=1)
        return scores

    def cem(self, state: State, trace: list[float], tolerance: float) -> Solution:
        """Classify and refit until the objective's relative change is below the tolerance, or no patient moves.

        The objective is taken in scaled time, so the stopping point does not depend on the unit of time.
        It is appended to `trace`, so that the caller has it even if the run is rejected.
        """
        ending, precision = Ending("stopped at max_iterations"), self.precision(tolerance)
        seen: set[bytes] = set()
        slack = 0.0
        while len(trace) <= self.settings.max_iterations:
            labels = classify(self.scores(state))
            settled = np.array_equal(labels, state.labels)
            following = state if settled else self.m_step(labels, state.survival, max(precision, slack))
            change = following.loglik - state.loglik
            if change < 0 and self.settings.method == "conditional":
                # This can happen with an empty positive-stable caseload, or a regressor that has become aliased.
                ending = FELL if change < -_ROUNDING else CONVERGED
                break
            if self.settings.method == "conditional" and tolerance:
                # An M-step only has to avoid a fall, so it can be rough while the new labels gain far more.
                slack = change / 4
            state = following
            trace.append(state.loglik)
            if settled or abs(change) <= tolerance * (1 + abs(state.loglik)):
                ending = CONVERGED
                break
            if self.settings.method == "paper" and change > 0:
                if (key := state.sums.tobytes() + state.deaths.tobytes()) in seen:
                    ending = Ending("stopped in a cycle of partitions")
                    break
                seen.add(key)
        return self.solution(state, trace, ending)

    def precision(self, tolerance: float) -> float:
        """Return a tolerance for the M-step that is well below the change in the objective that stops a run."""
        return max(EXACT, min(tolerance * len(self.data) / 10, 0.01))

    def solution(self, state: State, trace: list[float], ending: Ending) -> Solution:
        labels, trace = state.labels.astype(np.int8), list(trace)
        return Solution(self.candidate, labels, state.sums, state.survival, state.loglik, trace, ending, kept=self.kept)


def classify(scores: Array) -> Array:
    """Return each patient's best cluster. With few clusters this is several times faster than `argmax`."""
    best, labels = scores[0], np.zeros(scores.shape[1], dtype=np.int8)
    for cluster in range(1, len(scores)):
        np.maximum(labels, (scores[cluster] > best) * np.int8(cluster), out=labels)
        best = np.maximum(best, scores[cluster])
    return labels.astype(np.int64)
