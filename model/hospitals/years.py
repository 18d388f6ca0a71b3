"""The verdicts on each hospital in each year of admission. Together they are one family of tests.

Each function takes the patients, with their `group`, their `year`, whether they `died`, and their summed hazard as
`expected`. A patient without a year is in no test.
"""

import numpy as np
import polars as pl

from ..numerics.arrays import Array
from .typical import typical_ratio
from .verdicts import Verdicts


def yearly_level(patients: pl.DataFrame) -> pl.Expr:
    """Return the factor on the hazard that gives each year's typical hospital. The risk model misses quick changes."""
    grid, (_, events, expected) = _counts(patients)
    levels = dict(zip(grid["year"].unique(maintain_order=True), map(typical_ratio, events, expected), strict=True))
    return pl.col("year").replace_strict(levels, default=1.0, return_dtype=pl.Float64)


def yearly_verdicts(patients: pl.DataFrame, rate: float, dependence: float) -> pl.DataFrame:
    """Return a row for each `group` and `period`, even without patients. The false discovery rate is over them all."""
    grid, (sizes, events, expected) = _counts(patients)
    verdicts = Verdicts.of(sizes, events.astype(np.int64), expected, rate, dependence)
    table = grid.select("group", period="year").hstack(verdicts.table(pl.DataFrame()))
    return table.cast({"flag": pl.String}).sort("group", "period")


def _counts(patients: pl.DataFrame) -> tuple[pl.DataFrame, list[Array]]:
    """List each year's hospitals. Return their patients, events and expected events too, with a row for each year."""
    years, groups = (patients.select(name).drop_nulls().unique().sort(name) for name in ("year", "group"))
    grid = years.join(groups, how="cross", maintain_order="left_right")
    dated = patients.join(grid.with_row_index("cell"), ["year", "group"], maintain_order="left")
    sums = (np.bincount(dated["cell"], weights, grid.height) for weights in (None, dated["died"], dated["expected"]))
    return grid, [one.reshape(years.height, groups.height) for one in sums]
