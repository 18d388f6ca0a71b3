"""Reading the columns of a user's frame as numbers, levels, times and events."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import polars as pl

from ...common.spellings import fitted_level
from ...common.suggestions import suggestion_or_choices
from ..errors import BadValue, ModelError
from ..numerics.arrays import Array


def bad_value(column: str, faulty: Array | pl.Series, problem: str) -> BadValue:
    """An error that names the first of the faulty rows."""
    return BadValue(column, int(np.argmax(np.asarray(faulty))), problem)


def column_names(frame: Any) -> list[str]:
    if isinstance(frame, pl.LazyFrame):
        return frame.collect_schema().names()
    if not isinstance(frame, Mapping) and not hasattr(frame, "columns"):
        raise ModelError(
            f"Expected a Polars or pandas DataFrame, not {type(frame).__name__}. "
            "In a Pipeline, call set_output(transform='pandas')."
        )
    return [str(name) for name in (frame if isinstance(frame, Mapping) else frame.columns)]


def select(frame: Any, names: Iterable[str]) -> pl.DataFrame:
    """The named columns of a Polars or pandas frame, or of a mapping, with NaN and blank text as gaps.

    Durations become days.

    With no names, the result has one column of its own, so that it keeps the number of rows.
    """
    return pl.DataFrame([_tidy(column) for column in _as_given(frame, names)])


def _as_given(frame: Any, names: Iterable[str]) -> list[pl.Series]:
    known, names = column_names(frame), list(dict.fromkeys(names))
    for name in names:
        if name not in known:
            raise ModelError(f"There is no column '{name}'.{suggestion_or_choices(name, known)}")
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
    """A column of dates, of text such as 2020-12-31, or of numbers, as numbers that keep its order."""
    (column,) = _as_given(frame, [name])
    if column.dtype not in (pl.Date, pl.Datetime) and (column := _tidy(column)).dtype == pl.String:
        dates = column.str.extract(r"^(\d{4}-\d\d-\d\d)(?:$|[T ])").str.to_date("%Y-%m-%d", strict=False)
        if (wrong := dates.is_null() & column.is_not_null()).any():
            raise bad_value(name, wrong, "not a date such as 2020-12-31. Convert the column to dates.")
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
    """Of each column that `pd.cut` or `pd.qcut` made, in their order."""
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
    values = [None if gap else value for value, gap in zip(column.tolist(), column.isna(), strict=True)]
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
    """A column as floats, with NaN for gaps."""
    values = column.cast(pl.Float64, strict=False)
    if values.null_count() > column.null_count():
        raise bad_value(
            column.name, values.is_null() & column.is_not_null(), "not a number. Correct it, or leave it blank."
        )
    array = values.to_numpy()
    if np.isinf(array).any():
        raise bad_value(column.name, np.isinf(array), "infinite. Correct it.")
    return array


def _as_text(distinct: pl.Series) -> list[str]:
    """Labels under which 1, 1.0, true and "1" are the same level."""
    if distinct.dtype == pl.String:
        return distinct.to_list()
    return [str(int(value)) if value == int(value) else str(value) for value in distinct]


def _distinct(column: pl.Series) -> pl.Series:
    # Polars starts its threads for this, which on a small table costs more than the work.
    return pl.Series(np.unique(column.to_numpy())) if column.dtype == pl.Int64 else column.unique().sort()


def levels_of(column: pl.Series) -> list[str]:
    """The distinct values in sorted order: numbers by value, text by code point."""
    if column.dtype.is_float():
        numbers(column)
    return _as_text(_distinct(column.drop_nulls()))


def level_codes(column: pl.Series, levels: list[str], unseen: int | None = None) -> Array:
    """The index of each value among the levels. A value outside them is an error, unless `unseen` is its code."""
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
        raise bad_value(
            column.name,
            result < 0,
            f"'{value}' was not seen when the model was fitted.{suggestion_or_choices(value, levels)}",
        )
    return np.where(result < 0, unseen or 0, result)


def follow_up(frame: pl.DataFrame, name: str) -> Array:
    time = numbers(frame[name])
    if (time < 0).any():
        raise bad_value(name, time < 0, "the time is negative. Correct or remove the row.")
    return time


def entry_times(frame: pl.DataFrame, name: str | None, time: Array) -> Array | None:
    if name is None:
        return None
    entry = follow_up(frame, name)
    if (wrong := (entry >= time) & (entry > 0)).any():
        raise bad_value(
            name, wrong, "the entry is not before the time of death or censoring. Correct or remove the row."
        )
    return entry


def events(column: pl.Series) -> Array:
    """True for a death. Only 0/1 and true/false are read, since 1/2 means opposite things in different tools."""
    if column.dtype == pl.String:
        column = column.str.to_lowercase().replace({"true": "1", "false": "0"})
    values = column.cast(pl.Float64, strict=False)
    wrong = column.is_not_null() & ~values.is_in([0.0, 1.0]).fill_null(False)
    if wrong.any():
        raise bad_value(
            column.name,
            wrong,
            "an event must be 1 or true for a death, and 0 or false "
            "for a censored time. Recode the column; in R's 1/2 coding, 2 is a death.",
        )
    return values.to_numpy() == 1
