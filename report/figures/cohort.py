"""Figures of who is in the cohort."""

from collections.abc import Iterator

from matplotlib.lines import Line2D

from ...plots.look import GREY, INK, PALE, colour, short
from ..release import Release
from ..wording import capital, count, has_profiles
from .style import ReportFigure, canvas, cluster_legend, panels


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
