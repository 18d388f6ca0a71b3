"""Finding dates that stand for a whole month or year, because too many fall on one day of it."""

from collections.abc import Iterator
from typing import NamedTuple

import polars as pl

from ...common.native_tables import NATIVE_TABLES
from ...common.rule_count import RuleCount, listed
from ..database import Database

_DAY = pl.col("day")
_DAY_OF_MONTH = (
    pl.when(_DAY.dt.month_end() == _DAY)
    .then(pl.lit("the last day of a month"))
    .otherwise(pl.format("day {} of a month", _DAY.dt.day()))
)
_DAY_OF_YEAR = pl.format("{} {}", _DAY.dt.day(), _DAY.dt.strftime("%B"))
# One day of the year has few dates, and a holiday or an epidemic's peak may double them.
_LEAST_RATIOS = ((_DAY_OF_MONTH, 1.5), (_DAY_OF_YEAR, 3.0))
_LEAST_Z = 4
_HOSPITAL_SHARE = 0.2


class Heap(NamedTuple):
    day: str
    """In words, such as "day 15 of a month"."""
    excess: int
    """The number of dates beyond those that are expected on that day."""


def _heaps(days: pl.DataFrame) -> pl.DataFrame:
    """Give the `name` and `excess` of each day of the month or year that has far too many of a `group`'s dates.

    A day is compared with the days a week before and a week after it, so that weekends and seasons make no heap.
    """
    for name, shift in (("before", "7d"), ("after", "-7d")):
        moved = days.select("group", _DAY.dt.offset_by(shift), pl.col("rows").alias(name))
        days = days.join(moved, on=["group", "day"], how="left")
    heaps, rows, usual = [], pl.col("rows"), pl.col("usual")
    for kind, ratio in _LEAST_RATIOS:
        totals = days.group_by("group", kind.alias("name")).agg(
            rows=rows.sum(), usual=pl.max_horizontal(pl.col("before").sum(), pl.col("after").sum())
        )
        heaped = totals.filter(rows > ratio * usual, rows - usual > _LEAST_Z * (rows + usual).sqrt())
        heaps.append(heaped.select("group", "name", excess=rows - usual).sort("name"))
    return pl.concat(heaps)


def largest_heap(days: pl.DataFrame) -> Heap | None:
    """Find the day of the month or year with the most dates in excess. `days` has the `rows` on each `day`."""
    heaps = [Heap(*row) for row in _heaps(days.with_columns(group=0)).select("name", "excess").rows()]
    # A heap on 1 July is also one on the first of a month, and then the more exact name is the better one.
    return max(reversed(heaps), key=lambda heap: heap.excess, default=None)


def count_heaped_hospitals(patients: pl.DataFrame) -> RuleCount:
    """Count the hospitals in which a fifth of the admissions or of the deaths are heaped. A large cohort hides them.

    `patients` has each one's `group`, `admitted`, `ended` and `event`.
    """
    found = set()
    for dates in (patients.select("group", day="admitted"), patients.filter(event=1).select("group", day="ended")):
        days = dates.drop_nulls().group_by("group", "day").agg(rows=pl.len().cast(pl.Int64))
        heaps = _heaps(days).join(days.group_by("group").agg(dates=pl.sum("rows")), on="group")
        found |= {*heaps.filter(pl.col("excess") > _HOSPITAL_SHARE * pl.col("dates"))["group"]}
    hospitals = patients["group"].n_unique()
    return RuleCount("heaped_hospitals", "cohort", "hospital", hospitals, len(found), listed("cohort", sorted(found)))


def count_heaps(db: Database, calendar: pl.DataFrame) -> Iterator[RuleCount]:
    """Count the heaped dates in each column of an extract that decides a time."""
    columns = {name: days.select("day", "rows") for (name,), days in calendar.group_by("column", maintain_order=True)}
    # The last exit date is left out, since a registry may give the end of its data to everyone who is still there.
    exits = db.frame("SELECT exit_date AS day, count(*) AS rows FROM patients WHERE day NOTNULL GROUP BY 1 ORDER BY 1")
    if exits.height > 1:
        columns["exit_date"] = exits[:-1]
    for column, days in columns.items():
        table = next(name for name, roles in NATIVE_TABLES.items() if column in roles)
        heap = largest_heap(days)
        first = f"{column} on {heap.day}" if heap else ""
        yield RuleCount("heaped_dates", table, column, int(days["rows"].sum()), heap.excess if heap else 0, first)
