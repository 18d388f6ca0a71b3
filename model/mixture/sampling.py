"""Drawing patients from a mixture."""

import numpy as np
import polars as pl

from ..data.schema import Schema
from ..numerics.arrays import Array
from .families.blocks import Blocks
from .fitted import Margins, Mixture, Predictor


def draw_sample(model: Predictor, size: int, end: float, rng: np.random.Generator) -> pl.DataFrame:
    """With every column of the model, censored at `end`, and each patient's cluster."""
    mixture, schema, sizes = model.mixture, model.mixture.schema, model.mixture.patients.sum(axis=0)
    cluster = rng.choice(len(mixture.weights), size, p=mixture.weights)
    group = rng.choice(len(sizes), size, p=sizes / sizes.sum())
    frailty = draw_frailties(mixture, len(sizes), rng)[cluster, group]
    patients = draw_patients(mixture, model.margins, cluster, frailty, rng)
    last, stratum = (
        np.array([steps["times"][-1] * (1 + 1e-9) for steps in mixture.steps or ()]),
        schema.strata_of(patients),
    )
    ends = np.minimum(end, last[0 if stratum is None else stratum] if len(last) else end)
    time = patients[schema.time].to_numpy()
    patients = patients.with_columns(
        pl.Series(schema.time, np.minimum(time, ends)),
        pl.Series(schema.event, (time < ends).astype(np.int64)),
        *([pl.Series(schema.group, np.array(schema.groups)[group])] if schema.group else []),
        *([pl.lit(0.0).alias(schema.entry)] if schema.entry else []),
    )
    name = "cluster"
    while name in patients.columns:
        name += "_"
    return patients.with_columns(pl.Series(name, cluster + 1))


def draw_frailties(mixture: Mixture, hospitals: int, rng: np.random.Generator) -> Array:
    return np.array(
        [mixture.law.sample(t, hospitals, rng) if t > 0 else np.ones(hospitals) for t in mixture.theta[:, 0]]
    )


def draw_patients(
    mixture: Mixture, margins: Margins, cluster: Array, frailty: Array, rng: np.random.Generator
) -> pl.DataFrame:
    """Covariates and an uncensored time for patients of the given clusters (from 0) and frailties."""
    columns: dict[str, Array] = {}
    position = np.argsort(np.argsort(cluster, kind="stable"))
    sizes = np.bincount(cluster, minlength=len(mixture.weights))
    for name, block in Blocks(mixture.schema).members.items():
        parts = [block.sample({k: v[g] for k, v in mixture.blocks[name].items()}, n, rng) for g, n in enumerate(sizes)]
        columns |= {column: np.concatenate([part[column] for part in parts])[position] for column in block.columns}
    for name, margin in margins.items():
        if "normal" in margin:
            columns[name] = rng.normal(margin["normal"][0], margin["normal"][1], len(cluster))
        else:
            columns[name] = rng.choice(margin["values"], len(cluster), p=margin["shares"])

    frame = pl.DataFrame({mixture.schema.time: np.zeros(len(cluster)), **columns})
    frame = _within_domain(mixture.schema, frame, cluster, rng)
    risk = mixture.risk(mixture.schema.design(frame))[cluster, np.arange(len(cluster))]
    stratum = mixture.schema.strata_of(frame)
    time = _time_at(mixture, cluster, stratum, rng.exponential(size=len(cluster)) / np.maximum(frailty * risk, 1e-300))
    return frame.with_columns(pl.Series(mixture.schema.time, time), *(_whole_numbers(frame[name]) for name in columns))


def _within_domain(schema: Schema, frame: pl.DataFrame, cluster: Array, rng: np.random.Generator) -> pl.DataFrame:
    """A normal draw may lie where a formula's logarithm is not defined. That patient takes another's values."""
    if schema.formula is None:
        return frame
    usable, rows = np.isfinite(schema.formula.values(frame, schema.regressors)).all(axis=1), np.arange(frame.height)
    for g in np.unique(cluster[~usable]):
        if len(donors := np.flatnonzero(usable & (cluster == g))):
            rows[~usable & (cluster == g)] = rng.choice(donors, (~usable & (cluster == g)).sum())
    return frame[rows]


def _whole_numbers(column: pl.Series) -> pl.Series:
    """Levels such as "0" and "1" go back to being integers."""
    whole = column.cast(pl.Int64, strict=False)
    return whole if (whole.cast(column.dtype) == column).fill_null(False).all() else column


def _time_at(mixture: Mixture, cluster: Array, stratum: Array | None, cumulative: Array) -> Array:
    """Invert each patient's H0 by bisection on log time."""
    low, high = np.full(len(cluster), -80.0), np.full(len(cluster), 80.0)
    for _ in range(50):
        middle = (low + high) / 2
        early = mixture.cumulative(np.exp(middle), stratum)[cluster, np.arange(len(cluster))] < cumulative
        low, high = np.where(early, middle, low), np.where(early, high, middle)
    return np.exp(low)
