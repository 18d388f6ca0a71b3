"""The outcome: how long each patient was followed, and what ended that."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np
import polars as pl

from ...common.observed_incidence import CENSORED, COMPETING, EVENT, aalen_johansen
from ...common.outcome_words import DEATH, OutcomeWords
from ..numerics.arrays import Array
from .columns import bad_value, numbers


class OutcomeColumns(Protocol):
    @property
    def time(self) -> str: ...
    @property
    def event(self) -> str: ...
    @property
    def entry(self) -> str | None: ...
    @property
    def competing(self) -> int | None: ...


@dataclass(frozen=True)
class Outcome:
    time: Array
    cause: Array
    """What ended each patient's follow-up, as an integer."""
    entry: Array | None = None
    """When each patient came under observation, if that can be after 0."""
    words: OutcomeWords = DEATH
    person: Array | None = None
    """A number for each row's person, if a person can have several rows."""

    @classmethod
    def read(cls, frame: pl.DataFrame, columns: OutcomeColumns, words: OutcomeWords) -> Self:
        """Read the named columns. A missing time becomes NaN, and a missing event counts as censored."""
        times, causes = _times(frame[columns.time]), _causes(frame[columns.event], columns.competing, words)
        if (entry := columns.entry) is None:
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

    @property
    def competing(self) -> Array:
        return self.cause == COMPETING

    @property
    def censored(self) -> Array:
        return self.cause == CENSORED

    def of_competing(self) -> Self:
        """Return the outcome in which the competing event is the one that counts."""
        return replace(self, cause=np.where(self.competing, EVENT, CENSORED).astype(np.int8))

    def incidences(self, end: float) -> tuple[float, float]:
        """Return the observed cumulative incidence by that time of the event, and of the competing event."""
        return aalen_johansen(self.time, self.cause, end, self.entry)

    def take(self, rows: Array) -> Self:
        entry, person = (None if one is None else one[rows] for one in (self.entry, self.person))
        return replace(self, time=self.time[rows], cause=self.cause[rows], entry=entry, person=person)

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


def _causes(column: pl.Series, competing: int | None, words: OutcomeWords) -> Array:
    """Read only 0/1, true/false and the stated competing value, since 1/2 means opposite things in different tools."""
    if column.dtype == pl.String:
        column = column.str.to_lowercase().replace({"true": "1", "false": "0"})
    values = column.cast(pl.Float64, strict=False)
    causes = {0.0: CENSORED, 1.0: EVENT} | ({} if competing is None else {float(competing): COMPETING})
    wrong = column.is_not_null() & ~values.is_in(list(causes)).fill_null(False)
    if wrong.any():
        raise bad_value(column.name, wrong, _about_causes(competing, words))
    return values.fill_null(0).replace_strict(causes, return_dtype=pl.Int8).to_numpy()


def _about_causes(competing: int | None, words: OutcomeWords) -> str:
    if competing is not None:
        return (
            f"the value must be 1 for {words.event}, {competing} for the competing event, and 0 for a censored time. "
            "Recode the column."
        )
    return (
        f"an event must be 1 or true for a {words.noun}, and 0 or false for a censored time. Recode the column. In "
        f"R's 1/2 coding, 2 is a {words.noun}. If the value stands for a competing event, give it as competing."
    )
