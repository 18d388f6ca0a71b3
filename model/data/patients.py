"""From a table as it comes to the patients that can be used, saying what was changed or left out."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import polars as pl

from ...common.outcome_words import OUTCOMES, OutcomeWords, outcome_words
from ..errors import ModelError, Notice
from ..numerics.arrays import Array, dense_rank
from ..options import ColumnNames, ComparisonOptions
from .case_mix import CaseMix
from .column_uses import ColumnUses
from .columns import days, level_codes, levels_of, numbers, pandas_categories, select
from .doubts import doubts
from .follow_up import FollowUp, follow_up_doubts
from .outcome import Outcome
from .stay_facts import StayFacts


@dataclass(frozen=True)
class Patients:
    """All that the comparison of hospitals needs. The mixture adds its own columns."""

    outcome: Outcome
    group: Array
    """Each patient's hospital, as an index into `group_names`."""
    group_names: list[str]
    case_mix: CaseMix
    stays: StayFacts
    follow_up: FollowUp
    rows: Array
    """Where each patient stands in the user's table, from 0."""
    least_time: float
    """What a time of 0 becomes."""
    attrition: dict[str, int]
    notices: list[Notice]

    def __len__(self) -> int:
        return len(self.rows)

    def sorted_by(self, columns: Iterable[Array | None]) -> tuple[Self, Array]:
        """Order the patients and the hospitals by the outcome and these columns alone. Also return the order.

        Every sum and random draw then runs in the same order, however the table was sorted or its hospitals named.
        The case mix only orders the patients who are otherwise alike.
        """
        outcome, size = self.outcome, len(self)
        content = dense_rank([outcome.time, outcome.cause, *(one for one in columns if one is not None)])
        by_hospital = np.sort(self.group * size + content) % size
        members = np.split(by_hospital.astype(">u4"), np.bincount(self.group).cumsum()[:-1])
        old_codes = sorted(range(len(members)), key=lambda code: members[code].tobytes())
        group = np.argsort(old_codes)[self.group]
        tie_breakers = [*self.case_mix.columns.values(), self.case_mix.days, outcome.person]
        tie_breakers = [one for one in tie_breakers if one is not None]
        order = np.argsort(group * size + dense_rank([content, *tie_breakers]))
        in_order = replace(
            self,
            outcome=outcome.take(order),
            group=group[order],
            group_names=[self.group_names[code] for code in old_codes],
            case_mix=self.case_mix.take(order),
            rows=self.rows[order],
        )
        return in_order, order

    def sorted_by_case_mix(self) -> Self:
        return self.sorted_by([*self.case_mix.columns.values(), self.outcome.entry])[0]

    def by_name(self, table: pl.DataFrame) -> pl.DataFrame:
        """Name the rows of a table that has one for each hospital, and sort them: numbers by value, and then text."""
        names = self.group_names
        order = sorted(range(len(names)), key=lambda j: (int(names[j]) if names[j].isdecimal() else np.inf, names[j]))
        return pl.DataFrame({"group": names}).hstack(table)[order]

    def by_cluster_and_name(self, table: pl.DataFrame) -> pl.DataFrame:
        """Do the same for a table that has all the hospitals of each cluster in turn."""
        parts = enumerate(table.iter_slices(len(self.group_names)), 1)
        return pl.concat(self.by_name(part).select(pl.lit(g, pl.Int64).alias("cluster"), pl.all()) for g, part in parts)


class CheckedTable:
    """A table whose values have all been checked. Raises `ModelError` if it cannot be used.

    They are checked before any row is left out, so that messages give the user's own row numbers.
    """

    def __init__(self, table: Any, uses: ColumnUses, options: ComparisonOptions, in_hospital: bool = False) -> None:
        """`in_hospital` says that only deaths in hospital are known, although the times already run past discharge."""
        self.uses, self.options, names = uses, options, uses.names
        _check_one_use_each(uses)
        self.needed = [name for name in (names.time, names.event, names.group, names.entry) if name is not None]
        frame = select(table, [*self.needed, *uses.covariates, *filter(None, [uses.partition])])
        as_given = Outcome.read(frame, names, _words_for(names, in_hospital))
        if names.person:
            as_given = replace(as_given, person=_people(select(table, [names.person])[names.person]))
        self.follow_up = FollowUp.of(names, options.horizon, as_given.time)
        self.outcome = self.follow_up.applied(as_given, names.entry)
        self.dates = days(table, names.admitted) if names.admitted else None
        if self.dates is not None and self.dates.name not in frame.columns:
            frame = frame.with_columns(self.dates)
        for name in dict.fromkeys([*uses.numbers, *uses.listed]):
            if name in uses.numbers or frame[name].dtype.is_float():
                numbers(frame[name])
        self.frame, self.notices = frame, list(doubts(frame, uses, pandas_categories(table)))
        self.stays = StayFacts()
        if names.group:
            lost = frame[names.group].filter(~self._known_in(self.needed))
            self.stays = StayFacts.read(table, lost, self.notices)
        if self.follow_up.to_the_end:
            self.stays.columns["length_of_stay"] = as_given.time

    def _known_in(self, columns: Iterable[str]) -> Array:
        known = np.ones(self.frame.height, dtype=bool)
        for name in columns:
            if self.frame[name].has_nulls():
                known &= self.frame[name].is_not_null().to_numpy()
        return known

    def everyone(self) -> Patients:
        """Return all who have an outcome and a hospital. The verdicts are about these."""
        return self._patients(self.needed)

    def complete(self) -> Patients:
        """Return those who have no missing value. The mixture is fitted to these."""
        return self._patients(self.frame.columns)

    def _about_blanks(self, column: pl.Series, needed: list[str]) -> Notice:
        rows, blanks = f"Rows with a missing value in '{column.name}'", column.null_count()
        if column.name not in needed:
            return Notice(f"{rows} were kept, and given that column's average effect", blanks)
        if column.name in self.needed or not self.uses.names.group:
            return Notice(f"{rows} were left out", blanks)
        return Notice(f"{rows} were used for the verdicts on whole hospitals, but not for the model", blanks)

    def _patients(self, needed: list[str]) -> Patients:
        names, frame, outcome = self.uses.names, self.frame, self.outcome
        about_rows = [self._about_blanks(column, needed) for column in frame if column.has_nulls()]
        rows, attrition = _usable_rows(frame, self._known_in(needed), names.group, self.options.min_group_size)
        if len(rows) < frame.height:
            frame, outcome = frame[rows], outcome.take(rows)
        if not outcome.event.any():
            within = " within follow_up" if names.follow_up else ""
            raise ModelError(
                f"Column '{names.event}' has no {outcome.words.events}{within}, so there is no hazard to estimate."
            )
        if not outcome.time.any():
            raise ModelError(
                f"Column '{names.time}' is 0 in every row. Give the time to {outcome.words.event} or censoring."
            )
        notices = [*self.notices, *about_rows, *follow_up_doubts(outcome, names, self.options.horizon)]
        least_time = float(outcome.time[outcome.time > 0].min() / 2)
        if zeros := int((outcome.time == 0).sum()):
            notices.append(Notice(f"Times of 0 in '{names.time}' were changed to half the least positive time", zeros))

        group_names, group = ["all"], np.zeros(len(rows), dtype=np.int64)
        if names.group:
            group_names = levels_of(frame[names.group])
            group = level_codes(frame[names.group], group_names)
        return Patients(
            outcome=outcome.with_zeros_as(least_time),
            group=group,
            group_names=group_names,
            case_mix=CaseMix.read(frame, self.uses, None if self.dates is None else self.dates[rows].to_numpy()),
            stays=self.stays,
            follow_up=self.follow_up,
            rows=rows,
            least_time=least_time,
            attrition=attrition,
            notices=notices,
        )


def _words_for(names: ColumnNames, in_hospital: bool) -> OutcomeWords:
    """Check the settings that say what the outcome is, and return its words."""
    competing, to_discharge = names.competing, names.censoring == "discharge"
    if names.outcome not in (None, *OUTCOMES):
        raise ModelError("outcome must be 'death' or 'readmission'.")
    if competing is not None and (not isinstance(competing, Integral) or competing in (0, 1)):
        raise ModelError(
            f"competing must be the whole number that column '{names.event}' has for the competing event, such as 2. "
            "It cannot be 0 or 1, which mean a censored time and the event."
        )
    if to_discharge and (competing is not None or names.outcome not in (None, "death")):
        raise ModelError("censoring = 'discharge' is only for death with no competing event. Remove it.")
    return outcome_words(names.outcome, competing is not None, in_hospital or to_discharge)


def _people(column: pl.Series) -> Array:
    """Number the people. A row that names none is a person of its own."""
    named = column.rank("dense").cast(pl.Int64).fill_null(0).to_numpy()
    return np.where(named > 0, named, -1 - np.arange(len(named)))


def _check_one_use_each(uses: ColumnUses) -> None:
    names = uses.names
    taken = (names.time, names.event, names.group)
    if len(set(taken)) < len(taken):
        raise ModelError("The time, the event and the group must be three different columns. Check their names.")
    for name in uses.covariates:
        if name in taken:
            raise ModelError(f"Column '{name}' is the time, event or group, so it cannot also be a covariate.")
    if names.admitted and names.admitted in taken:
        raise ModelError(f"Column '{names.admitted}' is the time, event or group, so it cannot also be admitted.")
    if names.person and names.person in (names.time, names.event):
        raise ModelError(f"Column '{names.person}' is the time or the event, so it cannot also be the person.")
    if names.entry and names.entry in (*taken, names.admitted):
        raise ModelError(
            f"Column '{names.entry}' is the entry, so it cannot also be the time, event, group or admitted."
        )


def _usable_rows(frame: pl.DataFrame, keep: Array, group: str | None, least: int) -> tuple[Array, dict[str, int]]:
    complete = int(keep.sum())
    if not complete:
        blanks = ", ".join(f"{column.null_count():,} in '{column.name}'" for column in frame if column.has_nulls())
        raise ModelError(f"No row is complete. The missing values are: {blanks}. Check the table.")
    if group and least > 1:
        keep[keep] = frame.filter(keep).select(pl.len().over(group) >= least).to_series().to_numpy()
        if not keep.any():
            raise ModelError(f"No value of '{group}' has {least} patients. Lower min_group_size.")
    return np.flatnonzero(keep), {"rows": frame.height, "complete": complete, "large_hospital": int(keep.sum())}
