"""Columns that can be fitted as they are, but probably do not mean what the fit takes them to mean."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from ...common.spellings import listed_twins, twins
from ..errors import Notice
from ..numerics.arrays import Array
from .column_uses import ColumnUses
from .columns import numbers

_HIGH_MISSING_CODES = (9, 88, 98, 99, 99.9, 777, 888, 997, 998, 999, 999.9, 8888, 9998, 9999, 99999, 999999)
_LOW_MISSING_CODES = (-1, -7, -8, -9, -88, -99, -999, -9999)


def doubts(frame: pl.DataFrame, uses: ColumnUses, categories: list[str]) -> Iterator[Notice]:
    """Warn of doubtful types, spellings and values. `categories` are the columns that pandas holds as such."""
    for name in uses.typed_by_content:
        yield from _doubtful_type(frame[name], name in categories or name in uses.levels)
    for name in dict.fromkeys(filter(None, [uses.names.group, *uses.typed_by_content, *uses.levels])):
        is_text = frame[name].dtype == pl.String and name not in uses.numbers
        if is_text and (pairs := twins(frame[name].drop_nulls().unique().sort())):
            yield Notice(
                f"In '{name}', {listed_twins(pairs)} were fitted as different values, but may be spellings of one "
                "name. If they are, write it in one form throughout"
            )
    if (group := uses.names.group) and _may_be_rounded(frame[group]):
        yield Notice(
            f"'{group}' holds codes with more digits than its type of float can keep, so different hospitals may have "
            "become one. Read the column again from its source, as text"
        )
    quantities = [name for name in uses.typed_by_content if frame[name].dtype != pl.String]
    for name in dict.fromkeys([uses.names.time, *uses.numbers, *quantities]):
        values = numbers(frame[name])
        if codes := _missing_codes(values[~np.isnan(values)]):
            yield Notice(
                f"'{name}' holds {' and '.join(f'{code:g}' for code in codes)}, far from its other values. That was "
                "fitted as a real number. If it stands for a missing value, make it blank or list it under missing",
                int(np.isin(values, codes).sum()),
            )


def _may_be_rounded(codes: pl.Series) -> bool:
    return codes.dtype.is_float() and (codes.abs() >= (2**24 if codes.dtype == pl.Float32 else 2**53)).any()


def _doubtful_type(column: pl.Series, is_category: bool) -> Iterator[Notice]:
    """Warn if a column probably has the wrong type, which decides whether it has one effect or one for each value."""
    if column.dtype == pl.String:
        words = column.is_not_null() & column.cast(pl.Float64, strict=False).is_null()
        if 0 < column.filter(words).n_unique() < column.n_unique() / 5:
            yield Notice(
                f"'{column.name}' holds numbers and some text, first in row {words.arg_true()[0] + 1}, so each value "
                "got its own effect. For one linear effect, make that text blank and give the column as numbers"
            )
    elif is_category and column.drop_nulls().n_unique() > 2:
        yield Notice(
            f"'{column.name}' holds numbers, so it was fitted as one linear effect. To give each value its own effect, "
            "convert the column to text or, for a file, list it under codes"
        )


def _missing_codes(values: Array) -> list[float]:
    """Find the usual codes for a missing value, where they are farther from the other values than those span."""
    if not len(values) or (values.min() > max(_LOW_MISSING_CODES) and values.max() < min(_HIGH_MISSING_CODES)):
        return []
    high, low = (np.isin(values, codes) for codes in (_HIGH_MISSING_CODES, _LOW_MISSING_CODES))
    if len(rest := values[~(high | low)]) == 0 or (span := np.ptp(rest)) == 0:
        return []
    far = (high & (values > rest.max() + span)) | (low & (values < rest.min() - span))
    # In a quantity that is otherwise never negative, -9 is always a code. So is -1, unless the quantity starts from 0.
    far |= low & (rest.min() >= 0) & ((values < -1) | (rest.min() > 1))
    return np.unique(values[far]).tolist()
