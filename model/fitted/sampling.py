"""Drawing patients from a mixture."""

import numpy as np
import polars as pl

from ..families.blocks import Blocks
from ..inputs.fit_data import FitData
from ..mixture import Margins, Mixture
from ..numerics.arrays import Array


def regressor_margins(data: FitData) -> Margins:
    margins: Margins = {}
    columns = iter(data.design.T)
    for name, levels in data.schema.regressors.items():
        if levels is not None:
            shares = [float(next(columns).mean()) for _ in levels[1:]]
            margins[name] = {"values": levels, "shares": [1 - sum(shares), *shares]}
            continue
        column = next(columns)
        values, counts = np.unique(column, return_counts=True)
        if len(values) <= 10:
            margins[name] = {"values": values.tolist(), "shares": (counts / len(column)).tolist()}
        else:
            margins[name] = {"normal": [float(column.mean()), float(column.std())]}
    return {name: margin for name, margin in margins.items() if name not in data.schema.profile_columns}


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
    risk = mixture.risk(mixture.schema.design(frame))[cluster, np.arange(len(cluster))]
    time = _time_at(mixture, cluster, rng.exponential(size=len(cluster)) / np.maximum(frailty * risk, 1e-300))
    return frame.with_columns(pl.Series(mixture.schema.time, time), *(_whole_numbers(frame[name]) for name in columns))


def _whole_numbers(column: pl.Series) -> pl.Series:
    """Levels such as "0" and "1" go back to being integers."""
    whole = column.cast(pl.Int64, strict=False)
    return whole if (whole.cast(column.dtype) == column).fill_null(False).all() else column


def _time_at(mixture: Mixture, cluster: Array, cumulative: Array) -> Array:
    """Invert each patient's H0 by bisection on log time."""
    low, high = np.full(len(cluster), -80.0), np.full(len(cluster), 80.0)
    for _ in range(50):
        middle = (low + high) / 2
        early = mixture.cumulative(np.exp(middle))[cluster, np.arange(len(cluster))] < cumulative
        low, high = np.where(early, middle, low), np.where(early, high, middle)
    return np.exp(low)
