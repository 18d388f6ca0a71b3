"""How a table's times become follow-up: cut at a given time, or carried on for those who were discharged alive."""

import re
from collections.abc import Iterator
from dataclasses import replace
from math import ceil, floor, isfinite, log10
from numbers import Real
from typing import NamedTuple, Self

import numpy as np

from ...common.observed_incidence import CENSORED
from ..errors import ModelError, Notice
from ..numerics.arrays import Array
from ..options import ColumnNames
from .columns import bad_value
from .outcome import Outcome

_LEAST_SURVIVORS, _LONGEST_USUAL_STAY = 50, 21
_LATE_EVENTS = 0.05
"""There is a warning if more than this share of the events come after a horizon that the user gave."""


class FollowUp(NamedTuple):
    """A model keeps this, so that it reads new patients' outcomes as it read the fitted ones."""

    end: float | None = None
    """Nothing after this time counts."""
    to_the_end: bool = False
    """Whether a survivor's time is a length of stay, so that they count as alive until `end`."""

    @classmethod
    def of(cls, names: ColumnNames, horizon: float | None, times: Array) -> Self:
        end = names.follow_up
        if names.censoring not in (None, "independent", "discharge"):
            raise ModelError("censoring must be 'independent' or 'discharge'.")
        if end is not None and not (isinstance(end, Real) and isfinite(end) and end > 0):
            raise ModelError("follow_up must be a positive number, in the unit of the time column.")
        if end and horizon and horizon > end:
            raise ModelError(f"The horizon, {horizon:g}, is after the end of follow_up, {end:g}. Lower the horizon.")
        if end is None and names.censoring == "discharge":
            end = max(rounded_up(np.nanmax(times, initial=0)), horizon or 0)
        return cls(float(end) if end else None, names.censoring == "discharge")

    def applied(self, outcome: Outcome, entry_column: str | None = None) -> Outcome:
        """Return the outcome as it is counted. A missing time stays missing."""
        if self.end is None:
            return outcome
        if outcome.entry is not None and (late := outcome.entry >= self.end).any():
            problem = "the entry is not before the end of follow-up. Remove the row, or raise follow_up."
            raise bad_value(entry_column or "entry", late, problem)
        at_the_end = (outcome.time > self.end) | (self.to_the_end & ~outcome.event & ~np.isnan(outcome.time))
        time, cause = np.where(at_the_end, self.end, outcome.time), np.where(at_the_end, CENSORED, outcome.cause)
        return replace(outcome, time=time, cause=cause.astype(np.int8))


def rounded_up(time: float) -> float:
    """Round a time up to two digits, because the exact longest time would reveal one patient's time."""
    if not time > 0:
        return 0.0
    step = 10.0 ** (floor(log10(time)) - 1)
    return float(f"{ceil(round(time / step, 9)) * step:.2g}")


def follow_up_doubts(outcome: Outcome, names: ColumnNames, horizon: float | None) -> Iterator[Notice]:
    """Warn if the outcome seems to need `competing`, `censoring` or `follow_up`."""
    words = outcome.words
    if not words.is_death and words.competing is None:
        yield Notice(
            f"No competing event is given, so a patient who died counts as one who could still {words.verb}. Every "
            f"risk is then too high. Give deaths their own value in '{names.event}', and name it as competing"
        )
    elif words.competing and not outcome.competing.any():
        yield Notice(
            f"No patient {words.competing.past}. If those {words.competing.events} are missing from the records, a "
            f"hospital that has many of them seems to have too few {words.events}",
            kind="exact",
        )
    may_be_stays = words.is_death and names.censoring is None and names.competing is None
    if may_be_stays and names.group and _look_like_stays(outcome.time[~outcome.event], names.time):
        yield Notice(
            f"The survivors' times in '{names.time}' look like lengths of stay. If they are, {words.rate} is "
            "overstated, and a hospital that discharges sooner is judged unfairly. Then set censoring to "
            "'discharge', and otherwise to 'independent'"
        )
    if (
        horizon
        and names.group
        and not names.follow_up
        and (outcome.time[outcome.event] > horizon).mean() > _LATE_EVENTS
    ):
        yield Notice(
            f"The verdicts count the {words.events} of the whole follow-up, and some come after the horizon of "
            f"{horizon:g}. To judge only the time up to the horizon, set follow_up to {horizon:g}"
        )


def _look_like_stays(times: Array, column: str) -> bool:
    """Tell whether the times look like lengths of stay: whole days, mostly short, with no common last day."""
    if len(times) < _LEAST_SURVIVORS:
        return False
    median, longest = np.quantile(times, [0.5, 0.99])
    is_named = bool(re.search(r"(?i)(^|[^a-z])(los|stay)([^a-z]|$)", column))
    if is_named:
        return bool(median < longest)
    whole_days = (times[times >= 1] % 1 == 0).all() and longest >= 7
    are_few = longest <= _LONGEST_USUAL_STAY or median <= min(_LONGEST_USUAL_STAY, 0.4 * longest)
    return bool(whole_days and are_few and (times >= longest).mean() < 0.05)
