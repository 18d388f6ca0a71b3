"""What intake raises. A message gives the place of a fault, never a patient's id or date, since it may be logged."""

import difflib
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache

SURE = 0.7
"""How alike one of a user's own names must be before it is suggested."""


class InputError(Exception):
    """The user's files or settings are at fault."""

    exit_status = 2


class Problems:
    """Gathers faults, so that the user hears of them all at once."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    @contextmanager
    def noted(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.messages.append(str(error))

    def raise_any(self) -> None:
        if self.messages:
            raise InputError("\n".join(dict.fromkeys(self.messages)))


@lru_cache(maxsize=10_000)
def plain(name: str) -> str:
    """A name without case, spaces or punctuation: `PATIENT ID`, `PatientId` and `patient_id` are one."""
    return re.sub(r"[\W_]+", "", name).casefold() or name.strip()


def closest(name: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    options = {plain(option): option for option in known}
    close = difflib.get_close_matches(plain(name), options, n=1, cutoff=cutoff)
    return options[close[0]] if close else None


def near_or_listed(name: str, known: Sequence[str]) -> str:
    """For a user's own names, where a weak guess may be followed: `admission_date` is not `data_dimissione`."""
    if close := closest(name, known, SURE):
        return f" Did you mean '{close}'?"
    # One with a run of digits may be a patient's id or date, in a row that was taken for the header.
    shown = [f"'{one.strip()[:40]}'" for one in known if one.strip() and not re.search(r"\d\d", one)][:20]
    return f" It has {', '.join(shown)}{' and more' * (len(shown) < len(known))}." if shown else ""


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence with a leading space, or nothing."""
    return f" Did you mean '{close}'?" if (close := closest(name, known)) else ""
