"""A whole analysis, from a prepared table to its results."""

from typing import NamedTuple

import numpy as np
import polars as pl

from ..data.case_mix import NO_CASE_MIX
from ..errors import Notice
from ..evaluation.cross_validation import cross_validate, not_validated
from ..hospitals.hospital_tables import hospital_results
from ..hospitals.patient_risks import PatientRisks
from ..hospitals.risk_terms import case_mix_terms
from ..hospitals.verdicts import judge_hospitals
from ..mixture.cox_regression import fit_cox_regression
from ..mixture.described import Described
from ..mixture.families.spans import COX
from ..mixture.grid_fit import fit_mixture
from ..mixture.inputs import Prepared
from ..mixture.settings import ModelSettings
from ..numerics.arrays import Array
from ..numerics.workers import Runner, one_thread
from .results import Results

_LARGE_DESIGN = 1_000_000
"""In patients times terms. A fit to such a table spends its time on large arrays."""


class Analysis(NamedTuple):
    results: Results
    assignments: pl.DataFrame
    risks: PatientRisks


def analyse(prepared: Prepared, settings: ModelSettings, runner: Runner) -> Analysis:
    with one_thread():
        data, notices = prepared.data, list(prepared.notices)
        if data.design.size > _LARGE_DESIGN:
            runner = runner.in_threads()
        if data.n_groups == 1 and settings.frailty != ("none",):
            notices.append(
                Notice("There is a single hospital, whose frailty is part of the baseline, so none was fitted")
            )
            settings = settings.model_copy(update={"frailty": ("none",)})
        horizon = settings.horizon or float(np.quantile(data.time, 0.9, method="lower"))

        # The mixture describes the patients.
        is_cox = settings.baseline == (COX,)
        model = fit_cox_regression(data, settings) if is_cox else fit_mixture(data, prepared.start, settings, runner)
        mixture, clusters = model.fitted.mixture, len(model.probabilities)

        # The risk model judges the hospitals.
        plain_regression = not data.schema.group and clusters == 1  # with nobody to judge, and no profile to check
        case_mix = case_mix_terms(NO_CASE_MIX if plain_regression else prepared.case_mix, data.event, data.group)
        verdicts = judge_hospitals(data, case_mix.terms, model.profile, clusters, settings.false_discovery_rate)
        hospitals = hospital_results(model.fitted, verdicts, case_mix, prepared.case_mix.admitted, horizon, runner)
        validation = not_validated()
        if not plain_regression:
            validation = cross_validate(data, model.refit, case_mix.terms, horizon, settings.seed, runner)
        checks, doubts = model.check(case_mix.terms, verdicts, validation.profile_gains)

        tables = {
            **model.tables,
            "clusters": _clusters(model, verdicts.within.tested.sum(axis=1) > 0),
            **hospitals.tables,
            "performance": validation.performance,
            "calibration": validation.calibration,
            **checks,
        }
        results = Results(
            settings=settings,
            mixture=mixture,
            margins=prepared.margins,
            horizon=horizon,
            least_time=prepared.least_time,
            attrition=prepared.attrition,
            notices=[*notices, *model.notices, *hospitals.notices, *validation.notices, *doubts],
            bootstrap_failed=model.bootstrap_failed,
            tables=tables,
            comparison=hospitals.comparison,
            support=model.support,
            ranges=prepared.ranges,
        )
        return Analysis(results, _assignments(prepared.rows, model), PatientRisks.of(prepared, verdicts))


def _clusters(model: Described, compared: Array) -> pl.DataFrame:
    mixture, parameters = model.fitted.mixture, model.tables["parameters"]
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
    columns |= {"stability": model.stability, "outcome_defined": model.outcome_defined, "hospitals_compared": compared}
    return pl.DataFrame(columns, nan_to_null=True)


def _assignments(rows: Array, model: Described) -> pl.DataFrame:
    order = np.argsort(rows)
    columns = {"row": rows[order] + 1, "cluster": model.labels[order].astype(np.int64) + 1}
    return pl.DataFrame(columns | {f"p_{g}": values[order] for g, values in enumerate(model.probabilities, 1)})
