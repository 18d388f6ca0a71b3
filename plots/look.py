"""The colours, text and axes that every plot shares."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullLocator

# Okabe and Ito's colour-blind-safe set, with its yellow darkened to show on white.
_PALETTE = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#8A7F00", "#000000")
INK, GREY, PALE = "#1F2933", "#6B7580", "#E3E7EB"
# The ticks in each decade of a log scale, by the largest ratio of the scale's ends that they suit.
_TICKS = {3: (1, 1.2, 1.5, 2, 3, 4, 5, 6, 7, 8, 9), 12: (1, 1.5, 2, 3, 5, 7), 300: (1, 2, 5)}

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


def colour(cluster: int) -> str:
    return _PALETTE[(cluster - 1) % len(_PALETTE)]


def short(text: str, length: int = 28) -> str:
    text = " ".join(text.split())
    return text if len(text) <= length else f"{text[: length - 9]}…{text[-8:]}"


def ratio_axis(axes: Axes, which: str) -> None:
    """Give the axis "x" or "y" a log scale with plain numbers."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    low, high = sorted(axis.get_view_interval())
    steps = next((steps for widest, steps in _TICKS.items() if high / low < widest), (1,))
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())
