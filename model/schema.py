"""How a user's columns map onto the model's arrays."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from .arrays import Array
from .errors import CellError, ModelError
from .settings import nearest


class Covariates(NamedTuple):
    """One row a patient: continuous values, and the index of each categorical and dependent level."""

    continuous: Array
    categorical: Array
    dependent: Array


@dataclass(frozen=True)
class Schema:
    """Column names and levels, as fixed when the model was fitted. Ids and levels are held as text."""

    time: str
    event: str
    group: str | None
    regressors: dict[str, list[str] | None]
    """The levels of each text regressor, the reference first. None marks a numeric one."""
    continuous: dict[str, float]
    """A central value of each column, subtracted before squaring to keep precision."""
    categorical: dict[str, list[str]]
    dependent: dict[str, list[str]]
    groups: list[str]

    @property
    def terms(self) -> list[str]:
        """The names of the regression coefficients."""
        return [
            term
            for name, levels in self.regressors.items()
            for term in ([name] if levels is None else [f"{name}[{level}]" for level in levels[1:]])
        ]

    @property
    def profile_columns(self) -> list[str]:
        return [*self.continuous, *self.categorical, *self.dependent]

    def design(self, frame: pl.DataFrame) -> Array:
        """The regressors, (patients, terms)."""
        columns: list[Array] = []
        for name, levels in self.regressors.items():
            if levels is None:
                columns.append(numbers(frame[name]))
            else:
                codes = level_codes(frame[name], levels)
                columns += [codes == code for code in range(1, len(levels))]
        return _stack(columns, frame.height, float)

    def covariates(self, frame: pl.DataFrame) -> Covariates:
        def codes(columns: dict[str, list[str]]) -> Array:
            return _stack([level_codes(frame[name], levels) for name, levels in columns.items()], frame.height, np.int8)

        continuous = _stack([numbers(frame[name]) for name in self.continuous], frame.height, float)
        return Covariates(continuous, codes(self.categorical), codes(self.dependent))


def _stack(columns: list[Array], rows: int, dtype: type) -> Array:
    return np.array(columns, dtype=dtype).reshape(len(columns), rows).T


def column_names(frame: Any) -> list[str]:
    if isinstance(frame, pl.LazyFrame):
        return frame.collect_schema().names()
    if not isinstance(frame, Mapping) and not hasattr(frame, "columns"):
        raise ModelError(f"Expected a Polars or pandas DataFrame, not {type(frame).__name__}.")
    return [str(name) for name in (frame if isinstance(frame, Mapping) else frame.columns)]


def select(frame: Any, names: Iterable[str]) -> pl.DataFrame:
    """The named columns of a Polars or pandas frame, or of a mapping, with NaN and blank text as gaps.

    With no names, the result has one column of its own, so that it keeps the number of rows.
    """
    known, names = column_names(frame), list(dict.fromkeys(names))
    for name in names:
        if name not in known:
            raise ModelError(f"There is no column '{name}'. {nearest(name, known)}")
        if known.count(name) > 1:
            raise ModelError(f"Two columns are named '{name}'. Rename or drop one.")
    if isinstance(frame, Mapping):
        frame = pl.DataFrame({**frame} or {"": [0]})
    frame = frame.collect() if isinstance(frame, pl.LazyFrame) else frame
    if not names:
        return pl.DataFrame({"": np.zeros(len(frame))})
    if isinstance(frame, pl.DataFrame):
        return pl.DataFrame([_tidy(frame[name]) for name in names])
    return pl.DataFrame([_tidy(_from_pandas(name, frame.iloc[:, known.index(name)])) for name in names])


def pandas_categories(frame: Any) -> list[str]:
    kinds = frame.dtypes.items() if hasattr(frame, "iloc") else ()
    return [str(name) for name, kind in kinds if kind.name == "category"]


def _from_pandas(name: str, column: Any) -> pl.Series:
    """Convert without pyarrow, which pandas users need not have."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return pl.Series(name, column.to_numpy())
    values = [None if gap else value for value, gap in zip(column.tolist(), column.isna(), strict=True)]
    return pl.Series(name, values, strict=False)


def _tidy(column: pl.Series) -> pl.Series:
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
        raise CellError(
            column.name, values.is_null() & column.is_not_null(), "not a number. Correct it, or leave it blank."
        )
    array = values.to_numpy()
    if np.isinf(array).any():
        raise CellError(column.name, np.isinf(array), "infinite. Correct it.")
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
    codes = np.array([index.get(label, -1) for label in _as_text(distinct)], dtype=np.int64)
    if column.dtype == pl.String:
        result = column.replace_strict(distinct, codes).to_numpy()
    else:
        result = codes[np.searchsorted(distinct.to_numpy(), column.to_numpy())]
    if unseen is None and (result < 0).any():
        value = _as_text(column.filter(result < 0).head(1))[0]
        raise CellError(
            column.name, result < 0, f"'{value}' was not seen when the model was fitted. {nearest(value, levels)}"
        )
    return np.where(result < 0, unseen or 0, result)
