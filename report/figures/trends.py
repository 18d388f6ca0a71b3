"""Figures of the outcome over time."""

import textwrap
from collections.abc import Iterator

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ...plots.look import GREY, INK, PALE, ratio_axis, short
from ..release import Release
from .style import ReportFigure, canvas, panels

_USUAL_PANELS, _MOST_PANELS = 9, 18
"""More than the usual number of panels are drawn only if so many hospitals have a signal."""
_MOST_LISTED_SIGNALS = 6
_LEAST_RATIO = 0.2
_SIGNAL_TINT = "#F2B98C"


def _label_periods(axes: Axes, periods: list[str], most: int) -> None:
    every = -(-len(periods) // most)
    labels = [period.replace(" ", "\n", 1) for period in periods[::every]]
    axes.set_xticks(range(0, len(periods), every), labels, fontsize="small")
    axes.set_xlim(-0.5, len(periods) - 0.5)
    axes.grid(False, axis="x")


def trend(release: Release) -> Iterator[ReportFigure]:
    table, words = release.tables.get("trend"), release.words
    if table is None or table["mortality"].count() < 2:
        return
    share, size = table["mortality"].to_numpy(), table["patients"].cast(pl.Float64, strict=False).to_numpy()
    # Wilson's interval, for as many patients as would have the same variance without the rounding.
    size = size / (1 + release.control.variance / np.maximum(size * share * (1 - share), 1))
    middle = (share + 1.92 / size) / (1 + 3.84 / size)
    reach = 1.96 * np.sqrt(share * (1 - share) / size + 0.96 / size**2) / (1 + 3.84 / size)
    figure, axes = canvas(3.2)
    axes.vlines(range(table.height), middle - reach, middle + reach, colors=GREY, linewidth=1.2)
    own_label = words.past.capitalize() if words.competing else None
    axes.plot(share, "o-", color=INK, markersize=4, linewidth=1.2, label=own_label)
    if words.competing:
        others, label = table["competing_incidence"].to_numpy(), words.competing.past.capitalize()
        axes.plot(others, "s--", color=GREY, markersize=3, linewidth=1, label=label)
    if (open_periods := (~table["complete"]).arg_true()).len():
        label = f"Not all {words.events} are known yet"
        axes.axvspan(open_periods[0] - 0.5, table.height - 0.5, color=PALE, zorder=0, label=label)
    if axes.get_legend_handles_labels()[0]:
        figure.legend(loc="outside upper right", ncols=3)
    _label_periods(axes, table["period"].to_list(), 16)
    who = "" if words.competing else f"who {words.past} "
    axes.set(ylabel=f"Share {who}within {release.horizon_text}", xlabel="Period of admission", ylim=0)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    caption = (
        f"The points give the {words.rate} of all hospitals together, with 95% intervals. They are not adjusted for "
        "case mix. A period has no point until all its patients have been followed to the end, and there has been "
        f"time to register their {words.events}. A period with very few {words.events} has no point either."
    )
    yield ReportFigure("trend", caption, table, figure)


def _months(period: str) -> tuple[int, int]:
    """Return the months since the year 0 at which a period starts and ends.

    Its label is like "2021", "2021 Q2" or "2021 M05". The first part of a year is like "2021 to Q2".
    """
    year, *rest = period.split()
    january = 12 * int(year)
    if not rest:
        return january, january + 12
    length = 3 if rest[-1].startswith("Q") else 1
    end = january + length * int(rest[-1][1:])
    return january if rest[0] == "to" else end - length, end


def _label_calendar(axes: Axes, first: int, last: int, most: int) -> None:
    """Label an axis of months by quarters if there is room for them, and otherwise by years."""
    step = 3 if last - first <= 3 * most else 12
    edges = np.arange(first - first % step, last + step, step).clip(first, last)
    middles = ((edges[:-1] + edges[1:]) / 2)[:: -(-(len(edges) - 1) // (most + 1))]
    labels = [f"{month // 12:.0f}" + (f"\nQ{month % 12 // 3 + 1:.0f}" if step == 3 else "") for month in middles]
    axes.set_xticks(middles, labels, fontsize="small")
    axes.set_xticks(edges, minor=True)
    axes.tick_params(axis="x", which="major", length=0, pad=5)
    axes.set_xlim(first, last)
    axes.grid(False, axis="x")


def _draw_ratios(axes: Axes, table: pl.DataFrame) -> None:
    """Draw each period's ratio and its interval, with a thin line across the months that it covers."""
    starts, ends = np.array([_months(period) for period in table["period"]]).reshape(-1, 2).T
    x, ratios = (starts + ends) / 2, table["ratio"].to_numpy().clip(_LEAST_RATIO)
    axes.hlines(ratios, starts, ends, colors=INK, linewidth=0.6)
    axes.axhline(1, color=GREY, linewidth=0.8, linestyle=":")
    axes.vlines(x, table["ratio_lower"].clip(0.01), table["ratio_upper"], colors=GREY, linewidth=1.2)
    axes.plot(x, ratios, "o", color=INK, markersize=4, clip_on=False)


def _draw_signals(axes: Axes, periods: list[str], line_length: int) -> None:
    """Shade the period of each signal, and name the periods below the panel."""
    for period in periods:
        axes.axvspan(*_months(period), color=_SIGNAL_TINT, linewidth=0, zorder=0.4, label="Signal")
    if periods:
        names = [period.replace(" ", "\u00a0") for period in periods[-_MOST_LISTED_SIGNALS:]]
        text = f"Signal in {', '.join(names)}{' and earlier' if len(names) < len(periods) else ''}"
        axes.set_xlabel(textwrap.fill(text, line_length), fontsize="small", weight="bold")


def hospital_trends(release: Release) -> Iterator[ReportFigure]:
    if (every := release.tables.get("hospital_trends")) is None:
        return
    signals = release.tables["signals"].sort("new", "period", descending=True, maintain_order=True)
    signalled = signals["group"].unique(maintain_order=True).to_list()
    doubtful = [row["group"] for row in release.named.check_records_first]
    named = list(dict.fromkeys([*signalled, *release.named.higher, *release.named.lower, *doubtful]))
    drawn = [name for name in named if name in signalled or every.filter(group=name)["ratio_upper"].count()]
    drawn = drawn[: min(max(len(signalled), _USUAL_PANELS), _MOST_PANELS)]
    if not drawn or (every["period"].n_unique() < 2 and not signalled):
        return
    table = every.filter(pl.col("group").is_in(drawn))
    points = table.drop_nulls("ratio")
    bottom = max(min([0.5, *points["ratio_lower"]]) / 1.1, _LEAST_RATIO)
    top = 1.1 * max([2, *points["ratio_upper"]])
    starts, ends = zip(*map(_months, {*every["period"], *signals["period"]}), strict=True)
    complete_until = max((_months(period)[1] for period in set(every["period"])), default=min(starts))
    figure, axes = panels(len(drawn), 2.8 if len(drawn) == 1 else 2.3)
    columns, events = min(len(drawn), 3), release.words.events
    for name, panel in zip(drawn, axes, strict=True):
        _draw_ratios(panel, table.filter(group=name).drop_nulls("ratio_upper"))
        _draw_signals(panel, sorted(set(signals.filter(group=name)["period"])), 100 // columns)
        if complete_until < max(ends):
            label = f"Not all {events} are known yet"
            panel.axvspan(complete_until, max(ends), fill=False, hatch="//", color=GREY, linewidth=0, label=label)
        caution = " (caution)" if name in release.cautions else ""
        panel.set(title=short(name, 69 // columns - len(caution)) + caution, ylim=(bottom, top))
        ratio_axis(panel, "y")
        _label_calendar(panel, min(starts), max(ends), 15 // columns)
    keys = {patch.get_label(): patch for panel in axes for patch in panel.patches}
    if keys:
        figure.legend(handles=list(keys.values()), loc="outside upper right", ncols=2)
    figure.supylabel("Rate ratio", fontsize="medium")
    caption = (
        f"Each panel is a hospital with a signal or a flag. It compares the hospital's {events} with those expected "
        "in the typical hospital for the same patients at the same time, with 95% intervals. A point is for the "
        f"period of admission that its thin line covers. A period counts only when all its {events} are known, and it "
        "has no point if they are very few."
    )
    if signalled:
        caption += " A signal is shaded in the period when it came, which may have no point of its own."
    if len(drawn) < len(named):
        caption += f" Only {len(drawn)} of these {len(named)} hospitals are drawn."
    yield ReportFigure("hospital_trends", caption, table, figure)
