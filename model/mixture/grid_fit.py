"""The mixture that the search of the grid selects, with its intervals and checks."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from ..api.results import time_unit
from ..errors import Notice
from ..hospitals.risk_terms import Terms
from ..hospitals.verdicts import Verdicts
from ..numerics.arrays import Array
from ..numerics.workers import Runner
from .checks.centring import centring_notices
from .checks.diagnostics import bootstrap_notices, fit_notices, outcome_notices
from .checks.profile_checks import profile_checks
from .checks.sensitivity import sensitivity
from .described import Checked, Described
from .estimation.engine import Solution
from .estimation.fit_data import FitData
from .estimation.likelihood import NO_CLUSTER
from .estimation.survival_fit import SurvivalFit
from .fitted import Mixture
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
    "The lasso chose each {}'s terms. Their intervals and p-values take that choice as given, so they are too sure, "
    "and a weak effect that was kept is overstated. A term that was left out may still matter. Only the bootstrap's "
    "intervals repeat the choice"
)


def fit_mixture(data: FitData, start: Array | None, settings: ModelSettings, runner: Runner) -> Described:
    search = GridSearch(data, settings, runner)
    search.run(start)
    selected = by_mortality(data, search.ranked()[0])
    inference = Inference(data, selected, redraws(data, selected, settings))
    test = theta_test(data, selected) if inference.law.n_parameters else None
    parameters = parameter_table(inference, test, time_unit(settings, data.schema.time))
    defined = outcome_defined(data, selected)
    notices = [*outcome_notices(defined), *fit_notices(search, selected, parameters), *centring_notices(inference)]
    if settings.penalty:
        notices.append(Notice.about_clusters(_AFTER_SELECTION.format))
    stability, failed = np.full(selected.candidate.clusters, np.nan), None
    if settings.bootstrap:
        intervals, stability, failed = bootstrap(data, selected, settings, runner)
        # The replicates of a term that was left out are mostly 0, which would pass for certainty.
        estimable = pl.col("estimate").is_not_null() & ~((pl.col("block") == "regression") & pl.col("se").is_null())
        parameters = parameters.with_columns(pl.when(estimable).then(one).alias(one.name) for one in intervals)
        notices += bootstrap_notices(stability, failed)
    return Described(
        fitted=inference,
        tables={
            "grid": search.grid(),
            "parameters": parameters,
            "trace": _trace(data, selected),
            "search_path": _search_path(data, selected),
            "starts": search.starts(),
        },
        labels=selected.labels,
        probabilities=search.probabilities(selected),
        profile=blind_labels(data, selected),
        outcome_defined=defined,
        stability=stability,
        bootstrap_failed=failed,
        support=support(inference),
        notices=notices,
        refit=partial(_refit, data, selected, inference.mixture),
        check=partial(_check, search, selected),
    )


def _refit(data: FitData, solution: Solution, fitted: Mixture, held_out: Array) -> Mixture:
    """All parameters, to the other patients' clusters. The covariance and the caseloads stay those of the whole fit."""
    labels = np.where(held_out, NO_CLUSTER, solution.labels.astype(np.int64))
    sums, likelihood = data.sums(labels, solution.candidate.clusters), solution.likelihood(data, labels)
    survival = SurvivalFit(likelihood).fit(solution.survival, 1e-4).parameters
    return replace(
        fitted,
        weights=sums[:, 0] / sums[:, 0].sum(),
        blocks=data.blocks.fit(sums),
        survival=np.array([data.in_users_units(likelihood.baseline, row) for row in survival]),
    )


def _check(search: GridSearch, selected: Solution, case_mix: Terms, verdicts: Verdicts, gains: Array | None) -> Checked:
    settings = search.settings
    searched = search.before_selection[selected.candidate].best if settings.penalty else selected
    assert searched
    tables = {"profile_checks": profile_checks(search.searched, searched, settings, verdicts, gains)}
    if not settings.sensitivity:
        return tables, []
    variants = sensitivity(search, selected, case_mix, verdicts, search.runner)
    return tables | {"sensitivity": variants.summary, "sensitivity_flags": variants.flags}, variants.notices


def _search_path(data: FitData, solution: Solution) -> pl.DataFrame:
    """The objective through every run that led to the solution. Iteration 0 is a run's start."""
    rows = [
        (run, *leg.candidate, leg.kind, iteration, value + data.loglik_offset)
        for run, leg in enumerate(solution.path, 1)
        for iteration, value in enumerate(leg.trace)
    ]
    return pl.DataFrame(rows, SEARCH_PATH, orient="row")


def _trace(data: FitData, solution: Solution) -> pl.DataFrame:
    """The objective after each iteration. The starting partition's own is shown only where no step was taken."""
    values = np.array(solution.trace[1:] or solution.trace) + data.loglik_offset
    return pl.DataFrame({"iteration": np.arange(1, len(values) + 1), "loglik": values})
