"""What the library's plots share. Matplotlib is imported only when something is drawn."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import polars as pl

from ...common.outcome_words import OutcomeWords
from ..errors import ModelError
from ..hospitals.comparison import Comparison

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Method = TypeVar("Method")

_AXES = """ax : matplotlib Axes, optional
    Where to draw. By default a new figure is made.

Returns
-------
matplotlib Axes
    The axes that were drawn on."""


def describing_axes(method: Method) -> Method:
    """Fill in the `{ax}` of a docstring, which is the same for every plot."""
    method.__doc__ = inspect.cleandoc(method.__doc__ or "").replace("{ax}", _AXES)
    return method


@contextmanager
def drawing(ax: "Axes | None", height: float, legend: bool) -> Iterator["Axes"]:
    """Yield the axes to draw on. A new figure has the report's look, and given axes keep their own."""
    import matplotlib

    from ...plots.look import STYLE

    figure = None
    if ax is None:
        from matplotlib import pyplot

        # Outside the context, whose end would undo what a notebook's backend sets when it first starts.
        figure = pyplot.figure(figsize=(7, height), layout="constrained")
    with matplotlib.rc_context(STYLE if figure else {}):
        ax = figure.add_subplot() if figure else ax
        assert ax
        yield ax
        if legend:
            ax.legend(fontsize="small")


def plot_funnel(
    hospitals: pl.DataFrame, comparison: Comparison | None, words: OutcomeWords, ax: "Axes | None"
) -> "Axes":
    from ...plots.funnel_plot import draw_funnel

    table = hospitals.filter(pl.col("expected") > 0)
    if comparison is None or table.height < 2:
        raise ModelError("A funnel needs two hospitals, and a model that was fitted by version 0.2 or later.")
    expected = table["expected"].to_numpy()
    limits = comparison.limits(np.geomspace(expected.min() * 0.7, expected.max() * 1.2, 120))
    with drawing(ax, 4.8, legend=True) as axes:
        draw_funnel(axes, table.with_columns(events_low="events", events_high="events"), limits, words=words)
    return axes
