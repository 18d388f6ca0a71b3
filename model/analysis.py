"""A whole analysis, from a prepared table to its results."""

from typing import NamedTuple

import numpy as np
import polars as pl

from .checks.centring import centring_notices
from .checks.cross_validation import cross_validate, not_validated
from .checks.diagnostics import bootstrap_notices, fit_notices, outcome_notices
from .checks.profile_checks import profile_checks
from .checks.sensitivity import sensitivity
from .errors import Notice
from .fitted.sampling import regressor_margins
from .fitting.engine import Solution
from .hospitals.hospital_tables import hospital_results
from .hospitals.patient_risks import PatientRisks
from .hospitals.risk_terms import case_mix_terms
from .hospitals.verdicts import judge_hospitals
from .inputs.case_mix import NO_CASE_MIX
from .inputs.fit_data import FitData
from .inputs.prepare import Prepared
from .mixture import Mixture
from .numerics.arrays import Array
from .numerics.workers import Runner, one_thread
from .results import Results, time_unit
from .selection.grid_search import GridSearch
from .settings import ModelSettings
from .uncertainty.blind_partition import blind_labels, outcome_defined
from .uncertainty.bootstrap import bootstrap
from .uncertainty.inference import Inference, by_mortality
from .uncertainty.label_uncertainty import redraws
from .uncertainty.parameter_table import parameter_table
from .uncertainty.support import support


class Analysis(NamedTuple):
    results: Results
    assignments: pl.DataFrame
    risks: PatientRisks


def analyse(prepared: Prepared, settings: ModelSettings, runner: Runner) -> Analysis:
    with one_thread():
        data, notices = prepared.data, list(prepared.notices)
        if data.n_groups == 1 and settings.frailty != ("none",):
            notices.append(
                Notice("There is a single hospital, whose frailty is part of the baseline, so none was fitted")
            )
            settings = settings.model_copy(update={"frailty": ("none",)})
        horizon = settings.horizon or float(np.quantile(data.time, 0.9, method="lower"))

        # The mixture describes the patients.
        search = GridSearch(data, settings, runner)
        search.run(prepared.start)
        selected = by_mortality(data, search.ranked()[0])
        inference = Inference(data, selected, redraws(data, selected, settings))
        parameters = parameter_table(inference, time_unit(settings, data.schema.time))
        defined = outcome_defined(data, selected)
        notices += [*outcome_notices(defined), *fit_notices(search, selected, parameters), *centring_notices(inference)]
        stability, failed = np.full(selected.candidate.clusters, np.nan), None
        if settings.bootstrap:
            intervals, stability, failed = bootstrap(data, selected, settings, runner)
            estimable = pl.col("estimate").is_not_null()
            parameters = parameters.with_columns(pl.when(estimable).then(one).alias(one.name) for one in intervals)
            notices += bootstrap_notices(stability, failed)

        # The risk model judges the hospitals.
        plain_regression = not data.schema.group and len(defined) == 1  # with nobody to judge, and no profile to check
        case_mix = case_mix_terms(NO_CASE_MIX if plain_regression else prepared.case_mix, data.event, data.group)
        profile = blind_labels(data, selected)
        verdicts = judge_hospitals(data, case_mix.terms, profile, len(defined), settings.false_discovery_rate)
        hospitals = hospital_results(inference, verdicts, case_mix, prepared.case_mix.admitted, horizon, runner)
        validation = not_validated()
        if not plain_regression:
            validation = cross_validate(data, selected, case_mix.terms, horizon, settings.seed, runner)
        notices += [*hospitals.notices, *validation.notices]

        tables = {
            "grid": search.grid(),
            "parameters": parameters,
            "clusters": _clusters(
                inference.mixture, parameters, stability, defined, verdicts.within.tested.sum(axis=1) > 0
            ),
            **hospitals.tables,
            "performance": validation.performance,
            "calibration": validation.calibration,
            "profile_checks": profile_checks(data, selected, settings, verdicts, validation.profile_gains),
            "trace": _trace(data, selected),
            "search_path": _search_path(data, selected),
            "starts": search.starts(),
        }
        if settings.sensitivity:
            variants = sensitivity(search, selected, case_mix.terms, verdicts, runner)
            tables |= {"sensitivity": variants.summary, "sensitivity_flags": variants.flags}
            notices += variants.notices

        results = Results(
            settings=settings,
            mixture=inference.mixture,
            margins=regressor_margins(data),
            horizon=horizon,
            least_time=prepared.least_time,
            attrition=prepared.attrition,
            notices=notices,
            bootstrap_failed=failed,
            tables=tables,
            comparison=hospitals.comparison,
            support=support(inference),
        )
        assignments = _assignments(prepared.rows, selected, search.probabilities(selected))
        return Analysis(results, assignments, PatientRisks.of(prepared, verdicts))


def _search_path(data: FitData, solution: Solution) -> pl.DataFrame:
    """The objective through every run that led to the solution. Iteration 0 is a run's start."""
    rows = [
        (run, *leg.candidate, leg.kind, iteration, value + data.loglik_offset)
        for run, leg in enumerate(solution.path, 1)
        for iteration, value in enumerate(leg.trace)
    ]
    schema = {
        "run": int,
        "clusters": int,
        "baseline": str,
        "frailty": str,
        "kind": str,
        "iteration": int,
        "loglik": float,
    }
    return pl.DataFrame(rows, schema, orient="row")


def _trace(data: FitData, solution: Solution) -> pl.DataFrame:
    """The objective after each iteration. The starting partition's own is shown only where no step was taken."""
    values = np.array(solution.trace[1:] or solution.trace) + data.loglik_offset
    return pl.DataFrame({"iteration": np.arange(1, len(values) + 1), "loglik": values})


def _clusters(
    mixture: Mixture, parameters: pl.DataFrame, stability: Array, defined: Array, compared: Array
) -> pl.DataFrame:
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
    columns |= {"stability": stability, "outcome_defined": defined, "hospitals_compared": compared}
    return pl.DataFrame(columns, nan_to_null=True)


def _assignments(rows: Array, solution: Solution, probabilities: Array) -> pl.DataFrame:
    order = np.argsort(rows)
    columns = {"row": rows[order] + 1, "cluster": solution.labels[order].astype(np.int64) + 1}
    return pl.DataFrame(columns | {f"p_{g}": values[order] for g, values in enumerate(probabilities, 1)})
