"""What the model raises and warns about."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal, Self

from ..common.user_errors import UserError


class ModelError(UserError, ValueError):
    """The table or the settings cannot give a result. The message names the cause and a remedy.

    Examples
    --------
    >>> try:
    ...     frailty_regression(patients, time="dyas")
    ... except ModelError as error:
    ...     print(error)
    There is no column 'dyas'. Did you mean 'days'?
    """


class BadValue(ModelError):
    """One value is at fault. Its place is kept apart, so that a caller can give the row of a file instead."""

    def __init__(self, column: str, row: int, problem: str) -> None:
        self.column, self.row, self.problem = column, row, problem
        super().__init__(f"Column '{column}', row {row + 1}: {problem}")


@contextmanager
def naming_rows(rows: Any) -> Iterator[None]:
    """For work on some rows of a table: a value at fault is named by its row in the whole."""
    try:
        yield
    except BadValue as error:
        raise BadValue(error.column, int(rows[error.row]), error.problem) from None


class FitWarning(UserWarning):
    """Something that limits trust in a fit, or that was changed in its input.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", FitWarning)
    ...     _ = frailty_regression(patients.with_columns(hospital=1), time="days")
    >>> print(caught[0].message)
    There is a single hospital, whose frailty is part of the baseline, so none was fitted
    """


class Inadmissible(Exception):
    """A start broke a guard. The reason is published, so it never holds a count of patients."""


@dataclass(frozen=True)
class Notice:
    """A warning. Its count of rows stands apart from the text, so that a report can mask a small one."""

    text: str
    rows: int | None = None
    report_text: str | None = None
    """The same in the report's words, where those differ."""
    kind: Literal["general", "miscalibrated", "weak"] = "general"
    """The last two are faults of the risk model, which lead a report's warnings."""

    @classmethod
    def about_clusters(cls, wording: Callable[[str], str]) -> Self:
        """`wording` is given the word for a cluster, which the report calls a profile."""
        text, report_text = (words[0].upper() + words[1:] for words in map(wording, ("cluster", "profile")))
        return cls(text, report_text=report_text)

    def __str__(self) -> str:
        if self.rows is None:
            return self.text
        return f"{self.text} ({self.rows:,} {'row' if self.rows == 1 else 'rows'})"
