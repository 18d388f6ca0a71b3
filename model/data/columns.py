"""Reading the columns of a user's frame as numbers, levels and dates."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import polars as pl

from ...common.spellings import fitted_level
from ...common.suggestions import suggestion_or_choices
from ..errors import BadValue, ModelError
from ..numerics.arrays import Array

_MAX_LEVELS = 50


def bad_value(column: str, wrong: Array | pl.Series, problem: str) -> BadValue:
    """Make an error that names the first of the wrong rows."""
    return BadValue(column, int(np.argmax(np.asarray(wrong))), problem)


def column_names(frame: Any) -> list[str]:
    if isinstance(frame, pl.LazyFrame):
        return frame.collect_schema().names()
    if not isinstance(frame, Mapping) and not hasattr(frame, "columns"):
        raise ModelError(
            f"The table must be a Polars or pandas DataFrame, not {type(frame).__name__}. "
            "In a Pipeline, call set_output(transform='pandas')."
        )
    return [str(name) for name in (frame if isinstance(frame, Mapping) else frame.columns)]


def select(frame: Any, names: Iterable[str]) -> pl.DataFrame:
    """Take the named columns of a Polars or pandas frame, or of a mapping.

    NaN and blank text become missing values, and durations become days.
    With no names, the result has one column of its own, so that it keeps the number of rows.
    """
    return pl.DataFrame([_tidy(column) for column in _as_given(frame, names)])


def _as_given(frame: Any, names: Iterable[str]) -> list[pl.Series]:
    known, names = column_names(frame), list(dict.fromkeys(names))
    for name in names:
        if name not in known:
            raise ModelError(f"There is no column '{name}'.{suggestion_or_choices(name, known, taken=names)}")
        if known.count(name) > 1:
            raise ModelError(f"Two columns are named '{name}'. Rename or drop one.")
    if isinstance(frame, Mapping):
        frame = pl.DataFrame({**frame} or {"": [0]})
    frame = frame.collect() if isinstance(frame, pl.LazyFrame) else frame
    if not names:
        return [pl.Series("", np.zeros(len(frame)))]
    if isinstance(frame, pl.DataFrame):
        return [frame[name] for name in names]
    return [_from_pandas(name, frame.iloc[:, known.index(name)]) for name in names]


def days(frame: Any, name: str) -> pl.Series:
    """Read a column of dates, of text such as 2020-12-31, or of numbers, as numbers in the same order."""
    (column,) = _as_given(frame, [name])
    if column.dtype not in (pl.Date, pl.Datetime) and (column := _tidy(column)).dtype == pl.String:
        dates = column.str.extract(r"^(\d{4}-\d\d-\d\d)(?:$|[T ])").str.to_date("%Y-%m-%d", strict=False)
        if (wrong := dates.is_null() & column.is_not_null()).any():
            raise bad_value(name, wrong, "the value is not a date such as 2020-12-31. Convert the column to dates.")
        column = dates
    if column.dtype in (pl.Date, pl.Datetime):
        column = column.dt.date().to_physical()
    return pl.Series(name, numbers(column), nan_to_null=True)


def pandas_categories(frame: Any) -> list[str]:
    kinds = frame.dtypes.items() if hasattr(frame, "iloc") else ()
    return [str(name) for name, kind in kinds if kind.name == "category"]


def _intervals(column: Any) -> list[str]:
    categories = getattr(column.dtype, "categories", None)
    return list(map(str, categories)) if categories is not None and categories.dtype.name == "interval" else []


def interval_levels(frame: Any) -> dict[str, list[str]]:
    """Return the levels of each column that `pd.cut` or `pd.qcut` made, in their order."""
    columns = frame.items() if hasattr(frame, "iloc") else ()
    return {str(name): levels for name, column in columns if (levels := _intervals(column))}


def is_duration(frame: Any, name: str) -> bool:
    return _as_given(frame, [name])[0].dtype == pl.Duration


def _from_pandas(name: str, column: Any) -> pl.Series:
    """Convert without pyarrow, which pandas users need not have."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return pl.Series(name, column.to_numpy())
    if column.dtype.kind == "m":
        return pl.Series(name, column.to_numpy().astype("timedelta64[us]"))
    if _intervals(column):
        column = column.cat.rename_categories(str)
    values = [None if missing else value for value, missing in zip(column.tolist(), column.isna(), strict=True)]
    return pl.Series(name, values, strict=False)


def _tidy(column: pl.Series) -> pl.Series:
    if column.dtype == pl.Duration:
        return column.dt.total_microseconds() / 86_400e6
    if column.dtype.is_float():
        return column.fill_nan(None) if column.is_nan().any() else column
    if column.dtype in (pl.String, pl.Categorical, pl.Enum):
        return column.cast(pl.String).str.strip_chars().replace("", None)
    if column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null):
        return column
    raise ModelError(f"Column '{column.name}' has type {column.dtype}. Convert it to numbers or text.")


def numbers(column: pl.Series) -> Array:
    """Return a column as floats, with NaN for missing values."""
    values = column.cast(pl.Float64, strict=False)
    if values.null_count() > column.null_count():
        wrong = values.is_null() & column.is_not_null()
        raise bad_value(column.name, wrong, "the value is not a number. Correct it, or leave it blank.")
    array = values.to_numpy()
    if np.isinf(array).any():
        raise bad_value(column.name, np.isinf(array), "the value is infinite. Correct it.")
    return array


def whole_numbers(column: pl.Series) -> Array:
    """Read a column of counts."""
    values = numbers(column)
    if (wrong := (values < 0) | (values != values.round())).any():
        problem = (
            "a count must be a whole number, and cannot be negative. Correct it, or list the column under continuous."
        )
        raise bad_value(column.name, wrong, problem)
    return values


def _as_text(distinct: pl.Series) -> list[str]:
    """Return labels under which 1, 1.0, true and "1" are the same level."""
    if distinct.dtype == pl.String:
        return distinct.to_list()
    return [str(int(value)) if value == int(value) else str(value) for value in distinct]


def _distinct(column: pl.Series) -> pl.Series:
    # Polars starts its threads for this, which on a small table costs more than the work.
    return pl.Series(np.unique(column.to_numpy())) if column.dtype == pl.Int64 else column.unique().sort()


def levels_of(column: pl.Series) -> list[str]:
    """Return the distinct values in order: numbers by value, text by code point."""
    if column.dtype.is_float():
        numbers(column)
    return _as_text(_distinct(column.drop_nulls()))


def few_levels(column: pl.Series) -> list[str]:
    """Return a covariate's levels, and refuse a column that has too many."""
    found = levels_of(column)
    if len(found) > min(_MAX_LEVELS, max(len(column) // 2, 3)):
        raise ModelError(
            f"Column '{column.name}' has {len(found):,} levels in {len(column):,} rows, so it looks like an id or a "
            f"measurement. Leave it out, give it as numbers, or merge it into at most {_MAX_LEVELS} levels."
        )
    return found


def level_codes(column: pl.Series, levels: list[str], unseen: int | None = None) -> Array:
    """Return the index of each value among the levels. Any other value is an error, unless `unseen` is its code."""
    distinct = _distinct(column)
    index = {level: code for code, level in enumerate(levels)}
    labels = [label if label in index else fitted_level(label, levels) or "" for label in _as_text(distinct)]
    codes = np.array([index.get(label, -1) for label in labels], dtype=np.int64)
    if column.dtype == pl.String:
        result = column.replace_strict(distinct, codes).to_numpy()
    else:
        result = codes[np.searchsorted(distinct.to_numpy(), column.to_numpy())]
    if unseen is None and (result < 0).any():
        value = _as_text(column.filter(result < 0).head(1))[0]
        problem = f"'{value}' was not seen when the model was fitted.{suggestion_or_choices(value, levels)}"
        raise bad_value(column.name, result < 0, problem)
    return np.where(result < 0, unseen or 0, result)
