"""The funnel plot: observed over expected deaths, within Poisson limits."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox
from scipy import special

from ..release import Release
from .style import GREY, INK, ReportFigure, canvas, ratio_axis, short


def funnel_limit(expected: np.ndarray, probability: float) -> np.ndarray:
    """A Poisson quantile over its mean, interpolated between whole counts so that the limit is smooth."""
    count = np.ceil(special.pdtrik(probability, expected))
    at, below = special.pdtr(count, expected), np.where(count > 0, special.pdtr(np.maximum(count - 1, 0), expected), 0)
    return np.maximum(count - (at - probability) / (at - below), 0) / expected


def _name_points(axes: Axes, points: np.ndarray, names: list[str], wanted: np.ndarray) -> None:
    """Label the wanted points, the farthest from 1 first, on a side where a label covers nothing."""
    places = (axes.transScale + axes.transLimits).transform(points)
    taken = [Bbox.from_bounds(x - 0.004, y - 0.008, 0.008, 0.016) for x, y in places]
    lines = [line.get_path().transformed(line.get_transform() - axes.transAxes) for line in axes.lines]
    for index in sorted(np.flatnonzero(wanted), key=lambda index: -abs(points[index, 1] - 1)):
        (x, y), width = places[index], 0.011 * len(names[index])
        for middle, left in product((y, y + 0.025, y - 0.025), (x + 0.01, x - 0.01 - width)):
            box = Bbox.from_bounds(left, middle - 0.018, width, 0.036)
            crossed = any(line.intersects_bbox(box, filled=False) for line in lines)
            if left > 0 and left + width < 1 and not crossed and not box.count_overlaps(taken):
                taken.append(box)
                edge, side = (left, "left") if left > x else (left + width, "right")
                axes.text(edge, middle, names[index], transform=axes.transAxes, ha=side, va="center", fontsize="small")
                break


def funnel(release: Release) -> Iterator[ReportFigure]:
    table = (
        release.tables["hospitals"]
        .filter(pl.col("expected") >= 1)
        .select("group", "expected", "events_low", "events_high")
    )
    if table.height < 2:
        return
    expected = table["expected"].to_numpy()
    limits = {"lower_998": 0.001, "lower_95": 0.025, "upper_95": 0.975, "upper_998": 0.999}
    table = table.with_columns(**{name: funnel_limit(expected, p).round(4) for name, p in limits.items()})
    low, high = table["events_low"].to_numpy() / expected, table["events_high"].to_numpy() / expected
    outside = (low > table["upper_998"].to_numpy()) | (high < table["lower_998"].to_numpy())

    figure, axes = canvas(4.4)
    grid = np.geomspace(max(expected.min() * 0.7, 0.7), expected.max() * 1.15, 200)
    for name, probability in limits.items():
        axes.plot(
            grid, funnel_limit(grid, probability), color=GREY, linewidth=1, linestyle="--" if "95" in name else "-"
        )
    axes.axhline(1, color=GREY, linewidth=0.8, linestyle=":")
    axes.vlines(expected, low, high, colors=GREY, linewidth=1.2, alpha=0.6)
    middle = (low + high) / 2
    axes.scatter(expected, middle, np.where(outside, 30, 12), [INK if out else GREY for out in outside], zorder=3)
    top = max(high.max() * 1.12, 1.6)
    axes.set(
        xlim=(grid[0], grid[-1]),
        ylim=(0, top),
        xlabel="Expected deaths (log scale)",
        ylabel="Observed over expected deaths",
    )
    ratio_axis(axes, "x")
    _name_points(axes, np.column_stack([expected, middle]), [short(name, 16) for name in table["group"]], outside)
    keys = [Line2D([], [], color=GREY, linewidth=1, linestyle=style) for style in ("--", "-")]
    figure.legend(keys, ["95% limits", "99.8% limits"], loc="outside upper center", ncols=2)
    caption = (
        "Deaths against those expected from each hospital's mix of profiles, regressors and follow-up, with "
        "Poisson limits. A bar is the range of a count that is not shown exactly. Hospitals beyond the outer limits "
        "are named where there is room."
    )
    yield ReportFigure("funnel", caption, table, figure)
