"""The M-step, the E-step and the guards that all algorithms share, for one baseline and one frailty law."""

from dataclasses import dataclass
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
from .members import Members, are_shares, as_labels, entropy
from .survival_fit import EXACT, SurvivalFit


class Ending(NamedTuple):
    """Why a run stopped. The text is for the tables."""

    text: str
    converged: bool = False
    fell: bool = False
    """Whether its last step lowered the objective, and was undone."""


CONVERGED = Ending("converged", converged=True)
FELL = Ending("stopped before a step that lowers the objective", fell=True)
OUT_OF_ITERATIONS = Ending("stopped at max_iterations")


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
    """Each patient's cluster. Under EM it is the one in which they have their largest share."""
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
    shares: Array | None = None
    """Each patient's share in each cluster, if EM has fitted several."""

    @property
    def members(self) -> Members:
        return self.labels if self.shares is None else self.shares

    def likelihood(self, data: FitData, members: Members | None = None) -> Likelihood:
        """Return the survival likelihood under this model, for its own members or for the given ones."""
        clusters, baseline, frailty = self.candidate
        members = self.members if members is None else members
        return Likelihood(data, members, clusters, data.baseline(baseline), LAWS[frailty], self.kept)


class State(NamedTuple):
    """The clusters' members and parameters, and all that the next E-step needs."""

    members: Members
    sums: Array
    coefficients: Array
    survival: Array
    deaths: Array
    evaluation: Evaluation
    loglik: float
    """The classification log likelihood of labels, or the bound on the real log likelihood that shares give."""


class Engine:
    def __init__(self, data: FitData, candidate: Candidate, settings: ModelSettings, kept: Array | None = None) -> None:
        self.data, self.candidate, self.settings, self.kept = data, candidate, settings, kept
        self.baseline, self.law = data.baseline(candidate.baseline), LAWS[candidate.frailty]

    def likelihood(self, members: Members) -> Likelihood:
        """Return the survival likelihood for these members. Raise `Inadmissible` if a cluster is too small."""
        likelihood = Likelihood(self.data, members, self.candidate.clusters, self.baseline, self.law, self.kept)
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

    def m_step(self, members: Members, warm: Array | None, tolerance: float, thorough: bool = False) -> State:
        """Fit every parameter to the members, or raise `Inadmissible`."""
        likelihood = self.likelihood(members)
        sums = self.data.sums(members, self.candidate.clusters)
        coefficients = covariate_step(self.data, sums, self.settings)
        best = SurvivalFit(likelihood).fit(warm, tolerance, thorough)
        if not best.converged.all():
            raise Inadmissible("the likelihood of the times has no finite maximum that Newton's method could reach")
        loglik = float((coefficients * sums).sum() + best.point.value.sum()) + entropy(members)
        return State(members, sums, coefficients, best.parameters, likelihood.deaths, best.point, loglik)

    def state(self, members: Members, sums: Array, survival: Array) -> State:
        """Evaluate the members at the given parameters, which need not be their own maximum."""
        likelihood, coefficients = self.likelihood(members), self.data.coefficients(sums)
        with np.errstate(all="ignore"):
            evaluation = likelihood(survival)
        loglik = float((coefficients * self.data.sums(members, self.candidate.clusters)).sum() + evaluation.value.sum())
        return State(members, sums, coefficients, survival, likelihood.deaths, evaluation, loglik + entropy(members))

    def restore(self, solution: Solution) -> State:
        return self.state(solution.members, solution.sums, solution.survival)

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

    def precision(self, tolerance: float) -> float:
        """Return a tolerance for the M-step that is well below the change in the objective that stops a run."""
        return max(EXACT, min(tolerance * len(self.data) / 10, 0.01))

    def solution(self, state: State, trace: list[float], ending: Ending) -> Solution:
        labels, shares = as_labels(state.members).astype(np.int8), state.members if are_shares(state.members) else None
        fitted = state.sums, state.survival, state.loglik
        return Solution(self.candidate, labels, *fitted, list(trace), ending, kept=self.kept, shares=shares)


def covariate_step(data: FitData, sums: Array, settings: ModelSettings) -> Array:
    """Fit the weights and the blocks, and return the coefficients of each cluster's log density.

    Raise `Inadmissible` if a cluster is narrower than the data's rounding, in a column or in a combination of columns.
    """
    blocks = data.blocks.fit(sums)
    if "gaussian" in blocks and len(sums) > 1:
        covariance = blocks["gaussian"]["covariance"]
        # This is the least variance of each column, given the others. The cap allows for a column with few values.
        least = np.minimum(data.rounding * settings.min_cluster_spread, data.partial_spread / 2) ** 2
        try:
            excess = inverted(covariance)[0].diagonal(axis1=1, axis2=2) * least
        except np.linalg.LinAlgError:
            excess = np.where(covariance.diagonal(axis1=1, axis2=2) < least, np.inf, 2.0)
        # Rounding can make a singular matrix's inverse huge of either sign.
        if np.abs(excess).max() > 1:
            name = list(data.schema.continuous)[np.abs(excess).max(axis=0).argmax()]
            raise Inadmissible(f"a cluster's spread in '{name}' is no wider than the column's rounding")
    return data.blocks.log_density(sums[:, 0] / len(data), blocks)
