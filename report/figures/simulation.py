"""Figures of the simulation study."""

from collections.abc import Iterator, Sequence

import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...plots.look import GREY, INK, colour
from .style import WIDTH, ReportFigure, canvas


def _boxes(axes: Axes, samples: Sequence[pl.Series], labels: Sequence[str], tints: Sequence[str]) -> None:
    style = {"medianprops": {"color": INK}, "flierprops": {"markersize": 2.5, "markeredgecolor": GREY}}
    values = [sample.drop_nulls().to_numpy() for sample in samples]
    drawn = axes.boxplot(values, tick_labels=labels, widths=0.5, patch_artist=True, **style)  # pyright: ignore[reportArgumentType]
    for box, tint in zip(drawn["boxes"], tints, strict=True):
        box.set(facecolor=(tint, 0.45), edgecolor=tint)
    axes.grid(False, axis="x")


def simulation_figures(bic: pl.DataFrame, accuracy: pl.DataFrame, estimates: pl.DataFrame) -> Iterator[ReportFigure]:
    figure, axes = canvas(3.6)
    parts = bic.partition_by("clusters", maintain_order=True)
    _boxes(axes, [part["bic"] for part in parts], [str(part["clusters"][0]) for part in parts], [GREY] * len(parts))
    axes.set(xlabel="Number of clusters", ylabel="BIC (higher is better)")
    yield ReportFigure("bic", "BIC by the number of clusters.", bic, figure)

    figure = Figure(figsize=(WIDTH, 3.2))
    measures = {"ari": "Adjusted Rand index", "misclassified": "Share misclassified"}
    for panel, (name, label) in zip(figure.subplots(1, 2), measures.items(), strict=True):
        _boxes(panel, [accuracy[name]], ["3 clusters"], [GREY])
        panel.set_title(label)
    yield ReportFigure("accuracy", "Recovery of the true clusters.", accuracy, figure)

    groups = {
        "survival": ["baseline", "frailty"],
        "regression": ["regression"],
        "covariates": ["weight", "gaussian", "categorical"],
    }
    for name, blocks in groups.items():
        table = estimates.filter(pl.col("block").is_in(blocks))
        parts = table.partition_by("block", "parameter", maintain_order=True)
        columns = 4 if len(parts) > 6 else 3
        rows = -(-len(parts) // columns)
        figure = Figure(figsize=(WIDTH, 2.3 * rows + 0.4))
        for number, part in enumerate(parts, 1):
            panel = figure.add_subplot(rows, columns, number)
            clusters = part.partition_by("cluster", maintain_order=True)
            _boxes(panel, [one["estimate"] for one in clusters], ["1", "2", "3"], [colour(g) for g in (1, 2, 3)])
            truths = [one["truth"][0] for one in clusters]
            panel.hlines(truths, [0.6, 1.6, 2.6], [1.4, 2.4, 3.4], colors=INK, linestyles="dashed", linewidth=1)
            panel.set_title(part["parameter"][0])
        figure.supxlabel("Cluster (dashed lines are the true values)", fontsize="medium")
        yield ReportFigure(f"estimates_{name}", "Estimates against the truth.", table, figure)
