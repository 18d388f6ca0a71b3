"""The report's funnel plot."""

from collections.abc import Iterator

import polars as pl

from ...plots.funnel_plot import draw_funnel
from ..release import Release
from .style import ReportFigure, canvas


def funnel(release: Release) -> Iterator[ReportFigure]:
    named, limits = release.named, release.tables["funnel_limits"]
    in_one = list(dict.fromkeys(row["group"] for row in named.in_one_profile))
    columns = "group", "expected", "events_low", "events_high", "flag", "unusual"
    table = release.tables["hospitals"].drop_nulls("ratio_upper")
    table = table.select(
        *columns, flagged_in_one_profile=pl.col("group").is_in(pl.Series(in_one, dtype=pl.String).implode())
    )
    if table.height < 2 or not release.compares_hospitals:
        return
    figure, axes = canvas(4.8)
    shown = draw_funnel(axes, table, limits)
    figure.legend(loc="outside upper center", ncols=3)
    caption = (
        "Each hospital's deaths against those that the risk model expects. The dashed limits allow for chance and for "
        "the number of hospitals, and the solid ones also for the usual spread between hospitals. Flags come from "
        "exact counts and marks from rounded ones, so a mark near a limit may lie on its wrong side. A bar is the "
        "range of the exact deaths."
    )
    if others := [name for name in dict.fromkeys([*named.higher, *named.lower, *in_one]) if name not in shown]:
        caption += f" Also flagged, but not labelled here: {', '.join(others)}."
    yield ReportFigure("funnel", caption, table, figure)
