"""The outcome: how long each patient was followed, and what ended that."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from ...common.outcome_words import DEATH, OutcomeWords
from ..numerics.arrays import Array
from .columns import bad_value, numbers

CENSORED, EVENT = 0, 1
"""The causes. A censored patient's follow-up ended with nothing."""


@dataclass(frozen=True)
class Outcome:
    time: Array
    cause: Array
    """What ended each patient's follow-up, as an integer."""
    entry: Array | None = None
    """When each patient came under observation, if that can be after 0."""
    words: OutcomeWords = DEATH

    @classmethod
    def read(cls, frame: pl.DataFrame, time: str, event: str, entry: str | None, words: OutcomeWords = DEATH) -> Self:
        """Read the named columns. A missing time becomes NaN, and a missing event counts as censored."""
        times, causes = _times(frame[time]), _causes(frame[event], words)
        if entry is None:
            return cls(times, causes, None, words)
        entries = _times(frame[entry])
        if (late := (entries >= times) & (entries > 0)).any():
            problem = f"the entry is not before the time of {words.event} or censoring. Correct or remove the row."
            raise bad_value(entry, late, problem)
        return cls(times, causes, entries, words)

    @cached_property
    def event(self) -> Array:
        """Whether each patient had the event that the study counts."""
        return self.cause == EVENT

    def take(self, rows: Array) -> Self:
        entry = None if self.entry is None else self.entry[rows]
        return replace(self, time=self.time[rows], cause=self.cause[rows], entry=entry)

    def with_zeros_as(self, least_time: float) -> Self:
        return replace(self, time=np.where(self.time == 0, least_time, self.time))

    def unfollowed(self, patients: Array) -> Self:
        """Give the marked patients no follow-up. They then count for nothing, and no other array needs a copy."""
        entry = None if self.entry is None else np.where(patients, 0, self.entry)
        time, cause = np.where(patients, 0, self.time), np.where(patients, CENSORED, self.cause)
        return replace(self, time=time, cause=cause, entry=entry)

    def entered_before(self, time: float) -> Array:
        return np.ones(len(self.time), dtype=bool) if self.entry is None else self.entry < time


def _times(column: pl.Series) -> Array:
    times = numbers(column)
    if (times < 0).any():
        raise bad_value(column.name, times < 0, "the time is negative. Correct or remove the row.")
    return times


def _causes(column: pl.Series, words: OutcomeWords) -> Array:
    """Read only 0/1 and true/false, since 1/2 means opposite things in different tools."""
    if column.dtype == pl.String:
        column = column.str.to_lowercase().replace({"true": "1", "false": "0"})
    values = column.cast(pl.Float64, strict=False)
    wrong = column.is_not_null() & ~values.is_in([0.0, 1.0]).fill_null(False)
    if wrong.any():
        problem = (
            f"an event must be 1 or true for a {words.event}, and 0 or false for a censored time. Recode the column. "
            f"In R's 1/2 coding, 2 is a {words.event}."
        )
        raise bad_value(column.name, wrong, problem)
    return values.fill_null(CENSORED).to_numpy().astype(np.int8)
