"""The reader of dates, and the evidence for which of day and month comes first."""

import math
import re
from collections.abc import Iterable
from datetime import date, timedelta
from functools import lru_cache
from typing import NamedTuple

from ...common.native_tables import EARLIEST, LATEST, MAX_AGE
from .scalars import is_special_missing

OPEN_YEAR = 9000
"""A date in this year or later stands for "not yet"."""

CLOCK = r"[ T:,]+[0-9]{1,2}[:.][0-9]{2}([:.][0-9]{2}([.,][0-9]+)?)? ?([AaPp][Mm])? ?"
ZONE = r"(Z|UTC|[+-][0-9]{2}(:?[0-9]{2})?)"
TIME_OF_DAY = rf"{CLOCK}{ZONE}?\s*$"

# Seven digits are a date such as 1122020, but for the numbers of 9999-12-31 in SAS, R and Excel.
_DAY_NUMBER = r"(-?(0|[1-9][0-9]{0,5})|2936549|2936547|2932896|2958465)([.,][0-9]+)?"

MIDDLE_OF_YEAR = (7, 15)
"""The month and the day that stand for those of a birth, where they are not known."""

_YEAR_PART, _MONTH_PART = r"(?P<year>(18[89]|19[0-9]|20[0-9])[0-9])", r"(?P<month>0[1-9]|1[0-2])"
_YEAR = re.compile(rf"{_YEAR_PART}([.,]0+)?")
_YEAR_AND_MONTH = (re.compile(f"{_YEAR_PART}[-/]?{_MONTH_PART}"), re.compile(f"{_MONTH_PART}[-/.]{_YEAR_PART}"))

_MONTH_NAMES = (
    "january february march april may june july august september october november december "
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre"
)
_MONTHS = {name[:n]: i % 12 + 1 for i, name in enumerate(_MONTH_NAMES.split()) for n in (3, 4, 9)}


class Ambiguous(Exception):
    """A date that could be read in more than one way. The text says what would settle it."""


class Written(NamedTuple):
    """A date's parts as written. Unless `ordered`, `day` and `month` are only its first and second numbers."""

    year: str
    month: int
    day: int
    ordered: bool
    year_may_lead: bool = False


@lru_cache(maxsize=100_000)
def _split(text: str) -> Written | None:
    if len(text) > 11 and ":" in text:
        text = re.sub(TIME_OF_DAY, "", text)
    if found := re.fullmatch(r"(\d{4})([-/. ])(\d{1,2})\2(\d{1,2})", text):
        return Written(found[1], int(found[3]), int(found[4]), True)
    if found := re.fullmatch(r"(\d{1,2})([-/. ]) ?(\d{1,2})\2 ?(\d{4}|\d{2})", text):
        return Written(found[4], int(found[3]), int(found[1]), False, found[2] == "-" and len(found[4]) == 2)
    if found := re.fullmatch(r"(\d{7,8})([.,]0+)?", text):
        digits = found[1].zfill(8)
        # With the year last, these two digits are its century, which is never a month.
        if int(digits[4:6]) <= 12:
            return Written(digits[:4], int(digits[4:6]), int(digits[6:]), True)
        return Written(digits[4:], int(digits[2:4]), int(digits[:2]), False)
    found = re.fullmatch(r"(?P<day>\d{1,2})[-/. ]*(?P<month>[a-z]+)[-/., ]*(?P<year>\d{4}|\d{2})", text.lower())
    found = found or re.fullmatch(r"(?P<month>[a-z]+)[-. ]+(?P<day>\d{1,2})[-, ]+(?P<year>\d{4})", text.lower())
    if found and found["month"] in _MONTHS:
        return Written(found["year"], _MONTHS[found["month"]], int(found["day"]), True)
    return None


def is_written_date(text: str) -> bool:
    return _split(text) is not None


def orders_shown(texts: Iterable[str]) -> set[str]:
    """Return the orders, of "dmy" and "mdy", that some value proves."""
    shown = set()
    for text in texts:
        if (written := _split(text)) and not written.ordered and not written.year_may_lead:
            if 12 < written.day <= 31 and 1 <= written.month <= 12:
                shown.add("dmy")
            elif 12 < written.month <= 31 and 1 <= written.day <= 12:
                shown.add("mdy")
    return shown


def numbers_are_years(texts: Iterable[str], origin: date | None) -> bool:
    """Tell whether the numbers in a column of dates are years, such as 1943, and not day numbers.

    Most of them decide it, since a few may be slips or codes such as 9999. From the origins of SAS, R and Excel,
    such day numbers would all fall within a few months, long ago. From a recent origin they may well be days.
    """
    numbers = [text for text in texts if re.fullmatch(_DAY_NUMBER, text)]
    years = [text for text in numbers if _YEAR.fullmatch(text)]
    return (origin is None or origin.year <= 1970) and 2 * len(years) > len(numbers)


def rough_birth_date(text: str, as_years: bool) -> date | None:
    """Return the middle of a month or a year of birth, or None if the text is neither."""
    if as_years and (found := _YEAR.fullmatch(text)):
        return date(int(found["year"]), *MIDDLE_OF_YEAR)
    if found := next(filter(None, (form.fullmatch(text) for form in _YEAR_AND_MONTH)), None):
        return date(int(found["year"]), int(found["month"]), MIDDLE_OF_YEAR[1])
    return None


@lru_cache(maxsize=100_000)
def read_date(
    text: str | None, order: str | None, stated: bool = False, born_by: date | None = None, origin: date | None = None
) -> date | None:
    """Read one date. Return None for a blank, a special missing value or an open date.

    `order` is what the column or the study says, and `stated` that it was the study. `born_by` marks a birth date,
    and is the extract's last day. With an `origin`, a number of up to six digits counts the days from it.
    """
    if text is None or text == "infinity" or is_special_missing(text):
        return None
    if origin and re.fullmatch(_DAY_NUMBER, text):
        return _counted(origin, float(text.replace(",", ".")))
    if (written := _split(text)) is None:
        raise ValueError
    year, month, day, ordered, year_may_lead = written
    if not ordered:
        if (year_may_lead and not stated) or (order is None and day != month and max(day, month) <= 12):
            raise Ambiguous(
                'the dates do not show whether the day or the month is first. Set date_order to "dmy", "mdy" or "ymd"'
            )
        if order == "mdy":
            month, day = day, month
        elif order == "ymd":
            if len(year) == 4:
                raise ValueError
            year, day = f"{day:02}", int(year)
    return _in_range(date(int(year) if len(year) == 4 else _century(int(year), month, day, born_by), month, day))


def _counted(origin: date, days: float) -> date | None:
    try:
        return _in_range(origin + timedelta(math.floor(days)))
    except OverflowError:
        raise ValueError from None


def _in_range(day: date) -> date | None:
    if day.year >= OPEN_YEAR:
        return None
    if not EARLIEST <= day <= LATEST:
        raise ValueError
    return day


def _century(year: int, month: int, day: int, born_by: date | None) -> int:
    if born_by is not None:
        possible = [y for y in (1900 + year, 2000 + year) if (y, month, day) <= born_by.timetuple()[:3]]
        if len(possible) == 2 and born_by.year - possible[0] <= MAX_AGE:
            raise Ambiguous("a two-digit birth year could be in either century. Export the dates with four-digit years")
        return max(possible, default=1900 + year)
    if (year, month, day) == (99, 12, 31):
        raise Ambiguous("31 December 99 could mean 1999 or no date yet. Export the dates with four-digit years")
    return year + (2000 if year < 69 else 1900)
