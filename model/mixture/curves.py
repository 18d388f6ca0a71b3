"""The fitted patients and curves, as plain frames for a report."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from ..data.columns import level_codes, numbers, select
from ..data.outcome import Outcome
from ..numerics.arrays import Array
from .families.laws.base import EDGES
from .families.spans import Spans
from .fitted import Mixture, Predictor

_MOST_RISKS = 200


def as_fitted(model: Predictor, table: Any, assignments: pl.DataFrame) -> pl.DataFrame:
    """The model's columns for the rows that were used, with levels as text and everything else as numbers."""
    schema = model.mixture.schema
    frame = select(
        table,
        [schema.time, schema.event, *schema.profile_columns, *schema.hazard_columns, *filter(None, [schema.entry])],
    )
    frame = frame[assignments["row"] - 1]
    levelled = (
        {name: levels for name, levels in schema.regressors.items() if levels} | schema.categorical | schema.dependent
    )
    levelled |= {schema.strata: schema.strata_levels} if schema.strata and schema.strata_levels else {}
    columns = {
        name: np.array(levelled[name])[level_codes(frame[name], levelled[name])]
        if name in levelled
        else numbers(frame[name])
        for name in frame.columns[2:]
    }
    outcome = Outcome.read(frame, schema.time, schema.event, None).with_zeros_as(model.least_time)
    return pl.DataFrame({schema.time: outcome.time, schema.event: outcome.cause.astype(np.int64), **columns})


def reference_patients(
    model: Predictor, patients: pl.DataFrame, cluster: pl.Series, grain: int
) -> list[dict[str, Any]]:
    """For each cluster, a typical value of each regressor: the commonest level, or a rounded median."""
    found: list[dict[str, Any]] = []
    for g, supported in enumerate(supported_values(model, patients, cluster, grain), 1):
        own = patients.filter(cluster == g)
        found.append({})
        for name, levels in model.mixture.schema.regressors.items():
            values = own[name].filter(own[name].is_in(supported[name])) if supported.get(name) else own[name]
            if levels or supported.get(name) or patients[name].n_unique() <= 2:
                found[-1][name] = values.mode().min()
            else:
                digits = -int(np.floor(np.log10(patients[name].to_numpy().std() / 2)))
                found[-1][name] = round(float(np.median(values.to_numpy())), digits)
    return found


def supported_values(
    model: Predictor, patients: pl.DataFrame, cluster: pl.Series, grain: int
) -> list[dict[str, list[Any]]]:
    """The model's own, less any measurement that fewer than `grain` patients share, since it would be theirs."""
    levels = model.mixture.schema.regressors
    return [
        {
            name: [one for one in values if levels[name] or (patients[name].filter(cluster == g) == one).sum() >= grain]
            for name, values in supported.items()
        }
        for g, supported in enumerate(model.support, 1)
    ]


def _patients_frailties(mixture: Mixture, g: int) -> Array:
    """Evenly spaced quantiles of the posterior frailty of a patient drawn from the cluster."""
    if (theta := mixture.theta[g, 0]) == 0:
        return np.ones(1)
    masses = mixture.patients[g] @ mixture.law.posterior(mixture.deaths[g], mixture.exposure[g], theta)
    return np.exp(np.interp((np.arange(100) + 0.5) / 100, masses.cumsum() / masses.sum(), EDGES[1:]))


def _coarse(risks: Array, share: float) -> Array:
    steps = max(int(len(risks) * share + 1e-9), 1)
    return np.quantile(risks, (np.arange(steps) + 0.5) / steps, method="inverted_cdf")


def _smoothed(mixture: Mixture, grain: int) -> Mixture:
    """Cox's steps would give each day's deaths, so straight lines join a few of them, on round numbers."""
    if mixture.steps is None:
        return mixture
    pieces, joined = int(np.clip(mixture.deaths.sum() // (10 * grain * len(mixture.steps)), 1, 8)), []
    for steps in mixture.steps:
        ends = np.interp(np.linspace(0, steps["cumulative"][-1], pieces + 1)[1:], steps["cumulative"], steps["times"])
        times = sorted({float(f"{time:.2g}") for time in ends})
        values = np.interp(times, steps["times"], steps["cumulative"])
        joined.append({"times": times, "cumulative": [float(f"{value:.2g}") for value in values]})
    return replace(mixture, steps=joined, steps_joined=True)


def curve_table(
    model: Predictor, patients: pl.DataFrame, cluster: pl.Series, references: list[dict[str, Any]], grain: int
) -> pl.DataFrame:
    """Each cluster's curves up to the horizon: of its reference patient at a frailty of 1, and two averages.

    The reference patient is in the commonest stratum.

    `average` is over its patients in their own hospitals, and `marginal` over its patients and the frailty law. Both
    take one risk for each `grain` patients, since an exact one could be solved for the count of each pattern.
    """
    mixture, schema, horizon = _smoothed(model.mixture, grain), model.mixture.schema, model.horizon
    times = np.linspace(0, horizon, int(horizon) + 1 if horizon % 1 == 0 and 30 <= horizon <= 400 else 121)[1:]
    design = np.concatenate([schema.design(select(reference, schema.regressors)) for reference in references])
    stratum = np.zeros(patients.height, dtype=np.int64) if (codes := schema.strata_of(patients)) is None else codes
    spans = Spans(times, None, np.full(len(times), np.bincount(stratum).argmax()))
    curves, (lower, upper) = mixture.curves(spans), mixture.band(spans, design)
    risk = mixture.risk(schema.design(patients))

    parts = []
    for g, (baseline, reference) in enumerate(zip(curves.cumulative[0], mixture.risk(design).diagonal(), strict=True)):
        own = cluster.to_numpy() == g + 1
        share = min(_MOST_RISKS / own.sum(), 1 / grain)
        cumulative = np.vstack(
            [
                np.outer(_coarse(risk[g, own & (stratum == number)], share), mixture.cumulative(times, number)[g])
                for number in np.unique(stratum[own])
            ]
        )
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
