"""A whole analysis, from a prepared table to its results."""

from typing import NamedTuple

import numpy as np
import polars as pl

from .checks.diagnostics import bootstrap_notices, fit_notices, outcome_notices
from .checks.sensitivity import sensitivity
from .errors import Notice
from .fitted.sampling import regressor_margins
from .fitting.engine import Solution
from .hospitals.frailties import Verdicts, verdicts
from .inputs.fit_data import FitData
from .inputs.prepare import Prepared
from .mixture import Mixture
from .numerics.arrays import Array
from .numerics.workers import Runner, one_thread
from .results import Results, time_unit
from .selection.grid_search import GridSearch
from .settings import ModelSettings
from .uncertainty.bootstrap import bootstrap
from .uncertainty.inference import Inference, by_mortality
from .uncertainty.label_uncertainty import redraws
from .uncertainty.parameter_table import parameter_table


class Analysis(NamedTuple):
    results: Results
    assignments: pl.DataFrame


def analyse(prepared: Prepared, settings: ModelSettings, runner: Runner) -> Analysis:
    with one_thread():
        data, notices = prepared.data, list(prepared.notices)
        if data.n_groups == 1 and settings.frailty != ("none",):
            notices.append(
                Notice("There is a single hospital, whose frailty is part of the baseline, so none was fitted")
            )
            settings = settings.model_copy(update={"frailty": ("none",)})

        search = GridSearch(data, settings, runner)
        search.run(prepared.start)
        selected = by_mortality(data, search.ranked()[0])
        inference = Inference(data, selected, redraws(data, selected, settings))
        horizon = settings.horizon or float(np.quantile(data.time, 0.9, method="lower"))
        hospitals = verdicts(inference, settings, horizon, runner)
        tables = {
            "grid": search.grid(),
            "parameters": parameter_table(inference, time_unit(settings, data.schema.time)),
            "frailties": hospitals.frailties,
            "hospitals": hospitals.hospitals,
            "trace": _trace(data, selected),
            "starts": search.starts(),
        }
        notices += outcome_notices(hospitals.outcome_defined, hospitals.pervasive)
        notices += fit_notices(search, selected, tables["parameters"])

        stability, failed = np.full(selected.candidate.clusters, np.nan), None
        if settings.bootstrap:
            intervals, stability, failed = bootstrap(data, selected, settings, runner)
            estimable = pl.col("estimate").is_not_null()
            tables["parameters"] = tables["parameters"].with_columns(
                pl.when(estimable).then(column).alias(column.name) for column in intervals
            )
            notices += bootstrap_notices(stability, failed)
        tables["clusters"] = _clusters(inference.mixture, tables["parameters"], stability, hospitals)
        if settings.sensitivity:
            variants = sensitivity(search, selected, hospitals.frailties, runner)
            tables |= {"sensitivity": variants.summary, "sensitivity_flags": variants.flags}
            notices += variants.notices

        margins, least_time = regressor_margins(data), prepared.least_time
        results = Results(
            settings, inference.mixture, margins, horizon, least_time, prepared.attrition, notices, failed, tables
        )
        return Analysis(results, _assignments(prepared.rows, selected, search.probabilities(selected)))


def _trace(data: FitData, solution: Solution) -> pl.DataFrame:
    """The objective after each iteration. The starting partition's own is shown only where no step was taken."""
    values = np.array(solution.trace[1:] or solution.trace) + data.loglik_offset
    return pl.DataFrame({"iteration": np.arange(1, len(values) + 1), "loglik": values})


def _clusters(mixture: Mixture, parameters: pl.DataFrame, stability: Array, hospitals: Verdicts) -> pl.DataFrame:
    patients, deaths = mixture.patients.sum(axis=1), mixture.deaths.sum(axis=1)
    thetas = parameters.filter(pl.col("block") == "frailty").select("estimate", "lower", "upper").rows()
    taus = np.array(
        [[mixture.law.kendall_tau(t) if t > 0 else 0.0 for t in row] for row in thetas] or [[np.nan] * 3] * len(deaths)
    )
    columns = {
        "cluster": np.arange(1, len(deaths) + 1),
        "patients": patients,
        "events": deaths,
        "mortality": deaths / patients,
    }
    columns |= dict(zip(("kendall_tau", "kendall_tau_lower", "kendall_tau_upper"), taus.T, strict=True))
    outcome = {
        "outcome_defined": hospitals.outcome_defined,
        "hospitals_compared": ~(hospitals.outcome_defined | hospitals.pervasive),
    }
    return pl.DataFrame(columns | {"stability": stability} | outcome, nan_to_null=True)


def _assignments(rows: Array, solution: Solution, probabilities: Array) -> pl.DataFrame:
    order = np.argsort(rows)
    columns = {"row": rows[order] + 1, "cluster": solution.labels[order].astype(np.int64) + 1}
    return pl.DataFrame(columns | {f"p_{g}": values[order] for g, values in enumerate(probabilities, 1)})
