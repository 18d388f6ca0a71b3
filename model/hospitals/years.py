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
    years, groups = (patients.select(name).drop_nulls().unique().sort(name) for name in ("year", "group"))
    grid = years.join(groups, how="cross", maintain_order="left_right")
    dated = patients.join(grid.with_row_index("cell"), ["year", "group"], maintain_order="left")
    sizes, events, expected = (
        np.bincount(dated["cell"], weights, grid.height).reshape(years.height, groups.height)
        for weights in (None, dated["died"], dated["expected"])
    )
    levels = np.array([typical_ratio(*year) for year in zip(events, expected, strict=True)])
    verdicts = Verdicts.of(sizes, events.astype(np.int64), expected * levels[:, None], rate, dependence)
    table = grid.select("group", period="year").hstack(verdicts.table(pl.DataFrame()))
    return table.cast({"flag": pl.String}).sort("group", "period")
