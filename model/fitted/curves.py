"""The fitted patients and curves, as plain frames for a report."""

from typing import Any

import numpy as np
import polars as pl

from ..columns import events, follow_up, level_codes, numbers, select
from ..families.laws.base import EDGES
from ..mixture import Mixture, Support
from ..numerics.arrays import Array
from ..results import Results

_MOST_RISKS = 200


def as_fitted(results: Results, table: Any, assignments: pl.DataFrame) -> pl.DataFrame:
    """The model's columns for the rows that were used, with levels as text and everything else as numbers."""
    schema = results.mixture.schema
    frame = select(table, [schema.time, schema.event, *schema.profile_columns, *schema.regressors])
    frame = frame[assignments["row"] - 1]
    levelled = (
        {name: levels for name, levels in schema.regressors.items() if levels} | schema.categorical | schema.dependent
    )
    columns = {
        name: np.array(levelled[name])[level_codes(frame[name], levelled[name])]
        if name in levelled
        else numbers(frame[name])
        for name in frame.columns[2:]
    }
    time = np.maximum(follow_up(frame, schema.time), results.least_time)
    return pl.DataFrame({schema.time: time, schema.event: events(frame[schema.event]).astype(np.int64), **columns})


def reference_patients(
    results: Results, patients: pl.DataFrame, cluster: pl.Series, grain: int
) -> list[dict[str, Any]]:
    """For each cluster, a typical value of each regressor: the commonest level, or a rounded median."""
    found: list[dict[str, Any]] = []
    for g, supported in enumerate(supported_values(results, patients, cluster, grain), 1):
        own = patients.filter(cluster == g)
        found.append({})
        for name, levels in results.mixture.schema.regressors.items():
            values = own[name].filter(own[name].is_in(supported[name])) if supported.get(name) else own[name]
            if levels or supported.get(name) or patients[name].n_unique() <= 2:
                found[-1][name] = values.mode().min()
            else:
                digits = -int(np.floor(np.log10(patients[name].to_numpy().std() / 2)))
                found[-1][name] = round(float(np.median(values.to_numpy())), digits)
    return found


def supported_values(results: Results, patients: pl.DataFrame, cluster: pl.Series, grain: int) -> Support:
    """The model's own, less any measurement that fewer than `grain` patients share, since it would be theirs."""
    levels = results.mixture.schema.regressors
    return [
        {
            name: [one for one in values if levels[name] or (patients[name].filter(cluster == g) == one).sum() >= grain]
            for name, values in supported.items()
        }
        for g, supported in enumerate(results.supported_values, 1)
    ]


def _patients_frailties(mixture: Mixture, g: int) -> Array:
    """Evenly spaced quantiles of the posterior frailty of a patient drawn from the cluster."""
    if (theta := mixture.theta[g, 0]) == 0:
        return np.ones(1)
    masses = mixture.patients[g] @ mixture.law.posterior(mixture.deaths[g], mixture.exposure[g], theta)
    return np.exp(np.interp((np.arange(100) + 0.5) / 100, masses.cumsum() / masses.sum(), EDGES[1:]))


def curve_table(
    results: Results, patients: pl.DataFrame, cluster: pl.Series, references: list[dict[str, Any]], grain: int
) -> pl.DataFrame:
    """Each cluster's curves up to the horizon: of its reference patient at a frailty of 1, and two averages.

    `average` is over its patients in their own hospitals, and `marginal` over its patients and the frailty law. Both
    take one risk for each `grain` patients, since an exact one could be solved for the count of each pattern.
    """
    mixture, schema, horizon = results.mixture, results.mixture.schema, results.horizon
    times = np.linspace(0, horizon, int(horizon) + 1 if horizon % 1 == 0 and 30 <= horizon <= 400 else 121)[1:]
    design = np.concatenate([schema.design(select(reference, schema.regressors)) for reference in references])
    curves, (lower, upper) = mixture.curves(times), mixture.band(times, design)
    risk = mixture.risk(schema.design(patients))

    def coarse(values: Array) -> Array:
        steps = np.clip(len(values) // grain, 1, _MOST_RISKS)
        return np.quantile(values, (np.arange(steps) + 0.5) / steps, method="inverted_cdf")

    parts = []
    for g, (baseline, reference) in enumerate(zip(curves.cumulative[0], mixture.risk(design).diagonal(), strict=True)):
        cumulative = np.outer(coarse(risk[g, cluster.to_numpy() == g + 1]), baseline)
        average = np.mean([np.exp(-frailty * cumulative) for frailty in _patients_frailties(mixture, g)], axis=(0, 1))
        columns = {
            "time": (0, times),
            "cumulative": (0, baseline * reference),
            "hazard": (np.nan, np.exp(curves.log_hazard[0, g]) * reference),
            "survival": (1, np.exp(-baseline * reference)),
            "lower": (1, lower[g]),
            "upper": (1, upper[g]),
            "marginal": (1, mixture.marginal(g, cumulative).mean(axis=0)),
            "average": (1, average.round(3)),  # in full it could be solved for a withheld frailty
        }
        parts.append(
            pl.DataFrame(
                {"cluster": g + 1} | {name: np.hstack(pair) for name, pair in columns.items()}, nan_to_null=True
            )
        )
    return pl.concat(parts).cast({"cluster": pl.Int64})
