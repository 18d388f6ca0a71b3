"""The fitted patients and curves, as plain frames for a report."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from ..data.columns import select
from ..numerics.arrays import Array
from ..numerics.incidence import over_gamma
from .competing_curves import both_incidences, by_rank_of
from .families.laws.base import EDGES
from .families.spans import Spans
from .fitted import Mixture, Predictor
from .prediction import counted_outcome, values_of

_MOST_RISKS = 200


def as_fitted(model: Predictor, table: Any, assignments: pl.DataFrame) -> pl.DataFrame:
    """Return the model's columns for the rows that were used, with levels as text and everything else as numbers.

    The event's column holds the cause, so a competing event is 2.
    """
    schema = model.mixture.schema
    names = [*schema.profile_columns, *schema.hazard_columns, *filter(None, [schema.entry])]
    frame = select(table, [schema.time, schema.event, *names])[assignments["row"] - 1]
    levelled = schema.regressors | schema.categorical | schema.dependent | {schema.strata: schema.strata_levels}
    columns = {name: values_of(frame[name], levelled.get(name)) for name in names}
    outcome = counted_outcome(model, frame)
    return pl.DataFrame({schema.time: outcome.time, schema.event: outcome.cause.astype(np.int64), **columns})


def reference_patients(
    model: Predictor, patients: pl.DataFrame, cluster: pl.Series, grain: int
) -> list[dict[str, Any]]:
    """Choose a typical value of each regressor in each cluster: the commonest level, or a rounded median."""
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
    """Return the model's support, without any number that fewer than `grain` patients share. It could identify them."""
    levels = model.mixture.schema.regressors
    return [
        {
            name: [one for one in values if levels[name] or (patients[name].filter(cluster == g) == one).sum() >= grain]
            for name, values in supported.items()
        }
        for g, supported in enumerate(model.support, 1)
    ]


def _patients_frailties(mixture: Mixture, g: int) -> Array:
    """Return evenly spaced quantiles of the posterior frailty of a patient who is drawn from the cluster."""
    if (theta := mixture.theta[g, 0]) == 0:
        return np.ones(1)
    masses = mixture.patients[g] @ mixture.law.posterior(mixture.deaths[g], mixture.exposure[g], theta)
    return np.exp(np.interp((np.arange(100) + 0.5) / 100, masses.cumsum() / masses.sum(), EDGES[1:]))


def _coarse(risks: Array, share: float) -> Array:
    steps = max(int(len(risks) * share + 1e-9), 1)
    return np.quantile(risks, (np.arange(steps) + 0.5) / steps, method="inverted_cdf")


def _smoothed(mixture: Mixture, grain: int) -> Mixture:
    """Replace Cox's steps, which would disclose each day's events, with a few straight lines between round numbers."""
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
    """Return each cluster's curves up to the horizon: those of its reference patient, and two averages.

    The reference patient has a frailty of 1, and is in the commonest stratum. `average` is over the cluster's patients
    in their own hospitals, and `marginal` is over its patients and the frailty law. Both use one risk for each `grain`
    patients, since an exact average could be solved for the number of patients with each set of regressors.

    With a competing event, survival is the chance of neither event, and has no band. There is then the reference
    patient's `competing_cumulative` hazard, and the incidence of each event for that patient and for the `average`.
    """
    mixture = _smoothed(model.mixture, grain)
    schema, horizon = mixture.schema, model.horizon
    times = np.linspace(0, horizon, int(horizon) + 1 if horizon % 1 == 0 and 30 <= horizon <= 400 else 121)[1:]
    design = np.concatenate([schema.design(select(reference, schema.regressors)) for reference in references])
    stratum = np.zeros(patients.height, dtype=np.int64) if (codes := schema.strata_of(patients)) is None else codes
    spans = Spans(times, None, np.full(len(times), np.bincount(stratum).argmax()))
    curves = mixture.curves(spans)
    lower, upper = mixture.band(spans, design)
    risk, competing_risk = (of(schema.design(patients)) for of in (mixture.risk, mixture.competing_risk))

    parts = []
    for g, (baseline, reference) in enumerate(zip(curves.cumulative[0], mixture.risk(design).diagonal(), strict=True)):
        own = cluster.to_numpy() == g + 1
        share = min(_MOST_RISKS / own.sum(), 1 / grain)
        risks = {number: _coarse(risk[g, own & (stratum == number)], share) for number in np.unique(stratum[own])}
        cumulative = np.vstack([np.outer(risks[number], mixture.cumulative(times, number)[g]) for number in risks])
        frailties = _patients_frailties(mixture, g)
        average = np.mean([np.exp(-frailty * cumulative) for frailty in frailties], axis=(0, 1))
        columns = {
            "time": (0, times),
            "cumulative": (0, baseline * reference),
            "hazard": (np.nan, np.exp(curves.log_hazard[0, g]) * reference),
            "survival": (1, np.exp(-baseline * reference)),
            "lower": (1, lower[g]),
            "upper": (1, upper[g]),
            "marginal": (1, mixture.marginal(g, cumulative).mean(axis=0)),
            "average": (1, average.round(3)),  # without rounding, it could be solved for a withheld frailty
        }
        if mixture.competing:
            hazard, others = mixture.competing[g], []
            for number, some in risks.items():
                rows = own & (stratum == number)
                coarse = by_rank_of(risk[g, rows], competing_risk[g, rows], len(some))
                others.append(np.outer(coarse, hazard.cumulative(times, number)))
            other = over_gamma(hazard.theta, np.vstack(others))
            of_reference = hazard.cumulative(times, spans.stratum) * hazard.risk(design[g])
            columns |= _with_competing(baseline * reference, of_reference, cumulative, other, frailties)
            columns["marginal"] = 1, (mixture.marginal(g, cumulative) * np.exp(-other)).mean(axis=0)
        from_zero = {name: np.hstack([at_zero, later]) for name, (at_zero, later) in columns.items()}
        parts.append(pl.DataFrame({"cluster": g + 1} | from_zero, nan_to_null=True))
    return pl.concat(parts).cast({"cluster": pl.Int64})


def _with_competing(
    reference: Array, competing_reference: Array, patients: Array, competing: Array, frailties: Array
) -> dict[str, tuple[float, Array]]:
    """Make the curves that depend on the competing event, from the cumulative hazards of the two events."""
    own, other = both_incidences(reference[None], competing_reference[None])
    average = np.mean([both_incidences(frailty * patients, competing) for frailty in frailties], axis=0).round(3)
    no_band = np.full(len(own), np.nan)
    return {
        "survival": (1, 1 - own - other),
        "lower": (np.nan, no_band),
        "upper": (np.nan, no_band),
        "average": (1, 1 - average.sum(axis=0)),
        "competing_cumulative": (0, competing_reference),
        "incidence": (0, own),
        "competing_incidence": (0, other),
        "average_incidence": (0, average[0]),
        "average_competing_incidence": (0, average[1]),
    }
