"""The funnel plot: each hospital's rate ratio, within the limits of a flag."""

from itertools import product

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from ..common.outcome_words import DEATH, OutcomeWords
from .intervals import MARKS, ring_cautioned
from .look import GREY, INK, ratio_axis, short


def _name_points(axes: Axes, points: np.ndarray, names: list[str], wanted: np.ndarray) -> list[int]:
    """Label the wanted points, the farthest from 1 first, wherever a label covers nothing. Return those labelled."""
    labelled = []
    places = (axes.transScale + axes.transLimits).transform(points)
    taken = [Bbox.from_bounds(x - 0.004, y - 0.008, 0.008, 0.016) for x, y in places]
    lines = [line.get_path().transformed(line.get_transform() - axes.transAxes) for line in axes.lines]
    for index in sorted(np.flatnonzero(wanted), key=lambda index: -abs(points[index, 1] - 1)):
        (x, y), width = places[index], 0.011 * len(names[index])
        for middle, left in product((y, y + 0.025, y - 0.025, y + 0.045, y - 0.045), (x + 0.012, x - 0.012 - width)):
            box = Bbox.from_bounds(left, middle - 0.018, width, 0.036)
            crossed = any(line.intersects_bbox(box, filled=False) for line in lines)
            inside = left > 0 and left + width < 1 and box.y0 > 0
            if inside and not crossed and not box.count_overlaps(taken):
                taken.append(box)
                edge, side = (left, "left") if left > x else (left + width, "right")
                style = {"ha": side, "va": "center", "fontsize": "small", "parse_math": False}
                axes.text(edge, middle, names[index], transform=axes.transAxes, **style)
                labelled.append(int(index))
                break
    return labelled


def draw_funnel(axes: Axes, table: pl.DataFrame, limits: pl.DataFrame, *, words: OutcomeWords = DEATH) -> set[str]:
    """Draw each hospital with a bar from `events_low` to `events_high`. Return those that there was room to label."""
    expected, flag = table["expected"].to_numpy(), table["flag"].to_numpy()
    low, high = table["events_low"].to_numpy() / expected, table["events_high"].to_numpy() / expected
    middle, flagged = (low + high) / 2, flag != "none"

    for tier, dashes, label in (("flag", "--", "Limits for a flag"), ("unusual", "-", 'Limits for "unusual"')):
        axes.plot(limits["expected"], limits[f"{tier}_lower"], dashes, color=GREY, linewidth=1, label=label)
        axes.plot(limits["expected"], limits[f"{tier}_upper"], dashes, color=GREY, linewidth=1)
    axes.axhline(1, color=GREY, linewidth=0.8, linestyle=":")
    axes.vlines(expected, low, high, colors=GREY, linewidth=1.2, alpha=0.6)
    axes.scatter(expected[~flagged], middle[~flagged], 12, GREY, zorder=3)
    for direction in ("higher", "lower"):
        if (chosen := flag == direction).any():
            marker, label = MARKS[direction]
            axes.scatter(expected[chosen], middle[chosen], 46, INK, marker=marker, label=label, zorder=3)
    ring_cautioned(axes, table, expected, middle)
    top = max(high[expected >= min(expected.max(), 1)].max(), *high[flagged], min(limits["unusual_upper"][-1], 3))
    axes.set(xlim=(limits["expected"][0], limits["expected"][-1]), ylim=(0, top * 1.15))
    axes.set(xlabel="Amount of evidence (summed hazard, log scale)", ylabel=f"Rate ratio of {words.events}")
    ratio_axis(axes, "x")
    points, names = np.column_stack([expected, middle]), table["group"].to_list()
    labelled = _name_points(axes, points, [short(name, 16) for name in names], flagged)
    return {names[index] for index in labelled}
