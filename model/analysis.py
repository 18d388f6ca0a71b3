"""A whole analysis, from a table to its results."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from .arrays import Array
from .bootstrap import bootstrap
from .data import Data
from .diagnostics import bootstrap_notices, fit_notices, outcome_notices, sensitivity_notices
from .engine import Solution
from .errors import Notice
from .hospitals import Verdicts, verdicts
from .inference import Inference, by_mortality
from .label_uncertainty import redraws
from .mixture import Mixture
from .parallel import Runner, one_thread
from .parameter_table import parameter_table
from .prepare import prepare
from .results import Results, time_unit
from .sampling import regressor_margins
from .search import Search
from .sensitivity import sensitivity
from .settings import ModelSettings, Outcome


class Analysis(NamedTuple):
    results: Results
    assignments: pl.DataFrame


def analyse(table: Any, outcome: Outcome, settings: ModelSettings, runner: Runner) -> Analysis:
    with one_thread():
        prepared = prepare(table, outcome, settings)
        data, notices = prepared.data, prepared.notices
        if data.n_groups == 1 and settings.frailty != ("none",):
            notices.append(
                Notice("There is a single hospital, whose frailty is part of the baseline, so none was fitted")
            )
            settings = settings.model_copy(update={"frailty": ("none",)})

        search = Search(data, settings, runner)
        search.run(prepared.start)
        selected = by_mortality(data, search.ranked()[0])
        inference = Inference(data, selected, redraws(data, selected, settings))
        horizon = settings.horizon or float(np.quantile(data.time, 0.9, method="lower"))
        hospitals = verdicts(inference, settings.false_discovery_rate, horizon, runner)
        tables = {
            "grid": search.grid(),
            "parameters": parameter_table(inference, time_unit(settings, outcome.time)),
            "frailties": hospitals.frailties,
            "hospitals": hospitals.hospitals,
            "trace": _trace(data, selected),
            "starts": search.starts(),
        }
        notices += outcome_notices(hospitals.outcome_defined, hospitals.pervasive)
        notices += fit_notices(search, selected, tables["parameters"])

        stability, failed = np.full(selected.cell.clusters, np.nan), None
        if settings.bootstrap:
            intervals, stability, failed = bootstrap(data, selected, settings, runner)
            estimable = pl.col("estimate").is_not_null()
            tables["parameters"] = tables["parameters"].with_columns(
                pl.when(estimable).then(column).alias(column.name) for column in intervals
            )
            notices += bootstrap_notices(stability, failed)
        tables["clusters"] = _clusters(inference.mixture, tables["parameters"], stability, hospitals)
        if settings.sensitivity:
            tables["sensitivity"], tables["sensitivity_flags"] = sensitivity(
                search, selected, hospitals.frailties, runner
            )
            notices += sensitivity_notices(tables["sensitivity"], selected.cell.clusters)

        margins, least_time = regressor_margins(data), prepared.least_time
        results = Results(
            settings, inference.mixture, margins, horizon, least_time, prepared.attrition, notices, failed, tables
        )
        return Analysis(results, _assignments(prepared.rows, selected, search.probabilities(selected)))


def _trace(data: Data, solution: Solution) -> pl.DataFrame:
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
