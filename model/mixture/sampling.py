"""Drawing patients from a mixture."""

import numpy as np
import polars as pl

from ..data.schema import Schema
from ..numerics.arrays import Array, bisect
from .families.blocks import Blocks
from .families.laws import LAWS
from .fitted import Margins, Mixture, Predictor


def draw_sample(model: Predictor, size: int, end: float, rng: np.random.Generator) -> pl.DataFrame:
    """Draw patients with every column of the model and their cluster, and censor them at `end`."""
    mixture, schema = model.mixture, model.mixture.schema
    sizes = mixture.patients.sum(axis=0)
    cluster = rng.choice(len(mixture.weights), size, p=mixture.weights)
    group = rng.choice(len(sizes), size, p=sizes / sizes.sum())
    frailty = draw_frailties(mixture, len(sizes), rng)[cluster, group]
    patients = draw_patients(mixture, model.margins, cluster, frailty, rng)
    time, ends = patients[schema.time].to_numpy(), end
    if mixture.steps:  # Cox's baseline is unknown after its last step
        last = np.array([steps["times"][-1] * (1 + 1e-9) for steps in mixture.steps])
        stratum = schema.strata_of(patients)
        ends = np.minimum(end, last[0 if stratum is None else stratum])
    columns = {schema.time: np.minimum(time, ends), schema.event: (time < ends).astype(np.int64)}
    if mixture.competing:
        other = _competing_times(mixture, patients, cluster, group, rng)
        is_tie = np.isclose(other, time, rtol=1e-9, atol=0)  # both baselines may jump on one day
        comes_first = np.where(is_tie, rng.random(size) < 0.5, other < time) & (other <= ends)
        columns[schema.time][comes_first], columns[schema.event][comes_first] = other[comes_first], schema.competing
    if schema.group:
        columns[schema.group] = np.array(schema.groups)[group]
    if schema.entry:
        columns[schema.entry] = np.zeros(size)
    name = "cluster"
    while name in patients.columns or name in columns:
        name += "_"
    columns[name] = cluster + 1
    return patients.with_columns(pl.Series(name, values) for name, values in columns.items())


def _competing_times(
    mixture: Mixture, patients: pl.DataFrame, cluster: Array, group: Array, rng: np.random.Generator
) -> Array:
    """Draw the time of each patient's competing event. It is infinite after the hazard's last step."""
    design, stratum = mixture.schema.design(patients), mixture.schema.strata_of(patients)
    times, gamma = np.empty(len(cluster)), LAWS["gamma"]
    for g, hazard in enumerate(mixture.competing):
        hospitals = len(hazard.frailties)
        frailty = gamma.sample(hazard.theta, hospitals, rng) if hazard.theta > 0 else np.ones(hospitals)
        reached = rng.exponential(size=len(cluster)) / np.maximum(hazard.risk(design) * frailty[group], 1e-300)
        for number, steps in enumerate(hazard.steps):
            own = (cluster == g) & (stratum is None or stratum == number)
            times[own] = np.array([*steps["times"], np.inf])[np.searchsorted(steps["cumulative"], reached[own])]
    return times


def draw_frailties(mixture: Mixture, hospitals: int, rng: np.random.Generator) -> Array:
    law, thetas = mixture.law, mixture.theta[:, 0]
    return np.array([law.sample(theta, hospitals, rng) if theta > 0 else np.ones(hospitals) for theta in thetas])


def draw_patients(
    mixture: Mixture, margins: Margins, cluster: Array, frailty: Array, rng: np.random.Generator
) -> pl.DataFrame:
    """Draw covariates and an uncensored time for patients of the given clusters (counted from 0) and frailties."""
    columns: dict[str, Array] = {}
    position = np.argsort(np.argsort(cluster, kind="stable"))
    sizes = np.bincount(cluster, minlength=len(mixture.weights))
    for name, block in Blocks(mixture.schema).members.items():
        parts = [block.sample({k: v[g] for k, v in mixture.blocks[name].items()}, n, rng) for g, n in enumerate(sizes)]
        columns |= {column: np.concatenate([part[column] for part in parts])[position] for column in block.columns}
    for name, margin in margins.items():
        if "normal" in margin:
            mean, sd = margin["normal"]
            columns[name] = rng.normal(mean, sd, len(cluster))
        else:
            columns[name] = rng.choice(margin["values"], len(cluster), p=margin["shares"])

    frame = pl.DataFrame({mixture.schema.time: np.zeros(len(cluster)), **columns})
    frame = _within_domain(mixture.schema, frame, cluster, rng)
    risk = mixture.risk(mixture.schema.design(frame))[cluster, np.arange(len(cluster))]
    stratum = mixture.schema.strata_of(frame)
    time = _time_at(mixture, cluster, stratum, rng.exponential(size=len(cluster)) / np.maximum(frailty * risk, 1e-300))
    return frame.with_columns(pl.Series(mixture.schema.time, time), *(_whole_numbers(frame[name]) for name in columns))


def _within_domain(schema: Schema, frame: pl.DataFrame, cluster: Array, rng: np.random.Generator) -> pl.DataFrame:
    """Give a patient another's values if the formula is undefined at theirs, as a logarithm is below 0."""
    if schema.formula is None:
        return frame
    usable, rows = np.isfinite(schema.formula.values(frame, schema.regressors)).all(axis=1), np.arange(frame.height)
    for g in np.unique(cluster[~usable]):
        if len(donors := np.flatnonzero(usable & (cluster == g))):
            rows[~usable & (cluster == g)] = rng.choice(donors, (~usable & (cluster == g)).sum())
    return frame[rows]


def _whole_numbers(column: pl.Series) -> pl.Series:
    """Turn levels such as "0" and "1" back into integers."""
    whole = column.cast(pl.Int64, strict=False)
    return whole if (whole.cast(column.dtype) == column).fill_null(False).all() else column


def _time_at(mixture: Mixture, cluster: Array, stratum: Array | None, cumulative: Array) -> Array:
    """Invert each patient's H0 by bisection on log time."""

    def reached(log_time: Array) -> Array:
        return ~(mixture.cumulative(np.exp(log_time), stratum)[cluster, np.arange(len(cluster))] < cumulative)

    return np.exp(bisect(reached, -80.0, np.full(len(cluster), 80.0))[0])
