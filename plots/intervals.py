"""Estimates with their intervals: of hospitals, and of regressors."""

from collections.abc import Callable

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from .look import GREY, INK, colour, ratio_axis, short

MOST_NAMED = 60
LEAST_DRAWN = 0.01
_CAUTION = "#d55e00"
MARKS = {"higher": ("^", "Flagged higher"), "lower": ("v", "Flagged lower"), "none": ("o", "Not flagged")}


def ranked_height(hospitals: int) -> float:
    """Return the height of a figure of ranked hospitals, in inches."""
    return 1.2 + 0.17 * hospitals if hospitals <= MOST_NAMED else 3.8


def hazard_ratios_height(table: pl.DataFrame, clusters: int) -> float:
    return 1.1 + table["parameter"].n_unique() * (0.25 + 0.17 * clusters)


def ring_cautioned(axes: Axes, table: pl.DataFrame, x: np.ndarray, y: np.ndarray) -> None:
    """Draw a ring around the mark of each hospital that has a caution."""
    if "caution" in table.columns and (chosen := table["caution"].is_not_null().to_numpy()).any():
        axes.scatter(x[chosen], y[chosen], 130, "none", edgecolors=_CAUTION, label="Caution", zorder=4)


def draw_ranked(
    axes: Axes, table: pl.DataFrame, value: str, label: str, tint: str, reference: float, log: bool
) -> None:
    """Draw intervals in rank order, as named rows for a few hospitals and as unnamed columns for many."""
    table, named = table.sort(value, maintain_order=True), table.height <= MOST_NAMED
    rank = np.arange(table.height) + 1
    flags = table.get_column("flag", default=pl.Series(["none"] * table.height)).to_numpy()
    width = 1.3 if named else float(np.clip(130 / table.height, 0.35, 1.2))
    (axes.hlines if named else axes.vlines)(
        rank, table["lower"], table["upper"], colors=tint, linewidth=width, alpha=0.7
    )
    for flag, (marker, name) in MARKS.items():
        if (chosen := flags == flag).any():
            points = table[value].to_numpy()[chosen], rank[chosen]
            size = (7 if named else 5.5) if flag != "none" else 3 * width
            style = {"color": tint if flag == "none" else INK, "markersize": size, "label": name}
            axes.plot(*(points if named else points[::-1]), marker, **style)
    places = table[value].to_numpy(), rank
    ring_cautioned(axes, table, *(places if named else places[::-1]))
    (axes.axvline if named else axes.axhline)(reference, color=GREY, linewidth=1)
    if named:
        axes.set_yticks(rank, [short(name) for name in table["group"]], fontsize="small", parse_math=False)
        axes.set(ylim=(0.2, table.height + 0.8), xlabel=label)
    else:
        axes.set(xlabel="Hospitals, in rank order", ylabel=label, xlim=(0, table.height + 1))
    if log:
        if min(table["lower"]) < LEAST_DRAWN:
            set_limits = axes.set_xlim if named else axes.set_ylim
            set_limits(min(LEAST_DRAWN, min(table[value]) / 1.5), max(table["upper"]) * 1.3)
        ratio_axis(axes, "x" if named else "y")
    else:
        (axes.xaxis if named else axes.yaxis).set_major_formatter(PercentFormatter(1, decimals=0))
        (axes.xaxis if named else axes.yaxis).set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))


def draw_hazard_ratios(axes: Axes, table: pl.DataFrame, clusters: int, word: str, label: Callable[[str], str]) -> None:
    """Draw each term's hazard ratios. `word` is what to call a cluster, and `label` names a term."""
    terms = table["parameter"].unique(maintain_order=True).to_list()
    for (cluster,), part in table.group_by("cluster", maintain_order=True):
        offset = (cluster - (clusters + 1) / 2) * 0.7 / clusters
        y = [terms.index(term) + offset for term in part["parameter"]]
        axes.hlines(y, part["hazard_ratio_lower"], part["hazard_ratio_upper"], colors=colour(cluster))
        axes.plot(part["hazard_ratio"], y, "o", color=colour(cluster), label=f"{word} {cluster}")
    axes.axvline(1, color=GREY, linewidth=1)
    axes.set_yticks(range(len(terms)), [short(label(term)) for term in terms], parse_math=False)
    axes.set(ylim=(len(terms) - 0.5, -0.5), xlabel="Hazard ratio (log scale)")
    axes.grid(False, axis="y")
    ratio_axis(axes, "x")
