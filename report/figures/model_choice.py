"""Figures of how the model was chosen, and how well it predicts."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...plots.lines import MOST_MODELS, calibration_ends, draw_calibration, draw_grid
from ...plots.look import GREY, INK
from ..release import Release
from .style import WIDTH, ReportFigure, canvas, panels


def bic(release: Release) -> Iterator[ReportFigure]:
    table = release.tables["grid"].drop_nulls("bic").select("clusters", "baseline", "frailty", "bic", "selected")
    if table.height < 2:
        return
    figure, axes = canvas(3.8)
    draw_grid(axes, table, "profile")
    models = table.n_unique(["baseline", "frailty"])
    figure.legend(loc="outside right upper")
    caption = "Each point is the BIC of one of the models that were tried."
    if models > MOST_MODELS:
        caption += f" Only the best {MOST_MODELS} of the {models} kinds of model are drawn."
    yield ReportFigure("bic", caption, table, figure)


def convergence(release: Release) -> Iterator[ReportFigure]:
    best = release.selected
    if best["clusters"] == 1:
        return
    model = {key: best[key] for key in ("clusters", "baseline", "frailty")}
    starts = release.tables["starts"].filter(**model).drop_nulls("loglik")
    starts = starts.select("start", "kind", "loglik", below_best=(best["loglik"] - pl.col("loglik")).clip(0))
    path = release.tables["search_path"]
    figure = Figure(figsize=(WIDTH, 3.4))
    left, right = figure.subplots(1, 2, width_ratios=[2, 3])
    kinds = starts["kind"].unique(maintain_order=True).to_list()
    rows = np.array([kinds.index(kind) for kind in starts["kind"]]) + 0.25 * np.sin(np.arange(starts.height) * 2.4)
    left.plot(starts["below_best"], rows, "o", color=INK, alpha=0.5, markersize=4)
    left.set_yticks(range(len(kinds)), kinds)
    left.set_xscale("symlog", linthresh=1)
    left.xaxis.set_major_formatter("{x:g}")
    left.set(title="Where each start ended", xlabel="Log likelihood below the best", ylim=(len(kinds) - 0.4, -0.6))
    left.set_xlim(-0.3, max(10, 2 * max(starts["below_best"])))
    _draw_path(right, path, best["loglik"])
    chain = path.select("run", "kind", "clusters", "baseline").unique(maintain_order=True)
    runs = [
        f"({run}) {kind}, {clusters} {'profiles' if clusters > 1 else 'profile'}, {baseline}"
        for run, kind, clusters, baseline in chain.rows()
    ]
    caption = (
        "This is how the selected model was found. If several starts end near 0, its partition is probably the best. "
        f"Each run on the right starts from the end of the one before: {'; '.join(runs)}."
    )
    yield ReportFigure("convergence", caption, pl.concat([starts, path], how="diagonal"), figure)


def _draw_path(axes: Axes, path: pl.DataFrame, final: float) -> None:
    steps = path.with_row_index("step").with_columns(gap=pl.col("loglik") - final)
    axes.plot(steps["step"], steps["gap"], color=GREY, linewidth=0.8, linestyle=":")
    for (run,), part in steps.group_by("run", maintain_order=True):
        axes.plot(part["step"], part["gap"], color=INK, marker="o" if path.height < 60 else None, markersize=3)
        place = part["step"][0], part["gap"][0]
        axes.annotate(str(run), place, (0, 5), textcoords="offset points", ha="center", fontsize="small", color=GREY)
    axes.set_yscale("symlog", linthresh=1)
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.set(title="The way to the best", xlabel="Iteration", ylabel="Log likelihood, from the best")
    axes.set_ylim(min(-10, 2 * min(steps["gap"])), max(1, 4 * max(steps["gap"])))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))


def calibration(release: Release) -> Iterator[ReportFigure]:
    table = release.tables["calibration"]
    if table.is_empty():
        return
    parts = table.partition_by("model", maintain_order=True)
    figure, axes = panels(len(parts), 3.3)
    for panel, part in zip(axes, parts, strict=True):
        draw_calibration(panel, part, calibration_ends(table))
        panel.set_title({"risk": "Risk model", "mixture": "Mixture"}[part["model"][0]])
    figure.supxlabel(f"Predicted to {release.words.verb} by {release.horizon_text}", fontsize="medium")
    figure.supylabel(f"Share who {release.words.past}", fontsize="medium")
    caption = (
        "Patients who were left out of the fit are put in ten groups by their predicted risk. Where a point lies on "
        "the diagonal, the prediction was right. A bar shows the range in which the exact share lies, and is not a "
        "confidence interval."
    )
    yield ReportFigure("calibration", caption, table, figure)
