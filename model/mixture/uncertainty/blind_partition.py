"""The partition that the covariates give before any outcome is known, and how the fitted one differs from it."""

from dataclasses import replace

import numpy as np

from ...numerics.arrays import Array
from ..estimation.engine import Solution
from ..estimation.fit_data import FitData
from ..estimation.members import classify
from ..estimation.survival_fit import EXACT, SurvivalFit

_LEAST_DEATHS = 5
_ODDS_RATIO = 20.0


def _profile_scores(data: FitData, solution: Solution) -> Array:
    return data.coefficients(solution.sums) @ data.statistics


def blind_labels(data: FitData, solution: Solution) -> Array:
    """Assign patients by their covariates alone. Those of a cluster with very few events go to their next choice."""
    scores = _profile_scores(data, solution)
    deaths = np.bincount(classify(scores)[data.event], minlength=len(scores))
    kept = np.flatnonzero(deaths >= min(_LEAST_DEATHS, deaths.max()))
    return kept[classify(scores[kept])]


def by_covariates(data: FitData, solution: Solution) -> tuple[Solution, Array]:
    """Fit the partition that the covariates alone give. Return the fit, and the clusters that remain in it."""
    kept, labels = np.unique(blind_labels(data, solution), return_inverse=True)
    candidate = solution.candidate._replace(clusters=len(kept))
    terms = None if solution.kept is None else solution.kept[kept]
    sums = data.sums(labels, len(kept))
    blind = replace(solution, candidate=candidate, labels=labels, sums=sums, kept=terms, shares=None)
    return replace(blind, survival=SurvivalFit(blind.likelihood(data)).fit(None, EXACT).parameters), kept


def outcome_defined(data: FitData, solution: Solution) -> Array:
    """Tell which clusters are defined by their patients' outcomes, and not by their covariates.

    Either the covariates find fewer than half of the members, or the members' odds of the event are far from those of
    the patients whose covariates point to the cluster but who were placed elsewhere.
    """

    def log_odds(event: Array) -> float:
        return float(np.log((event.sum() + 0.5) / ((~event).sum() + 0.5)))

    by_profile, found = classify(_profile_scores(data, solution)), []
    for g in range(solution.candidate.clusters):
        members, alike = solution.labels == g, by_profile == g
        strays = alike & ~members
        apart = abs(log_odds(data.event[members]) - log_odds(data.event[strays])) > np.log(_ODDS_RATIO)
        found.append(alike[members].mean() < 0.5 or (apart and strays.sum() >= members.sum() / 10))
    return np.array(found)
