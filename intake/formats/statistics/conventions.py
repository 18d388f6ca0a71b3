"""What the three programs' files have in common."""

import re
from collections.abc import Mapping
from datetime import date
from typing import Any

import polars as pl

from ....common.user_errors import InputError

_DAYS_BEFORE_1970 = (date(1970, 1, 1) - date(1960, 1, 1)).days


def damaged(label: str) -> InputError:
    return InputError(f"{label} is damaged, cut short, or not what its ending says. Copy or export it again.")


def days_from_1960(days: pl.Expr) -> pl.Expr:
    """Turn day numbers into dates. A number that is too large becomes a date that no rule accepts."""
    whole = days.floor() - _DAYS_BEFORE_1970
    return pl.when(whole.abs() > 3_000_000).then(-1_000_000).otherwise(whole).cast(pl.Int32).cast(pl.Date)


def zero_padded(column: pl.Expr, width: int) -> pl.Expr:
    """Write a number with its leading zeros, because a number that is shown with them is a code."""
    return column.cast(pl.String).str.strip_suffix(".0").str.zfill(width)


def as_labels(labels: Mapping[Any, str]) -> dict[str, str]:
    return {re.sub(r"\.0$", "", str(code)): text.strip() for code, text in labels.items()}
