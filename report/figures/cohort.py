"""Figures of who is in the cohort."""

import textwrap
from collections.abc import Iterator
from math import ceil, floor

import polars as pl
from matplotlib.lines import Line2D

from ...plots.look import GREY, INK, PALE, colour, short
from ..release import Release
from ..wording import capital, count, has_profiles, percent
from .style import ReportFigure, canvas, cluster_legend, panels, panels_across

_MOST_CONDITIONS = 20


def attrition(release: Release) -> Iterator[ReportFigure]:
    table = release.tables["attrition"]
    figure, axes = canvas(0.56 * table.height + 0.1)
    axes.set(xlim=(0, 1), ylim=(table.height - 0.55, -0.45))
    axes.axis("off")
    for row, (step, patients, removed) in enumerate(table.rows()):
        last = row == table.height - 1
        axes.barh(row, 0.62, 0.6, left=0.06, color=INK if last else PALE)
        style = {"va": "center", "color": "white" if last else INK}
        axes.text(0.075, row, short(release.steps[step], 52), style)
        axes.text(0.665, row, count(patients), style, ha="right", weight="bold")
        arrow = {"arrowstyle": "-|>", "color": GREY, "shrinkA": 0, "shrinkB": 0, "mutation_scale": 8}
        if row:
            axes.annotate("", (0.37, row - 0.3), (0.37, row - 0.7), arrowprops=arrow)
        if removed is not None:
            axes.annotate("", (0.73, row - 0.53), (0.37, row - 0.53), arrowprops=arrow | {"linewidth": 0.6})
            axes.text(0.74, row - 0.53, f"{count(removed)} left out", va="center", color=GREY)
    caption = "Each bar gives the number of patients who remain after that step. The counts are rounded."
    yield ReportFigure("attrition", caption, table, figure)


def conditions(release: Release) -> Iterator[ReportFigure]:
    """Draw each profile's share with each column of yes and no, beside the whole cohort's."""
    table = _shares_with_yes(release)
    every = table["column"].unique(maintain_order=True).to_list()
    if not has_profiles(release) or len(every) < 2:
        return
    columns = _by_profile(table)
    table = table.filter(pl.col("column").is_in(columns)).sort(
        pl.col("column").cast(pl.Enum(columns)), maintain_order=True
    )
    figure, axes = panels(len(release.clusters), 0.21 * len(columns) + 0.85)
    across, rows = panels_across(len(axes)), range(len(columns))
    cohort = table.filter(cluster="all")["share"]
    for cluster, panel, name in zip(release.clusters, axes, release.tables["clusters"]["name"][:-1], strict=True):
        own = table.filter(cluster=str(cluster))
        panel.barh(rows, own["share"].fill_null(0), 0.7, color=colour(cluster))
        panel.plot(cohort, rows, "|", color=INK, markersize=11, markeredgewidth=1.4)
        for row, shares in enumerate(own["share", "share_low", "share_high"].rows()):
            panel.text(-0.02, row, _share_text(*shares), ha="right", va="center", fontsize="small")
        title = textwrap.fill(name, 66 // across, max_lines=4, placeholder="…")
        panel.set_title(f"Profile {cluster}\n{title}", fontsize="medium")
        panel.tick_params(axis="y", length=0, labelleft=(cluster - 1) % across == 0)
        panel.grid(False)
        panel.spines["left"].set_visible(False)
        panel.spines["bottom"].set_bounds(0, 1)
    axes[0].set_yticks(rows, [capital(short(release.label(name))) for name in columns])
    axes[0].set_xticks([0, 0.5, 1], ["0%", "50%", "100%"])
    axes[0].set(xlim=(-0.06 * across - 0.04, 1.02), ylim=(len(columns) - 0.4, -0.6))
    key = Line2D([], [], marker="|", linestyle="", color=INK, markersize=11, markeredgewidth=1.4, label="Whole cohort")
    figure.legend(handles=[key], loc="outside lower center")
    source = "the model's estimate of the share" if release.has_shares else "the share"
    caption = (
        f"A bar and its number give {source} of the profile's patients who have that condition or trait. The black "
        "mark is the share in the whole cohort. All shares come from rounded counts."
    )
    if len(columns) < len(every):
        caption += f" Only the {len(columns)} of the {len(every)} columns that differ most between profiles are drawn."
    yield ReportFigure("conditions", caption, table, figure)


def _share_text(share: float | None, lowest: float, highest: float) -> str:
    """Write a share. Rounded counts cannot tell that nobody or everybody has something, so those get a bound."""
    if share is None:
        return f"<{percent(ceil(highest * 100) / 100)}"
    return f">{percent(floor(lowest * 100) / 100)}" if share == 1 else percent(share)


def _shares_with_yes(release: Release) -> pl.DataFrame:
    """Return the rows of the level yes, with the profiles' names. A column that hardly anybody has is left out."""
    table = release.tables["categorical"]
    whole = table.filter(cluster="all").drop_nulls("share")["column", "level"]
    is_yes = pl.Series([level == release.yes_level(column) for column, level in whole.rows()], dtype=pl.Boolean)
    table = table.join(whole.filter(is_yes), ["column", "level"], maintain_order="left")
    names = release.tables["clusters"]["cluster", "name"]
    return names.join(table.drop("level", "patients"), "cluster", maintain_order="right")


def _by_profile(table: pl.DataFrame) -> list[str]:
    """Choose the columns that differ most, and put together those that are commonest in the same profile."""
    share = pl.col("share").fill_null(0)
    peaks = table.filter(pl.col("cluster") != "all").group_by("column", maintain_order=True)
    peaks = peaks.agg(profile=share.arg_max(), spread=share.max() - share.min())
    chosen = peaks.sort("spread", descending=True, maintain_order=True).head(_MOST_CONDITIONS)
    return chosen.sort("profile", maintain_order=True)["column"].to_list()


def plane(release: Release) -> Iterator[ReportFigure]:
    table = release.tables["plane"]
    if table.is_empty():
        return
    parts = table.partition_by("panel", maintain_order=True)
    figure, axes = panels(len(parts), 2.9 if len(parts) > 1 else 4.0, columns=2)
    largest = max(table["at_least"])
    columns_of_bins = max(table["x"].n_unique(), table["y"].n_unique(), 6)
    area = (150 / columns_of_bins) ** 2 * 1.2
    for panel, part in zip(axes, parts, strict=True):
        # The largest first, so that a smaller circle in the same bin lies on top.
        part = part.sort("at_least", descending=True, maintain_order=True)
        colours = [colour(cluster) for cluster in part["cluster"]]
        sizes = area * part["at_least"].to_numpy() / largest + 4
        panel.scatter(part["x"], part["y"], sizes, colours, alpha=0.85, edgecolors="white", linewidths=0.5)
        panel.set_title("\n".join(_level(release, term) for term in part["panel"][0].split(" | ") if term))
        panel.margins(0.1)
    figure.supxlabel(capital(release.label(table["x_column"][0])), fontsize="medium")
    figure.supylabel(capital(release.label(table["y_column"][0])), fontsize="medium")
    keys = [Line2D([], [], marker="o", linestyle="", color=colour(g), label=f"Profile {g}") for g in release.clusters]
    cluster_legend(figure, len(keys), keys)
    of_each, of_one = (" of each profile", " of a profile") if has_profiles(release) else ("", "")
    caption = (
        f"The patients{of_each} are counted in bins. A circle's area shows its count, and the largest stands "
        f"for at least {largest:,} patients. A bin with fewer than about {2 * release.control.step} patients{of_one} "
        "may not be drawn, so an empty place may still have patients."
    )
    yield ReportFigure("plane", caption, table, figure)


def _level(release: Release, term: str) -> str:
    name, _, level = term.removesuffix("]").partition("[")
    return f"{capital(short(release.label(name), 30))}: {short({'0': 'no', '1': 'yes'}.get(level, level), 12)}"
