"""Figures that compare hospitals."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure

from ...plots.intervals import LEAST_DRAWN, MARKS, draw_ranked, ranked_height
from ...plots.look import GREY, INK, colour, short
from ..release import Release
from .style import WIDTH, ReportFigure, canvas

_OVERVIEW_ROWS, _OVERVIEW_BLOCKS = 40, 3
_TINTS = ListedColormap(colormaps["PuOr_r"](np.linspace(0.15, 0.85, 256)))


def _ranked(table: pl.DataFrame, value: str, label: str, tint: str, reference: float | None, log: bool) -> Figure:
    figure, axes = canvas(ranked_height(table.height))
    draw_ranked(axes, table, value, label, tint, reference, log)
    if "flag" in table.columns and (table["flag"] != "none").any():
        figure.legend(loc="outside upper center", ncols=3)
    return figure


def _not_drawn(drawn: int, hospitals: int) -> str:
    return f" To protect small counts, only {drawn} of {hospitals} hospitals can be drawn." * (drawn < hospitals)


def frailties(release: Release) -> Iterator[ReportFigure]:
    for cluster in release.clusters if release.has_frailty else ():
        caseloads = release.tables["frailties"].filter(cluster=cluster)
        table = caseloads.filter(~pl.col("withheld")).select("cluster", "group", "median", "lower", "upper", "flag")
        if table.height:
            figure = _ranked(
                table.drop("flag"),
                "median",
                f"Unadjusted frailty in profile {cluster} (log scale)",
                colour(cluster),
                1.0,
                log=True,
            )
            caption = (
                f"Profile {cluster}: each hospital's unadjusted frailty, as a posterior median with its 95% interval."
            )
            caption += _not_drawn(table.height, caseloads.height)
            caption += " Some intervals run off the scale towards 0." * (min(table["lower"]) < LEAST_DRAWN)
            yield ReportFigure(f"frailties_{cluster}", caption, table, figure)


def standardised_mortality(release: Release) -> Iterator[ReportFigure]:
    every = release.tables["hospitals"].select("group", "standardised_mortality", "lower", "upper", "flag")
    if (table := every.drop_nulls()).height and release.compares_hospitals:
        label = f"Standardised mortality by {release.horizon:.3g} {release.time_unit}"
        average = float(table["standardised_mortality"].to_numpy().mean())
        caption = (
            "The share of the whole cohort that would die if treated in each hospital, by the risk model. Estimates "
            "and 95% intervals are drawn towards the typical hospital, the more so for a small one. The line is their "
            "mean."
        )
        caption += _not_drawn(table.height, every.height)
        yield ReportFigure(
            "standardised_mortality",
            caption,
            table,
            _ranked(table, "standardised_mortality", label, GREY, average, log=False),
        )


def overview(release: Release) -> Iterator[ReportFigure]:
    table = release.tables["frailties"].select("cluster", "group", "patients", "median", "flag")
    if not release.has_frailty:
        return
    names = table["group"].unique(maintain_order=True).to_list()
    blocks = _OVERVIEW_BLOCKS if len(release.clusters) <= 5 else 2
    chosen = names
    if len(names) > _OVERVIEW_ROWS * blocks:
        interest = table.group_by("group", maintain_order=True).agg(
            flagged=(pl.col("flag") != "none").any(), far=pl.col("median").log().abs().max()
        )
        top = set(
            interest.sort("flagged", "far", descending=True, nulls_last=True, maintain_order=True)["group"][
                : _OVERVIEW_ROWS * blocks
            ]
        )
        chosen = [name for name in names if name in top]
    blocks = min(blocks, -(-len(chosen) // 16))
    rows = -(-len(chosen) // blocks)
    figure = Figure(figsize=(WIDTH, 1.5 + 0.2 * rows))
    axes = list(figure.subplots(1, blocks, squeeze=False)[0])
    for block, panel in enumerate(axes):
        part = chosen[block * rows : (block + 1) * rows]
        values = np.full((rows, len(release.clusters)), np.nan)
        for cluster, group, _, median, flag in table.filter(pl.col("group").is_in(part)).rows():
            row = part.index(group)
            values[row, cluster - 1] = np.nan if median is None else median
            if flag != "none":
                panel.plot(cluster - 1, row, MARKS[flag][0], color=INK, markeredgecolor="white", markersize=7)
            elif median is None:
                panel.plot(cluster - 1, row, "x", color=GREY, markersize=3, markeredgewidth=0.7)
        panel.imshow(values, cmap=_TINTS, norm=LogNorm(1 / 3, 3), aspect="auto", interpolation="none")
        _label_overview(panel, part, release, 26 if blocks == 1 else 14)
    bar = figure.colorbar(
        axes[0].images[0],
        ax=axes,
        location="bottom",
        shrink=0.5,
        aspect=30,
        label="Unadjusted frailty (posterior median)",
        ticks=[0.4, 0.6, 1, 1.5, 2.5],
        format="{x:g}",
    )
    bar.minorticks_off()
    caption = (
        "Each hospital in each profile. The colours are not adjusted for case mix. Triangles are the adjusted flags "
        "within that profile, and a cross has too few patients, or none."
    )
    caption += f" Of {len(names)} hospitals, the flagged and the farthest from 1 are shown." * (chosen != names)
    yield ReportFigure("overview", caption, table, figure)


def _label_overview(panel: Axes, names: list[str], release: Release, length: int) -> None:
    panel.set_yticks(range(len(names)), [short(name, length) for name in names], fontsize="small")
    panel.set_xticks(range(len(release.clusters)), [str(cluster) for cluster in release.clusters], weight="bold")
    for cluster, label in zip(release.clusters, panel.get_xticklabels(), strict=True):
        label.set_color(colour(cluster))
    panel.xaxis.tick_top()
    panel.set_title("Profile", loc="center", weight="normal")
    panel.tick_params(length=0)
    panel.grid(False)
    panel.spines[:].set_visible(False)
