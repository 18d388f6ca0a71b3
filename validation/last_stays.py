"""The day up to which an extract's stays are complete. A later readmission could be missing from it."""

from collections.abc import Callable
from datetime import date, timedelta
from typing import Any, NamedTuple

import polars as pl

from ..common.rule_count import RuleCount

_USUAL_WEEK = 5
"""An extract with fewer discharges in a usual week cannot show where it ends."""
_STRAGGLERS = 0.25
"""An extract was cut on a day if less than this share of a week's discharges comes after it."""
_LONG_STAY = """
SELECT CAST(least(quantile_disc(discharge_date - admission_date, 0.99), 90) AS INTEGER)
FROM admissions WHERE NOT non_acute
"""


class StaysEnd(NamedTuple):
    last_discharge: date
    """The last day on which discharges were still at least half as common as usual."""
    complete_through: date
    """Nearly all the stays that began by this day had ended by `last_discharge`."""
    is_abrupt: bool
    """Whether the discharges stop there. Otherwise they only become rare."""


def stays_end(calendar: pl.DataFrame, value: Callable[[str], Any]) -> StaysEnd | None:
    """Find where the stays end, or return None if they are too few to tell.

    A stay reaches the file only at discharge, so the last admissions are complete only for the short stays.
    """
    days = calendar.filter(column="discharge_date")
    if days.is_empty():
        return None
    # A few stays may have a mistyped year, so the usual week is taken from before the last hundredth.
    late = days.filter(pl.col("rows").cum_sum() >= 0.99 * pl.col("rows").sum())["day"][0]
    weeks_before = (pl.lit(late) - pl.col("day")).dt.total_days() // 7
    weeks = days.group_by(week=weeks_before).agg(pl.sum("rows")).filter(pl.col("week").is_between(0, 51))
    usual = sorted([*weeks["rows"], *[0] * (52 - weeks.height)])[26]
    if usual < _USUAL_WEEK:
        return None
    last = days.filter(pl.col("rows").rolling_sum_by("day", "7d") >= usual / 2)["day"][-1]
    after = days.filter(pl.col("day").is_between(last, last + timedelta(365), closed="right"))["rows"].sum()
    return StaysEnd(last, last - timedelta(value(_LONG_STAY) or 0), after < _STRAGGLERS * usual)


def followed_through(end: StaysEnd | None, data_through: date, is_stated: bool) -> tuple[date, list[RuleCount]]:
    """Return the day on which the follow-up for readmission ends, and any doubts about that day."""
    if end is None:
        text = (
            "The extract has too few stays to show where they end. They are taken as complete up to data_through, "
            "although a stay reaches the extract only at discharge"
        )
        return data_through, [RuleCount("check_not_run", "admissions", "discharge_date", 1, 1, text)]
    if end.is_abrupt or not is_stated:
        return min(data_through, end.complete_through), []
    # Stays that only become rare may be those of patients who were chosen by their admission, so the stated day holds.
    is_early = end.last_discharge < data_through
    first = f"few discharges after {end.last_discharge}" if is_early else ""
    return data_through, [RuleCount("stays_stop_early", "admissions", "discharge_date", 1, int(is_early), first)]
