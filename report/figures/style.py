"""The frames that the report's figures are drawn in."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

WIDTH = 8.0


@dataclass(frozen=True)
class ReportFigure:
    """A figure, and the data that it was drawn from."""

    name: str
    caption: str
    data: pl.DataFrame
    figure: Figure


def canvas(height: float) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(WIDTH, height))
    return figure, figure.add_subplot()


def panels_across(count: int, most: int = 3) -> int:
    """Return the number of panels in a row. Four panels form a square."""
    return 2 if count == 4 else min(count, most)


def panels(count: int, height: float, columns: int = 3, share_y: bool = True) -> tuple[Figure, list[Axes]]:
    """Make a grid of axes, each `height` inches high."""
    columns = panels_across(count, columns)
    rows = -(-count // columns)
    figure = Figure(figsize=(WIDTH, height * rows + 0.4))
    axes = [figure.add_subplot(rows, columns, 1)]
    axes += [
        figure.add_subplot(rows, columns, n, sharex=axes[0], sharey=axes[0] if share_y else None)
        for n in range(2, count + 1)
    ]
    return figure, axes


def cluster_legend(figure: Figure, clusters: int, handles: Sequence[Artist] | None = None) -> None:
    if clusters > 1:
        figure.legend(handles=handles, loc="outside upper center", ncols=clusters if clusters <= 5 else 4)
