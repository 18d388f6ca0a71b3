"""Finding the name that a user meant."""

import difflib
import re
from collections.abc import Collection, Iterable
from functools import lru_cache

SURE = 0.75
"""How alike one of a user's own names must be before it is suggested."""

_MOST_LISTED = 30


@lru_cache(maxsize=10_000)
def plain(name: str) -> str:
    """Remove case, spaces and punctuation, so that `PATIENT ID`, `PatientId` and `patient_id` are the same name."""
    return re.sub(r"[\W_]+", "", name).casefold() or name.strip()


def closest(name: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    """Find the name that is most like this one. `date_of_death` is like `death_date`, as it has the same words."""
    options = {plain(option): option for option in known}
    if reordered := [option for option in options.values() if _words(option) == _words(name) != set()]:
        return reordered[0]
    close = difflib.get_close_matches(plain(name), options, n=1, cutoff=cutoff)
    return options[close[0]] if close else None


def _words(name: str) -> set[str]:
    return set(map(str.casefold, re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[0-9]+", name))) - {"of"}


def did_you_mean(name: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    """Return a sentence that suggests the closest name, with a leading space. Return "" if no name is close."""
    return f" Did you mean '{close}'?" if (close := closest(name, known, cutoff)) else ""


def suggestion_or_choices(name: str, known: Collection[str], taken: Collection[str] = ()) -> str:
    """Return a sentence, with a leading space, that suggests the closest name or else lists the names.

    A name that is `taken` for another use is not suggested.
    """
    suggestion = "" if closest(name, known) in taken else did_you_mean(name, known)
    return suggestion or f" Choose from {', '.join(list(known)[:_MOST_LISTED])}."
