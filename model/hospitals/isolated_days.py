"""Dates that lie far from all the others, as a slip in the year does."""

import polars as pl

_GAP_DAYS, _FEW = 366, 0.01


def is_isolated(days: pl.Series) -> pl.Series:
    """Over a year before or after the stretch that holds all but a few."""
    frame = days.sort().drop_nulls().to_frame("day")
    stretch = (pl.col("day").diff().dt.total_days() > _GAP_DAYS).fill_null(False).cum_sum()
    usual = frame.with_columns(stretch=stretch).filter(pl.len().over("stretch") > max(_FEW * frame.height, 1))["day"]
    return ~days.is_between(usual[0], usual[-1]).fill_null(True) if usual.len() else days.is_null() & False
