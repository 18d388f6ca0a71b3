"""Other partitions that the data would allow.

A patient between two clusters is placed by their own outcome, and under the conditional method by their hospital's
frailty too. Taking that partition as known overstates the precision of β and the hospitals' differences.
"""

from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array, draw_categories, softmax
from ..estimation.engine import Engine, Solution
from ..estimation.fit_data import FitData
from ..estimation.survival_fit import SurvivalFit
from ..settings import ModelSettings

DRAWS = 30


class Redraw(NamedTuple):
    """A drawn partition's own survival parameters, and its caseloads' deaths and exposure under the fitted ones."""

    survival: Array
    deaths: Array
    exposure: Array


def redraws(data: FitData, solution: Solution, settings: ModelSettings) -> list[Redraw]:
    """Draw partitions from the cluster probabilities at the fitted parameters. Frailties are drawn with them."""
    clusters = solution.candidate.clusters
    if clusters == 1:
        return []
    engine = Engine(data, solution.candidate, settings, solution.kept)
    rng = np.random.default_rng([settings.seed, 11])
    state, found = engine.restore(solution), []
    for _ in range(DRAWS):
        labels = draw_categories(softmax(engine.scores(state, rng)), rng)
        if np.bincount(labels[data.event], minlength=clusters).min() == 0:
            continue
        likelihood = solution.likelihood(data, labels)
        with np.errstate(all="ignore"):
            state = state._replace(deaths=likelihood.deaths, evaluation=likelihood(solution.survival))
        refit = SurvivalFit(likelihood).fit(solution.survival, 1e-8)
        if refit.converged.all():
            found.append(Redraw(refit.parameters, likelihood.deaths, state.evaluation.exposure))
    return found
