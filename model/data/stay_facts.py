"""What a table says about each patient's stay and its record, in the optional columns that `RECORD_COLUMNS` names."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import polars as pl

from ...common.record_columns import RECORD_COLUMNS
from ..errors import ModelError, Notice
from ..numerics.arrays import Array
from .columns import column_names, level_codes, levels_of, select

_AMOUNTS = ("secondary_diagnoses", "length_of_stay")
_ANSWERS = {"true": "1", "yes": "1", "false": "0", "no": "0"}


@dataclass(frozen=True)
class StayFacts:
    """No verdict depends on these. They are shown beside it, and may give a caution."""

    columns: dict[str, Array] = field(default_factory=dict)
    """A number for each row of the user's table, or NaN."""
    received: Counter[str] | None = None
    """How many patients each hospital received who are charged to another."""
    without_outcome: Counter[str] = field(default_factory=Counter)
    """How many of each hospital's rows were left out for a missing time or event."""

    @classmethod
    def read(cls, table: Any, without_outcome: pl.Series, notices: list[Notice]) -> Self:
        """Read the columns that are there. The user did not ask for them, so a wrong one only gets a warning."""
        columns, received = {}, None
        for name in (name for name in RECORD_COLUMNS if name in column_names(table)):
            try:
                column = select(table, [name])[name]
                if name == "transferred_to":
                    received = _counted(column)
                else:
                    columns[name] = _values(column)
            except ModelError:
                wanted = "numbers from 0 upwards" if name in _AMOUNTS else "0 and 1"
                wanted = "hospitals" if name == "transferred_to" else wanted
                notices.append(Notice(f"'{name}' should hold only {wanted}. It has other values, so it was not used"))
        return cls(columns, received, _counted(without_outcome))


def _counted(hospitals: pl.Series) -> Counter[str]:
    if not (names := levels_of(hospitals)):
        return Counter()
    return Counter(dict(zip(names, np.bincount(level_codes(hospitals.drop_nulls(), names)).tolist(), strict=True)))


def _values(column: pl.Series) -> Array:
    if column.dtype == pl.String:
        column = column.str.to_lowercase().replace(_ANSWERS).str.replace(",", ".", literal=True)
    values = column.cast(pl.Float64, strict=False)
    allowed = (values >= 0) & values.is_finite() if column.name in _AMOUNTS else values.is_in([0.0, 1.0])
    if values.null_count() > column.null_count() or not allowed.all():
        raise ModelError(column.name)
    return values.to_numpy()
