"""A ready table's times, as the days from the date of admission to the date of death or censoring."""

from collections.abc import Iterator

import polars as pl

from ...common.user_errors import InputError
from ..checks.heaped_dates import largest_heap
from ..settings import TableSettings
from .text import TableText

_TOLERATED_HEAP = 0.01


def days_between(frame: pl.DataFrame, text: TableText, settings: TableSettings) -> pl.Series:
    """Return the column of times. A row that lacks one of the two dates has no time."""
    assert settings.admitted
    assert settings.ended
    admitted, ended = (_dates(frame[name], text) for name in (settings.admitted, settings.ended))
    days = (ended - admitted).dt.total_days().cast(pl.Float64).alias(settings.time)
    if (early := days < 0).any():
        raise InputError(
            f"{text.place(ended.name, early)}: the date is before the admission in '{admitted.name}'. Correct or "
            "remove the row."
        )
    # Leaving these rows out would leave a cohort in which nearly everyone died.
    survived = frame[settings.event] == 0
    if (undated := survived & ended.is_null()).sum() * 2 > survived.sum():
        raise InputError(
            f"{text.place(ended.name, undated)}: most of the censored patients have no date here, so the column seems "
            "to hold only dates of events. Give each of them the last date on which they were followed."
        )
    return days


def heap_warnings(frame: pl.DataFrame, settings: TableSettings) -> Iterator[str]:
    """Warn of heaped dates of admission or death. Survivors' dates are left out, as many may be the study's end."""
    assert settings.admitted
    assert settings.ended
    for dates in (frame[settings.admitted], frame.filter(pl.col(settings.event) == 1)[settings.ended]):
        days = dates.drop_nulls().alias("day").value_counts(name="rows").cast({"rows": pl.Int64})
        if (heap := largest_heap(days)) and heap.excess > _TOLERATED_HEAP * dates.count():
            yield (
                f"In column '{dates.name}', too many dates fall on {heap.day}, so they probably stand for a whole "
                "month or year. The times are then not exact, and the rate over a short period is wrong. Ask for "
                "the exact dates"
            )


def _dates(column: pl.Series, text: TableText) -> pl.Series:
    if column.dtype != pl.Date:
        raise InputError(
            f"{text.place(column.name, column.is_not_null())}: the value is not a date, so the days cannot be counted "
            "from it. Write whole dates, as 2020-12-31. If they are day numbers, set date_origin under [table]."
        )
    return column
