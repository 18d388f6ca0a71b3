"""What was known of each patient on admission, for the risk model."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from ..numerics.arrays import Array
from .column_uses import ColumnUses
from .columns import few_levels, level_codes, numbers


@dataclass(frozen=True)
class CaseMix:
    columns: dict[str, Array]
    """The columns of `adjust`, as numbers or as the codes of levels."""
    levelled: frozenset[str]
    admitted: str | None
    """The name of the column of dates."""
    days: Array | None

    @classmethod
    def read(cls, frame: pl.DataFrame, uses: ColumnUses, days: Array | None) -> Self:
        columns, levelled = {}, set()
        for name in uses.case_mix:
            if name in uses.levels or (frame[name].dtype == pl.String and name not in uses.numbers):
                levelled.add(name)
                columns[name] = level_codes(frame[name], few_levels(frame[name]))
            else:
                values = numbers(frame[name])
                # Most of a risk model's columns are 0 or 1, and need only a byte for each patient.
                columns[name] = values.astype(np.int8) if ((values == 0) | (values == 1)).all() else values
        return cls(columns, frozenset(levelled), uses.names.admitted, days)

    def take(self, rows: Array) -> Self:
        columns = {name: values[rows] for name, values in self.columns.items()}
        return replace(self, columns=columns, days=None if self.days is None else self.days[rows])


NO_CASE_MIX = CaseMix({}, frozenset(), None, None)
