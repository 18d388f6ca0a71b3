"""The form of the answers in the table `profile_checks`. The mixture gives one answer, and the risk model two."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import polars as pl

_COLUMNS: dict[str, Any] = {"question": str, "answer": bool, "statistic": float, "p_value": float, "finding": str}


class Answer(NamedTuple):
    question: str
    answer: bool | None
    """None if the data cannot tell."""
    statistic: float | None
    p_value: float | None
    finding: str


def answer_table(answers: Sequence[Answer]) -> pl.DataFrame:
    return pl.DataFrame(answers, _COLUMNS, orient="row")
