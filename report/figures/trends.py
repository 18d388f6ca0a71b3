"""Figures of the outcome over time."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ...plots.look import GREY, INK, PALE, ratio_axis, short
from ..release import Release
from .style import ReportFigure, canvas, panels

_MOST_PANELS = 9
_RATIO_LIMITS = 0.2, 5.0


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


def hospital_trends(release: Release) -> Iterator[ReportFigure]:
    if (every := release.tables.get("hospital_trends")) is None:
        return
    signals = release.tables["signals"].sort("new", "period", descending=True, maintain_order=True)
    doubtful = [row["group"] for row in release.named.check_records_first]
    named = list(dict.fromkeys([*signals["group"], *release.named.higher, *release.named.lower, *doubtful]))
    drawn = [name for name in named if every.filter(group=name)["ratio_upper"].count()][:_MOST_PANELS]
    periods = sorted(set(every["period"]))
    if not drawn or len(periods) < 2:
        return
    figure, axes = panels(len(drawn), 2.6 if len(drawn) == 1 else 2.2)
    table = every.filter(pl.col("group").is_in(drawn))
    top = max(_RATIO_LIMITS[1], 1.1 * max(table.drop_nulls("ratio")["ratio_upper"], default=0))
    for name, panel in zip(drawn, axes, strict=True):
        own = table.filter(group=name).drop_nulls("ratio_upper")
        x = [periods.index(period) for period in own["period"]]
        panel.axhline(1, color=GREY, linewidth=0.8, linestyle=":")
        panel.vlines(x, own["ratio_lower"].clip(0.01), own["ratio_upper"], colors=GREY, linewidth=1.2)
        panel.plot(x, own["ratio"].to_numpy().clip(_RATIO_LIMITS[0]), "o", color=INK, markersize=4, clip_on=False)
        last = signals.filter(group=name)["period"].max()
        title = f"{short(name, 8)} (caution)" if name in release.cautions else short(name, 18)
        panel.set(title=f"{title}: signal in {last}" if last else title, ylim=(_RATIO_LIMITS[0], top))
        ratio_axis(panel, "y")
        _label_periods(panel, periods, 12 // min(len(drawn), 3))
    figure.supxlabel("Period of admission", fontsize="medium")
    figure.supylabel("Rate ratio", fontsize="medium")
    events = release.words.events
    caption = (
        f"Each panel is a hospital with a signal or a flag. It compares the hospital's {events} with those expected "
        "in the typical hospital for the same patients at the same time, with 95% intervals. A period counts only "
        f"when all its {events} are known, and it has no point if they are very few."
    )
    if len(drawn) < len(named):
        caption += f" Only {len(drawn)} of these {len(named)} hospitals are drawn."
    yield ReportFigure("hospital_trends", caption, table, figure)
