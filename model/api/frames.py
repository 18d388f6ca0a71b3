"""What every method of the library shares: the fit, a user's frame with its gaps, and the form of a result table."""

import inspect
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ...common.frame_kinds import Output, as_output
from ..data.columns import column_names, select
from ..errors import FitWarning, ModelError, naming_rows
from ..mixture import prediction
from ..numerics.arrays import Array
from .results import Results


class NotFittedError(ModelError, AttributeError):
    """An attribute error too, so that `hasattr` can tell a fitted model."""


class HasFit:
    output: Output
    _results: Results | None

    @property
    def _fitted(self) -> Results:
        if self._results is None:
            raise NotFittedError("This model is not fitted yet. Call fit(frame) first.")
        return self._results

    def _shown(self, table: pl.DataFrame | None) -> Any:
        try:
            return None if table is None else as_output(table, self.output)
        except ValueError as error:
            raise ModelError(str(error)) from None


def _warn(text: str) -> None:
    """At the user's own line, however many of the library's methods lie between."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__package__") == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(text, FitWarning, level)


class CompleteRows(NamedTuple):
    """The rows of a user's frame that have every column that is needed."""

    frame: pl.DataFrame
    rows: Array
    height: int

    @classmethod
    def of(cls, results: Results, table: Any, columns: Iterable[str]) -> "CompleteRows":
        """Warns of gaps, and of values far from those that were fitted."""
        frame = select(table, columns)
        rows = np.flatnonzero(frame.select(pl.all_horizontal(pl.all().is_not_null())).to_series())
        gaps = [column.name for column in frame if column.has_nulls()]
        if frame.height and not len(rows):
            raise ModelError(f"No row is complete. Fill in {', '.join(map(repr, gaps))}.")
        found = cls(frame[rows], rows, frame.height)
        if gaps:
            count = f"{frame.height - len(rows):,} of {frame.height:,} rows"
            _warn(f"Rows with a gap in {', '.join(map(repr, gaps))} have no result ({count})")
        with naming_rows(rows):
            for name, far in prediction.unusual(results, found.frame):
                found.warn(name, far, prediction.FAR_OUTSIDE)
        return found

    def warn(self, column: str, faulty: Array, problem: str) -> None:
        place = f"Column '{column}', row {self.rows[faulty.argmax()] + 1}"
        _warn(f"{place}: {problem} ({faulty.sum():,} of {self.height:,} rows)")

    def apply(self, function: Callable[[pl.DataFrame], Any]) -> Any:
        with naming_rows(self.rows):
            return function(self.frame)

    def each(self, function: Callable[[pl.DataFrame], Array]) -> Array:
        """A result for each of the user's rows, which is NaN for one with a gap."""
        values = self.apply(function)
        result = np.full((self.height, *values.shape[1:]), np.nan)
        result[self.rows] = values
        return result


def with_outcome(frame: Any, y: Any, time: str, event: str) -> Any:
    """The frame, with the outcome that scikit-learn passes beside it."""
    if y is None:
        return frame
    column_names(frame)
    if fields := getattr(getattr(y, "dtype", None), "names", None):  # scikit-survival's form, with the event first
        pair = [y[name] for name in sorted(fields, key=lambda name: y.dtype[name].kind == "b")]
    elif hasattr(y, "columns"):
        names = [time, event] if {time, event} <= set(y.columns) else list(y.columns)
        pair = [y[name].to_numpy() for name in names]
    else:
        pair = list(array.T) if (array := np.asarray(y)).ndim == 2 else []
    frame = (
        frame.collect()
        if isinstance(frame, pl.LazyFrame)
        else pl.DataFrame(frame)
        if isinstance(frame, dict)
        else frame
    )
    if len(pair) != 2 or len(pair[0]) != len(frame):
        raise ModelError("y must have two columns, the time and then the event, and a row for each row of the frame.")
    outcome = dict(zip((time, event), pair, strict=True))
    return frame.with_columns(**outcome) if isinstance(frame, pl.DataFrame) else frame.assign(**outcome)
