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
    """The columns of `adjust`, as numbers or as the codes of levels. A missing value is NaN."""
    levelled: frozenset[str]
    admitted: str | None
    """The name of the column of dates."""
    days: Array | None
    comorbidity: tuple[str, ...] = ()
    """The columns that come from coded diagnoses."""

    @classmethod
    def read(cls, frame: pl.DataFrame, uses: ColumnUses, days: Array | None) -> Self:
        columns, levelled = {}, set()
        for name in uses.case_mix:
            if name in uses.levels or (frame[name].dtype == pl.String and name not in uses.numbers):
                levelled.add(name)
                columns[name] = _codes(frame[name])
            else:
                values = numbers(frame[name])
                # Most of a risk model's columns are 0 or 1, and need only a byte for each patient.
                columns[name] = values.astype(np.int8) if ((values == 0) | (values == 1)).all() else values
        return cls(columns, frozenset(levelled), uses.names.admitted, days, tuple(uses.comorbidity))

    @property
    def with_dates(self) -> dict[str, Array]:
        return self.columns if self.days is None or not self.admitted else self.columns | {self.admitted: self.days}

    def amount(self, name: str) -> Array:
        """Return a column of comorbidity as numbers from 0 upwards.

        If the column has more than two levels, the most common level counts as 0 and all the others count as 1.
        """
        values = self.columns[name].astype(float)
        if name in self.levelled and np.nanmax(values) > 1:
            commonest = np.bincount(values[~np.isnan(values)].astype(np.int64)).argmax()
            return np.abs(values - commonest).clip(max=1)
        return values.clip(min=0)

    def take(self, rows: Array) -> Self:
        columns = {name: values[rows] for name, values in self.columns.items()}
        return replace(self, columns=columns, days=None if self.days is None else self.days[rows])


def _codes(column: pl.Series) -> Array:
    if not column.has_nulls():
        return level_codes(column, few_levels(column))
    codes = np.full(len(column), np.nan)
    if levels := few_levels(column):
        codes[column.is_not_null().to_numpy()] = level_codes(column.drop_nulls(), levels)
    return codes


NO_CASE_MIX = CaseMix({}, frozenset(), None, None)
