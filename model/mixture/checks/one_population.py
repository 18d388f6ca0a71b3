"""Whether the profiles are real, or one population with skewed and dependent columns would do as well."""

from contextlib import suppress

import numpy as np
from scipy import special

from ...errors import Inadmissible
from ...evaluation.questions import Answer
from ...numerics.arrays import Array
from ..estimation.em import softened
from ..estimation.engine import Solution, covariate_step
from ..estimation.fit_data import FitData
from ..settings import ModelSettings
from .alternatives import with_counts
from .one_peak import Density, one_peak, one_population

_SIGNIFICANT = 0.05
_MOST_STEPS, _TOLERANCE = 300, 1e-6  # EM stops when a step gains less than this for each patient


def profiles_remain(data: FitData, selected: Solution, settings: ModelSettings) -> Answer:
    """Test whether the mixture describes the covariates better than one population does, by Vuong's test.

    By chance alone, each parameter adds about 0.5 to a log likelihood. The population is charged that much for each,
    and the mixture twice as much. The answer is therefore no if both describe the patients equally well.
    """
    question, data = "profiles_remain", with_counts(data)
    if not data.schema.profile_columns or (fitted := _covariates_alone(data, selected, settings)) is None:
        return Answer(question, None, None, None, "The profiles could not be compared with one population.")
    sums, log_density = fitted
    margins = [one_peak(column) for column in data.covariates.numbers]
    single = one_population(data.covariates, margins)
    differences = log_density + _best_repair(data, sums, margins) - single.log
    gain = float(differences.sum() + single.parameters / 2 - (len(sums) * (data.blocks.n_parameters + 1) - 1))
    p_value = float(special.ndtr(-gain / np.sqrt(len(data) * differences.var() + 1e-12)))
    if p_value < _SIGNIFICANT:
        finding = "The profiles fit the patients better than one population with skewed and dependent columns."
        return Answer(question, True, gain, p_value, finding)
    finding = (
        "One population explains the data as well as the profiles, once skewed and dependent columns are allowed for. "
        "Read them as a description, not as distinct kinds of patients."
    )
    return Answer(question, False, gain, p_value, finding)


def _covariates_alone(data: FitData, selected: Solution, settings: ModelSettings) -> tuple[Array, Array] | None:
    """Run EM without the outcome, from the selected members, and stop before a cluster becomes too narrow.

    Return the clusters' sums and each patient's log density, or None if not even one step is admissible.
    """
    clusters = selected.candidate.clusters
    shares, fitted, total = softened(selected.members, clusters), None, -np.inf
    with suppress(Inadmissible):
        for _ in range(_MOST_STEPS):
            sums = data.sums(shares, clusters)
            scores = covariate_step(data, sums, settings) @ data.statistics
            log_density = np.logaddexp.reduce(scores)
            shares, fitted, before, total = np.exp(scores - log_density), (sums, log_density), total, log_density.mean()
            if total - before < _TOLERANCE:
                break
    return fitted


def _best_repair(data: FitData, sums: Array, margins: list[Density]) -> Array:
    """Return what each patient gains if the mixture borrows the population's shape for one continuous column.

    An age with a lower limit is not normal, but that says nothing against the profiles. The column that gains most is
    taken, since the result would not be a density if two were.
    """
    gains, blocks = [np.zeros(len(data))], data.blocks.fit(sums)
    for index, column in enumerate(data.covariates.continuous.T):
        block = blocks["gaussian"]
        mean, variance = block["mean"][:, index, None], block["covariance"][:, index, index, None]
        by_cluster = (
            np.log(sums[:, :1] / len(data) / np.sqrt(2 * np.pi * variance)) - (column - mean) ** 2 / variance / 2
        )
        gains.append(margins[index].log - np.logaddexp.reduce(by_cluster) - margins[index].parameters / 2 / len(data))
    return max(gains, key=lambda gain: float(gain.sum()))
