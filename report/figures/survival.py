"""Figures of survival within each cluster."""

from collections.abc import Iterator
from itertools import cycle

import numpy as np
import polars as pl
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from ..release import Release
from ..wording import capital
from .style import GREY, INK, ReportFigure, canvas, cluster_legend, colour, panels, ratio_axis, short, time_label

_MOST_EFFECTS = 4


def survival(release: Release) -> Iterator[ReportFigure]:
    table = release.tables["curves"].select("cluster", "time", "survival", "lower", "upper")
    figure, axes = canvas(4.0)
    for (cluster,), part in table.group_by("cluster", maintain_order=True):
        axes.fill_between(part["time"], part["lower"], part["upper"], color=colour(cluster), alpha=0.15, linewidth=0)
        dashes = ("-", "-", "--", "-.", ":")[(cluster - 1) % 5]  # curves can lie on top of each other
        axes.plot(
            part["time"], part["survival"], dashes, color=colour(cluster), linewidth=2, label=f"Profile {cluster}"
        )
    axes.set(xlim=(0, release.horizon), ylim=(0, 1.01), xlabel=time_label(release), ylabel="Alive")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    cluster_legend(figure, len(release.clusters))
    caption = (
        "Survival in a hospital of frailty 1, with every regressor at 0 or at its first level. Bands are 95% intervals."
    )
    if release.has_frailty:
        caption += " Where hospitals differ much, survival over all of them can be far from this."
    yield ReportFigure("survival", caption, table, figure)


def hazards(release: Release) -> Iterator[ReportFigure]:
    significant = release.tables["parameters"].filter(pl.col("block") == "regression", pl.col("p_value") < 0.05)
    figure, axes = panels(len(release.clusters), 2.7, share_y=len(release.clusters) <= 3)
    drawn = []
    for cluster, panel in zip(release.clusters, axes, strict=True):
        curve = (
            release.tables["curves"]
            .filter(pl.col("cluster") == cluster, pl.col("time") > 0)
            .select("cluster", "time", "hazard")
        )
        panel.plot(curve["time"], curve["hazard"], color=colour(cluster), linewidth=2, label="Baseline")
        drawn.append(curve.with_columns(regressor=pl.lit(None, pl.String)))
        effects = (
            significant.filter(cluster=cluster).sort("p_value").head(_MOST_EFFECTS).select("parameter", "hazard_ratio")
        )
        for (term, ratio), dashes in zip(effects.rows(), cycle(["--", ":", "-.", (0, (6, 4))])):
            label = f"{capital(short(release.label(term), 18))} ×{ratio:.2f}"
            panel.plot(curve["time"], curve["hazard"] * ratio, color=INK, linewidth=1, linestyle=dashes, label=label)
            drawn.append(curve.with_columns(hazard=pl.col("hazard") * ratio, regressor=pl.lit(term)))
        panel.set(title=f"Profile {cluster}", xlim=(0, release.horizon))
        panel.yaxis.set_major_formatter("{x:.3g}")
        if effects.height:
            panel.legend(fontsize="small", handlelength=1.6)
    for panel in axes:
        panel.set_ylim(bottom=0)
    figure.supxlabel(time_label(release), fontsize="medium")
    figure.supylabel(f"Hazard (1/{release.time_unit})", fontsize="medium")
    caption = (
        "The baseline hazard, and the hazard with each regressor whose p-value is below 0.05 (at most "
        f"{_MOST_EFFECTS} a profile)."
    )
    yield ReportFigure("hazards", caption, pl.concat(drawn), figure)


def kaplan_meier(release: Release) -> Iterator[ReportFigure]:
    observed, fitted = release.tables["kaplan_meier"], release.tables["curves"].select("cluster", "time", "marginal")
    figure, axes = panels(len(release.clusters), 2.9)
    ticks = np.linspace(0, release.horizon, 4)
    for cluster, panel in zip(release.clusters, axes, strict=True):
        points, curve = observed.filter(cluster=cluster), fitted.filter(cluster=cluster)
        panel.plot(curve["time"], curve["marginal"], color=colour(cluster), linewidth=2)
        panel.plot(points["time"], points["survival"], "o", color=INK, markersize=3)
        margin = 0.13 * release.horizon
        panel.set(
            title=f"Profile {cluster}",
            ylim=(-0.2, 1.04),
            xlim=(-margin, release.horizon + margin),
            yticks=np.linspace(0, 1, 5),
        )
        panel.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
        panel.yaxis.set_major_formatter(PercentFormatter(1))
        panel.axhspan(-0.2, -0.03, color="#F3F5F7", zorder=1.6)
        # At the shown times nearest to the ticks, if they are far enough apart to read.
        last = -np.inf
        for time, at_risk in (
            points.select("time", "at_risk").row(int(np.abs(points["time"].to_numpy() - t).argmin())) for t in ticks
        ):
            if time - last > release.horizon / 4.6:
                panel.text(last := time, -0.12, f"{at_risk:,}", ha="center", va="center", fontsize="small")
    keys = [Line2D([], [], color=GREY, linewidth=2), Line2D([], [], color=INK, marker="o", markersize=3, linestyle="")]
    figure.legend(keys, ["Model", "Kaplan-Meier"], loc="outside upper center", ncols=2)
    figure.supxlabel(f"{time_label(release)}, with the number still at risk", fontsize="medium")
    figure.supylabel("Alive", fontsize="medium")
    caption = (
        "Observed survival against the model's, averaged over the profile's patients and over hospitals. "
        f"Points stand only where no step between them is of 1 to {release.threshold - 1} patients."
    )
    yield ReportFigure("kaplan_meier", caption, pl.concat([observed, fitted], how="diagonal"), figure)


def hazard_ratios(release: Release) -> Iterator[ReportFigure]:
    table = release.tables["parameters"].filter(pl.col("hazard_ratio_lower").is_not_null())
    table = table.select("cluster", "parameter", "hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper")
    if table.is_empty():
        return
    terms, clusters = table["parameter"].unique(maintain_order=True).to_list(), len(release.clusters)
    figure, axes = canvas(1.1 + len(terms) * (0.25 + 0.17 * clusters))
    for (cluster,), part in table.group_by("cluster", maintain_order=True):
        y = (
            np.array([terms.index(term) for term in part["parameter"]])
            + (cluster - (clusters + 1) / 2) * 0.7 / clusters
        )
        axes.hlines(y, part["hazard_ratio_lower"], part["hazard_ratio_upper"], colors=colour(cluster))
        axes.plot(part["hazard_ratio"], y, "o", color=colour(cluster), label=f"Profile {cluster}")
    axes.axvline(1, color=GREY, linewidth=1)
    axes.set_yticks(range(len(terms)), [capital(short(release.label(term))) for term in terms])
    axes.set(ylim=(len(terms) - 0.5, -0.5), xlabel="Hazard ratio (log scale)")
    axes.grid(False, axis="y")
    ratio_axis(axes, "x")
    cluster_legend(figure, clusters)
    yield ReportFigure(
        "hazard_ratios",
        "Hazard ratios with 95% intervals, for a rise of one unit or against the first level.",
        table,
        figure,
    )
