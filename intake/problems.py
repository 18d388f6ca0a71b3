"""Wording intake's errors. A message gives a place and never a patient's id or date, because it may be logged."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager

from ..common.suggestions import SURE, did_you_mean
from ..common.user_errors import InputError


class Problems:
    """Gathers errors, so that the user hears of them all at once."""

    def __init__(self, messages: Iterable[str] = ()) -> None:
        self.messages = list(messages)
        self.exit_status = InputError.exit_status

    @contextmanager
    def noted(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.messages.append(str(error))
            self.exit_status = max(self.exit_status, error.exit_status)

    def add(self, other: "Problems") -> None:
        self.messages += other.messages
        self.exit_status = max(self.exit_status, other.exit_status)

    def raise_any(self) -> None:
        if self.messages:
            error = InputError("\n".join(dict.fromkeys(self.messages)))
            error.exit_status = self.exit_status
            raise error


def near_or_listed(name: str, known: Sequence[str], taken: Collection[str]) -> str:
    """Suggest one of the user's own names only if it is very close and not `taken`, as a guess may be followed."""
    if suggestion := did_you_mean(name, [one for one in known if one not in taken], SURE):
        return suggestion
    # One with a run of digits may be a patient's id or date, in a row that was taken for the header.
    shown = [f"'{one.strip()[:40]}'" for one in known if one.strip() and not re.search(r"\d\d", one)][:20]
    more = " and more" if len(shown) < len(known) else ""
    return f" It has {', '.join(shown)}{more}." if shown else ""


def missing_extra(reason: str, extra: str) -> InputError:
    return InputError(f'{reason}, which needs the {extra} extra. Install it with pip install ".[{extra}]".')
