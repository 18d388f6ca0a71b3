"""Figures that compare hospitals."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure

from ...plots.funnel_plot import draw_funnel
from ...plots.intervals import LEAST_DRAWN, MARKS, draw_ranked, ranked_height
from ...plots.look import GREY, INK, colour, short
from ..release import Release
from ..wording import has_profiles
from .style import WIDTH, ReportFigure, canvas

_OVERVIEW_ROWS, _OVERVIEW_BLOCKS = 40, 3
_TINTS = ListedColormap(colormaps["PuOr_r"](np.linspace(0.15, 0.85, 256)))


def _ranked(table: pl.DataFrame, value: str, label: str, tint: str, reference: float, log: bool) -> Figure:
    figure, axes = canvas(ranked_height(table.height))
    draw_ranked(axes, table, value, label, tint, reference, log)
    if "flag" in table.columns and ((table["flag"] != "none").any() or table["caution"].count()):
        figure.legend(loc="outside upper center", ncols=4)
    return figure


def _not_drawn(drawn: int, hospitals: int) -> str:
    return f" To protect small counts, only {drawn} of {hospitals} hospitals are drawn." if drawn < hospitals else ""


def _caseloads(release: Release) -> pl.DataFrame:
    """Return the frailties, each with its flag within the profile. Without such tests, it has its hospital's flag."""
    if release.compares_within_profiles:
        verdicts, keys = release.tables["profile_verdicts"], ["cluster", "group"]
    else:
        verdicts, keys = release.tables["hospitals"], ["group"]
    frailties = release.tables["frailties"].drop("flag")
    flagged = frailties.join(verdicts.select(*keys, "flag"), on=keys, how="left", maintain_order="left")
    return flagged.with_columns(pl.col("flag").fill_null("none"))


def frailties(release: Release) -> Iterator[ReportFigure]:
    for cluster in release.clusters if release.has_frailty else ():
        caseloads = _caseloads(release).filter(cluster=cluster)
        table = caseloads.filter(~pl.col("withheld")).select("cluster", "group", "median", "lower", "upper", "flag")
        if table.height:
            within = f" in profile {cluster}" if has_profiles(release) else ""
            label = f"Unadjusted frailty{within} (log scale)"
            figure = _ranked(table.drop("flag"), "median", label, colour(cluster), 1.0, log=True)
            caption = f"Each hospital's unadjusted frailty{within}, as a median with its 95% interval."
            caption += _not_drawn(table.height, caseloads.height)
            if min(table["lower"]) < LEAST_DRAWN:
                caption += " Some intervals run off the scale towards 0."
            yield ReportFigure(f"frailties_{cluster}", caption, table, figure)


def standardised_mortality(release: Release) -> Iterator[ReportFigure]:
    every = release.tables["hospitals"].select("group", "standardised_mortality", "lower", "upper", "flag", "caution")
    if (table := every.drop_nulls("lower")).height and release.compares_hospitals:
        label = f"Standardised {release.words.rate} by {release.horizon_text}"
        figure = _ranked(table, "standardised_mortality", label, GREY, release.typical_rate, log=False)
        caption = (
            f"The risk model estimates what share of the whole cohort would {release.words.verb} if treated in each "
            "hospital. The estimates and their 95% intervals are pulled towards the typical hospital, and more "
            "strongly for a small one. The line is the typical hospital. Flags do not rest on these estimates, so a "
            f"flagged hospital's interval can reach the line.{_not_drawn(table.height, every.height)}"
        )
        if competing := release.words.competing:
            caption += f" The typical hospital's rate of {competing.events} is used for all of them."
        yield ReportFigure("standardised_mortality", caption, table, figure)


def funnel(release: Release) -> Iterator[ReportFigure]:
    named, words = release.named, release.words
    table = release.tables["hospitals"].drop_nulls("ratio_upper")
    table = table.select("group", "expected", "events_low", "events_high", "flag", "unusual", "caution")
    if table.height < 2 or not release.compares_hospitals:
        return
    figure, axes = canvas(4.8)
    shown = draw_funnel(axes, table, release.tables["funnel_limits"], words=words)
    figure.legend(loc="outside upper center", ncols=5)
    caption = (
        f"Each mark compares a hospital's rate of {words.events} with the one that the risk model expects. Hospitals "
        "with more patients, or sicker ones, lie to the right. The dashed limits "
        "allow for chance and for the number of hospitals. The solid limits also allow for the usual spread between "
        "hospitals. Flags come from exact counts and marks from rounded ones, so a mark near a limit may lie on the "
        f"wrong side of it. A bar shows the range in which the exact number of {words.events} lies."
    )
    if others := [name for name in table.filter(pl.col("flag") != "none")["group"] if name not in shown]:
        caption += f" These hospitals are also flagged, but have no label here: {', '.join(others)}."
    in_one = [row["group"] for row in named.in_one_profile]  # not drawn, but programs may read it from the CSV
    table = table.with_columns(flagged_in_one_profile=pl.col("group").is_in(pl.lit(in_one, pl.List(pl.String))))
    yield ReportFigure("funnel", caption, table, figure)


def overview(release: Release) -> Iterator[ReportFigure]:
    table = _caseloads(release).select("cluster", "group", "patients", "median", "flag")
    if not release.has_frailty or not has_profiles(release):
        return
    names = table["group"].unique(maintain_order=True).to_list()
    blocks = _OVERVIEW_BLOCKS if len(release.clusters) <= 5 else 2
    chosen = names
    if len(names) > _OVERVIEW_ROWS * blocks:
        interest = table.group_by("group", maintain_order=True).agg(
            flagged=(pl.col("flag") != "none").any(), far=pl.col("median").log().abs().max()
        )
        ranked = interest.sort("flagged", "far", descending=True, nulls_last=True, maintain_order=True)["group"]
        chosen = [name for name in names if name in ranked.head(_OVERVIEW_ROWS * blocks)]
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
            if flag != "none" and release.compares_within_profiles:
                panel.plot(cluster - 1, row, MARKS[flag][0], color=INK, markeredgecolor="white", markersize=7)
            elif median is None:
                panel.plot(cluster - 1, row, "x", color=GREY, markersize=3, markeredgewidth=0.7)
        panel.imshow(values, cmap=_TINTS, norm=LogNorm(1 / 3, 3), aspect="auto", interpolation="none")
        _label_overview(panel, part, release, 26 if blocks == 1 else 14)
    bar = figure.colorbar(axes[0].images[0], ax=axes, location="bottom", shrink=0.5, aspect=30, format="{x:g}")
    bar.set_label("Unadjusted frailty (posterior median)")
    bar.set_ticks([0.4, 0.6, 1, 1.5, 2.5])
    bar.minorticks_off()
    caption = (
        "Each cell is one hospital's frailty in one profile. The colours are not adjusted for case mix. A cross means "
        "that the cell has too few patients, or none."
    )
    if release.compares_within_profiles:
        caption += " A triangle is a flag within that profile, which is adjusted and does not come from the frailty."
    if chosen != names:
        caption += f" Of the {len(names)} hospitals, only those that are flagged or farthest from 1 are shown."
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
