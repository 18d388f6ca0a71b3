"""The mixture that the search of the grid selects, with its intervals and checks."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from ..errors import Notice
from ..numerics.arrays import Array
from ..numerics.workers import Runner
from .checks.diagnostics import bootstrap_notices, centring_notices, fit_notices, outcome_notices
from .checks.one_population import profiles_remain
from .checks.sensitivity import sensitivity
from .estimation.engine import Solution
from .estimation.fit_data import FitData
from .estimation.members import without
from .estimation.survival_fit import SurvivalFit
from .fitted import Mixture
from .mixture_fit import MixtureFit
from .search.grid_search import SEARCH_PATH, GridSearch
from .settings import ModelSettings
from .uncertainty.blind_partition import blind_labels, outcome_defined
from .uncertainty.bootstrap import bootstrap
from .uncertainty.inference import Inference, by_mortality
from .uncertainty.label_uncertainty import redraws
from .uncertainty.parameter_table import parameter_table
from .uncertainty.support import support
from .uncertainty.theta import theta_test

_AFTER_SELECTION = (
    "The lasso chose each {cluster}'s terms. Their intervals and p-values take that choice as given, so they show too "
    "little uncertainty, and a weak effect that was kept is overstated. A term that was left out may still matter. "
    "Only the bootstrap's intervals allow for the choice"
)


def fit_mixture(data: FitData, start: Array | None, settings: ModelSettings, runner: Runner) -> MixtureFit:
    search = GridSearch(data, settings, runner)
    search.run(start)
    selected = by_mortality(data, search.ranked()[0])
    inference = Inference(data, selected, redraws(data, selected, settings))
    test = theta_test(data, selected) if inference.law.n_parameters else None
    parameters = parameter_table(inference, test, settings.time_label(data.schema.time))
    defined = outcome_defined(data, selected)
    notices = [*outcome_notices(defined), *fit_notices(search, selected, parameters), *centring_notices(inference)]
    if settings.penalty:
        notices.append(Notice.about_clusters(_AFTER_SELECTION))
    stability, failed = np.full(selected.candidate.clusters, np.nan), None
    if settings.bootstrap:
        intervals, stability, failed = bootstrap(data, selected, settings, runner)
        # The replicates of a term that was left out are mostly 0, which would look like certainty.
        estimable = pl.col("estimate").is_not_null() & ~((pl.col("block") == "regression") & pl.col("se").is_null())
        parameters = parameters.with_columns(pl.when(estimable).then(one).alias(one.name) for one in intervals)
        notices += bootstrap_notices(stability, failed)
    tables = {
        "grid": search.grid(),
        "parameters": parameters,
        "trace": _trace(data, selected),
        "search_path": _search_path(data, selected),
        "starts": search.starts(),
    }
    return MixtureFit(
        inference=inference,
        tables=tables,
        labels=selected.labels,
        probabilities=search.probabilities(selected),
        profile=blind_labels(data, selected),
        support=support(inference),
        notices=notices,
        refit=partial(_refit, data, selected, inference.mixture),
        outcome_defined=defined,
        stability=stability,
        bootstrap_failed=failed,
        profiles_remain=partial(profiles_remain, data, selected, settings) if len(selected.sums) > 1 else None,
        sensitivity=partial(sensitivity, search, selected) if settings.sensitivity else None,
    )


def _refit(data: FitData, solution: Solution, fitted: Mixture, held_out: Array) -> Mixture:
    """Fit the parameters without the held-out patients. The clusters, covariance and caseloads stay as they were."""
    members = without(solution.members, held_out)
    sums, likelihood = data.sums(members, solution.candidate.clusters), solution.likelihood(data, members)
    survival = SurvivalFit(likelihood).fit(solution.survival, 1e-4).parameters
    return replace(
        fitted,
        weights=sums[:, 0] / sums[:, 0].sum(),
        blocks=data.blocks.fit(sums),
        survival=np.array([data.in_users_units(likelihood.baseline, row) for row in survival]),
    )


def _search_path(data: FitData, solution: Solution) -> pl.DataFrame:
    """Return the objective in every run that led to the solution. Iteration 0 is a run's start."""
    rows = [
        (run, *leg.candidate, leg.kind, iteration, value + data.loglik_offset)
        for run, leg in enumerate(solution.path, 1)
        for iteration, value in enumerate(leg.trace)
    ]
    return pl.DataFrame(rows, SEARCH_PATH, orient="row")


def _trace(data: FitData, solution: Solution) -> pl.DataFrame:
    """Return the objective after each iteration, or that of the starting partition if no step was taken."""
    values = np.array(solution.trace[1:] or solution.trace) + data.loglik_offset
    return pl.DataFrame({"iteration": np.arange(1, len(values) + 1), "loglik": values})
