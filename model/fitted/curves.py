"""The fitted patients and curves, as plain frames for a report."""

from typing import Any

import numpy as np
import polars as pl

from ..columns import events, follow_up, level_codes, numbers, select
from ..results import Results

_MOST_RISKS = 200


def as_fitted(results: Results, table: Any, assignments: pl.DataFrame) -> pl.DataFrame:
    """The model's columns for the rows that were used, with levels as text and everything else as numbers."""
    schema = results.mixture.schema
    frame = select(table, [schema.time, schema.event, *schema.profile_columns, *schema.regressors])[
        assignments["row"] - 1
    ]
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


def curve_table(results: Results, patients: pl.DataFrame, cluster: pl.Series, grain: int) -> pl.DataFrame:
    """Each cluster's baseline curves up to the horizon, and its survival averaged over its patients and the frailty.

    The average takes one risk for each `grain` patients. An exact one could be solved for the count of each pattern.
    """
    mixture, horizon = results.mixture, results.horizon
    times = np.linspace(0, horizon, int(horizon) + 1 if horizon % 1 == 0 and 30 <= horizon <= 400 else 121)[1:]
    curves, (lower, upper) = mixture.curves(times), mixture.band(times)
    risk = mixture.risk(mixture.schema.design(patients))
    parts = []
    for g, cumulative in enumerate(curves.cumulative[0]):
        own = risk[g, cluster.to_numpy() == g + 1]
        steps = np.clip(len(own) // grain, 1, _MOST_RISKS)
        values = np.quantile(own, (np.arange(steps) + 0.5) / steps, method="inverted_cdf")
        columns = {
            "time": (0, times),
            "cumulative": (0, cumulative),
            "hazard": (np.nan, np.exp(curves.log_hazard[0, g])),
            "survival": (1, np.exp(-cumulative)),
            "lower": (1, lower[g]),
            "upper": (1, upper[g]),
            "marginal": (1, mixture.marginal(g, np.outer(values, cumulative)).mean(axis=0)),
        }
        parts.append(
            pl.DataFrame(
                {"cluster": g + 1} | {name: np.hstack(pair) for name, pair in columns.items()}, nan_to_null=True
            )
        )
    return pl.concat(parts).cast({"cluster": pl.Int64})
