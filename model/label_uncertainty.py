"""Other partitions that the data would allow.

A patient between two clusters is placed by their own outcome, and under the conditional method by their hospital's
frailty too. Taking that partition as known makes β look surer, and hospitals more different, than they are.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .arrays import Array, draw_categories, softmax
from .baselines import BASELINES
from .data import Data
from .engine import Engine, Solution, classify
from .laws import LAWS
from .likelihood import Likelihood
from .settings import ModelSettings
from .survival_fit import EXACT, SurvivalFit

DRAWS = 30
_LEAST_DEATHS = 5
_ODDS_RATIO = 20.0


class Redraw(NamedTuple):
    """A drawn partition's own survival parameters, and its cells' deaths and exposure under the fitted ones."""

    survival: Array
    deaths: Array
    exposure: Array


def redraws(data: Data, solution: Solution, settings: ModelSettings) -> list[Redraw]:
    """Partitions drawn from the cluster probabilities at the fitted parameters. Frailties are drawn along with them."""
    clusters = solution.cell.clusters
    if clusters == 1:
        return []
    engine, rng = Engine(data, solution.cell, settings), np.random.default_rng([settings.seed, 11])
    state, found = engine.restore(solution), []
    for _ in range(DRAWS):
        labels = draw_categories(softmax(engine.scores(state, rng)), rng)
        if np.bincount(labels[data.event], minlength=clusters).min() == 0:
            continue
        likelihood = Likelihood(data, labels, clusters, engine.baseline, engine.law)
        with np.errstate(all="ignore"):
            state = state._replace(deaths=likelihood.deaths, evaluation=likelihood(solution.survival))
        refit = SurvivalFit(likelihood).fit(solution.survival, 1e-8)
        if refit.converged.all():
            found.append(Redraw(refit.parameters, likelihood.deaths, state.evaluation.exposure))
    return found


def _profile_scores(data: Data, solution: Solution) -> Array:
    return data.blocks.log_density(solution.sums[:, 0] / len(data), data.blocks.fit(solution.sums)) @ data.statistics


def by_covariates(data: Data, solution: Solution) -> tuple[Solution, Array]:
    """The fit to the partition that the covariates give before any outcome is known, and the clusters that it keeps.

    A cluster that is left with hardly any deaths is dropped, and its patients go to their next choice.
    """
    scores = _profile_scores(data, solution)
    deaths = np.bincount(classify(scores)[data.event], minlength=len(scores))
    kept = np.flatnonzero(deaths >= min(_LEAST_DEATHS, deaths.max()))
    labels, cell = classify(scores[kept]), solution.cell._replace(clusters=len(kept))
    likelihood = Likelihood(data, labels, len(kept), BASELINES[cell.baseline], LAWS[cell.frailty])
    survival = SurvivalFit(likelihood).fit(None, EXACT).parameters
    return replace(solution, cell=cell, labels=labels, sums=data.sums(labels, len(kept)), survival=survival), kept


def outcome_defined(data: Data, solution: Solution) -> Array:
    """Which clusters sort patients by how they fared, and not by who they are.

    Either the covariates find under half of the members, or the members' odds of death are far from those of the
    patients whose covariates point to the cluster but who were placed elsewhere.
    """

    def log_odds(event: Array) -> float:
        return float(np.log((event.sum() + 0.5) / ((~event).sum() + 0.5)))

    by_profile, found = classify(_profile_scores(data, solution)), []
    for g in range(solution.cell.clusters):
        members, alike = solution.labels == g, by_profile == g
        strays = alike & ~members
        apart = abs(log_odds(data.event[members]) - log_odds(data.event[strays])) > np.log(_ODDS_RATIO)
        found.append(alike[members].mean() < 0.5 or (apart and strays.sum() >= members.sum() / 10))
    return np.array(found)
