"""What every figure shares."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from ..release import Release

# Okabe and Ito's colour-blind-safe set, with its yellow darkened to show on white.
_PALETTE = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#8A7F00", "#000000")
INK, GREY, PALE = "#1F2933", "#6B7580", "#E3E7EB"
WIDTH = 8.0

STYLE: Any = {
    "text.parse_math": False,  # a hospital may be called $\x$
    "text.hinting": "no_hinting",  # so that text is as wide in the SVG as in the PNG
    "figure.constrained_layout.w_pad": 0.08,
    "svg.hashsalt": "frailmix",
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.formatter.useoffset": False,
    "axes.axisbelow": True,
    "axes.grid": True,
    "grid.color": PALE,
    "grid.linewidth": 0.6,
    "legend.frameon": False,
    "text.color": INK,
    "figure.constrained_layout.use": True,
}


@dataclass(frozen=True)
class ReportFigure:
    """A figure, and the data that it was drawn from."""

    name: str
    caption: str
    data: pl.DataFrame
    figure: Figure


def colour(cluster: int) -> str:
    return _PALETTE[(cluster - 1) % len(_PALETTE)]


def canvas(height: float) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(WIDTH, height))
    return figure, figure.add_subplot()


def panels(count: int, height: float, columns: int = 3, share_y: bool = True) -> tuple[Figure, list[Axes]]:
    """A grid of axes, each `height` inches high."""
    columns = 2 if count == 4 else min(count, columns)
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


def short(text: str, length: int = 28) -> str:
    text = " ".join(text.split())
    return text if len(text) <= length else f"{text[: length - 9]}…{text[-8:]}"


def time_label(release: Release) -> str:
    return f"Time ({release.time_unit})"


def ratio_axis(axes: Axes, which: str) -> None:
    """A log scale with plain numbers."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    low, high = sorted(axis.get_view_interval())
    steps = (
        (1, 1.2, 1.5, 2, 3, 4, 5, 6, 7, 8, 9)
        if high / low < 3
        else (1, 1.5, 2, 3, 5, 7)
        if high / low < 12
        else (1, 2, 5)
        if high / low < 300
        else (1,)
    )
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())
