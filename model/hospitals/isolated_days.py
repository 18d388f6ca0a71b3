"""Dates that lie far from all the others, as those with a mistyped year do."""

import polars as pl

_GAP_DAYS, _FEW = 366, 0.01


def is_isolated(days: pl.Series) -> pl.Series:
    """Mark the dates that are more than a year before or after the period that holds nearly all of them."""
    frame = days.sort().drop_nulls().to_frame("day")
    stretch = (pl.col("day").diff().dt.total_days() > _GAP_DAYS).fill_null(False).cum_sum()
    usual = frame.with_columns(stretch=stretch).filter(pl.len().over("stretch") > max(_FEW * frame.height, 1))["day"]
    return ~days.is_between(usual[0], usual[-1]).fill_null(True) if usual.len() else days.is_null() & False
