"""The frames that a user gives to the library, with their missing values, and the frames that it gives back."""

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
from ..mixture.fitted import Predictor
from ..numerics.arrays import Array


def shown(table: pl.DataFrame | None, output: Output) -> Any:
    """Return a table as the kind of frame that the user asked for. Editing it does not change the model's own."""
    try:
        return None if table is None else as_output(table.clone(), output)
    except ValueError as error:
        raise ModelError(str(error)) from None


def warn(text: str) -> None:
    """Warn at the user's own line, however many of the library's methods lie between."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__package__") == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(text, FitWarning, level)


class CompleteRows(NamedTuple):
    """The rows of a user's frame that have every column that is needed."""

    model: Predictor
    frame: pl.DataFrame
    rows: Array
    height: int

    @classmethod
    def of(cls, model: Predictor, table: Any, columns: Iterable[str]) -> "CompleteRows":
        """Warn of missing values, and of values far from those that were fitted."""
        frame = select(table, columns)
        rows = np.flatnonzero(frame.select(pl.all_horizontal(pl.all().is_not_null())).to_series())
        incomplete = [column.name for column in frame if column.has_nulls()]
        if frame.height and not len(rows):
            raise ModelError(f"No row is complete. Fill in {', '.join(map(repr, incomplete))}.")
        found = cls(model, frame[rows], rows, frame.height)
        if incomplete:
            count = f"{frame.height - len(rows):,} of {frame.height:,} rows"
            warn(f"Rows with a missing value in {', '.join(map(repr, incomplete))} have no result ({count})")
        with naming_rows(rows):
            for name, far in prediction.unusual(model, found.frame):
                found.warn(name, far, prediction.FAR_OUTSIDE)
        return found

    def warn(self, column: str, wrong: Array, problem: str) -> None:
        place = f"Column '{column}', row {self.rows[wrong.argmax()] + 1}"
        warn(f"{place}: {problem} ({wrong.sum():,} of {self.height:,} rows)")

    def apply(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function with the model, these rows and the arguments."""
        with naming_rows(self.rows):
            return function(self.model, self.frame, *arguments)

    def each(self, function: Callable[..., Array], *arguments: Any) -> Array:
        """Return a result for each of the user's rows. It is NaN for a row with a missing value."""
        values = self.apply(function, *arguments)
        result = np.full((self.height, *values.shape[1:]), np.nan)
        result[self.rows] = values
        return result


def with_outcome(frame: Any, y: Any, time: str, event: str) -> Any:
    """Return the frame, with the outcome that scikit-learn passes beside it."""
    if y is None:
        return frame
    column_names(frame)
    if fields := getattr(getattr(y, "dtype", None), "names", None):  # scikit-survival's form, with the event first
        in_order = sorted(fields, key=lambda name: y.dtype[name].kind == "b")
        pair = [y[name] for name in ((time, event) if set(fields) == {time, event} else in_order)]
    elif hasattr(y, "columns"):
        names = [time, event] if {time, event} <= set(y.columns) else list(y.columns)
        pair = [y[name].to_numpy() for name in names]
    else:
        pair = list(array.T) if (array := np.asarray(y)).ndim == 2 else []
    if isinstance(frame, pl.LazyFrame):
        frame = frame.collect()
    elif isinstance(frame, dict):
        frame = pl.DataFrame(frame)
    if len(pair) != 2 or len(pair[0]) != len(frame):
        raise ModelError("y must have two columns, the time and then the event, and a row for each row of the frame.")
    outcome = dict(zip((time, event), pair, strict=True))
    return frame.with_columns(**outcome) if isinstance(frame, pl.DataFrame) else frame.assign(**outcome)
