"""What the model raises and warns about."""

from collections.abc import Iterator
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
    """One value is wrong. Its place is kept apart, so that a caller can give the row of a file instead."""

    def __init__(self, column: str, row: int, problem: str) -> None:
        self.column, self.row, self.problem = column, row, problem
        super().__init__(f"Column '{column}', row {row + 1}: {problem}")


@contextmanager
def naming_rows(rows: Any) -> Iterator[None]:
    """During work on some rows of a table, name a wrong value by its row in the whole table."""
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
    There is only one hospital, so no frailty was fitted. Its effect is part of the baseline
    """


class Inadmissible(Exception):
    """A start broke a guard. The reason is published, so it never holds a count of patients."""


@dataclass(frozen=True)
class Notice:
    """A warning. Its count of rows stands apart from the text, so that a report can mask a small one."""

    text: str
    rows: int | None = None
    report_text: str | None = None
    """The same text in the report's words, if those differ."""
    kind: Literal["general", "technical", "caution", "miscalibrated", "weak", "exact"] = "general"
    """Says where a report shows it. A "technical" one is for the statistician, and a "caution" is shown with its
    hospital. "miscalibrated" and "weak" are about the risk model. An "exact" one could reveal a count, and is left out.
    """

    @classmethod
    def about_clusters(cls, template: str, **values: object) -> Self:
        """Fill in a template. `{cluster}` and `{Cluster}` stand for the word, which in a report is "profile"."""
        text, report_text = (
            template.format(cluster=word, Cluster=word.capitalize(), **values) for word in ("cluster", "profile")
        )
        return cls(text, report_text=report_text)

    def __str__(self) -> str:
        if self.rows is None:
            return self.text
        return f"{self.text} ({self.rows:,} {'row' if self.rows == 1 else 'rows'})"
