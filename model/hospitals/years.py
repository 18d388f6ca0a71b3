"""The verdicts on each hospital in each year of admission. Together they are one family of tests."""

import numpy as np
import polars as pl

from .typical import typical_ratio
from .verdicts import Verdicts


def yearly_verdicts(patients: pl.DataFrame, rate: float, dependence: float) -> pl.DataFrame:
    """Judge each hospital against the typical one of the same year, at this false discovery rate over all years.

    `patients` has each one's `group`, `year`, whether they `died`, and their summed hazard as `expected`.
    The result has a row for each `group` and `period`, even where there are no patients.
    """
    counts = patients.group_by("year", "group").agg(
        patients=pl.len(), events=pl.sum("died"), expected=pl.sum("expected")
    )
    years, groups = (counts.select(name).drop_nulls().unique() for name in ("year", "group"))
    grid = years.join(groups, how="cross").join(counts, ["year", "group"], "left").fill_null(0).sort("year", "group")
    sizes, events, expected = (
        grid[name].to_numpy().reshape(years.height, groups.height) for name in ("patients", "events", "expected")
    )
    levels = np.array([typical_ratio(*year) for year in zip(events, expected, strict=True)])
    verdicts = Verdicts.of(
        sizes.astype(np.int64), events.astype(np.int64), expected * levels[:, None], rate, dependence
    )
    table = grid.select("group", period="year").hstack(verdicts.table(pl.DataFrame()))
    return table.cast({"flag": pl.String}).sort("group", "period")
