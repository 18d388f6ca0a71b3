"""What the model raises and warns about."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Self

from ..common.user_errors import UserError


class ModelError(UserError, ValueError):
    """The table or the settings cannot give a result. The message names the cause and a remedy."""


class BadValue(ModelError):
    """One value is at fault. Its place is kept apart, so that a caller can give the row of a file instead."""

    def __init__(self, column: str, row: int, problem: str) -> None:
        self.column, self.row, self.problem = column, row, problem
        super().__init__(f"Column '{column}', row {row + 1}: {problem}")


class FitWarning(UserWarning):
    """Something that limits trust in a fit, or that was changed in its input."""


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
