"""The report's funnel plot."""

from collections.abc import Iterator

import polars as pl

from ...plots.funnel_plot import draw_funnel
from ..release import Release
from .style import ReportFigure, canvas


def funnel(release: Release) -> Iterator[ReportFigure]:
    named, words = release.named, release.words
    table = release.tables["hospitals"].drop_nulls("ratio_upper")
    table = table.select("group", "expected", "events_low", "events_high", "flag", "unusual")
    if table.height < 2 or not release.compares_hospitals:
        return
    figure, axes = canvas(4.8)
    shown = draw_funnel(axes, table, release.tables["funnel_limits"], words=words)
    figure.legend(loc="outside upper center", ncols=4)
    caption = (
        f"Each mark compares a hospital's {words.events} with those that the risk model expects. The dashed limits "
        "allow for chance and for the number of hospitals. The solid limits also allow for the usual spread between "
        "hospitals. Flags come from exact counts and marks from rounded ones, so a mark near a limit may lie on the "
        f"wrong side of it. A bar shows the range in which the exact number of {words.events} lies."
    )
    if others := [name for name in [*named.higher, *named.lower] if name not in shown]:
        caption += f" These hospitals are also flagged, but have no label here: {', '.join(others)}."
    in_one = [row["group"] for row in named.in_one_profile]  # not drawn, but programs may read it from the CSV
    table = table.with_columns(flagged_in_one_profile=pl.col("group").is_in(pl.lit(in_one, pl.List(pl.String))))
    yield ReportFigure("funnel", caption, table, figure)
