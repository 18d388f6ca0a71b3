"""Figures of how the model was chosen."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..release import Release
from .style import GREY, INK, WIDTH, ReportFigure, canvas

_MARKERS = "osD^vP*X"


def bic(release: Release) -> Iterator[ReportFigure]:
    table = release.tables["grid"].drop_nulls("bic").select("clusters", "baseline", "frailty", "bic", "selected")
    if table.height < 2:
        return
    models = sorted(table.partition_by("baseline", "frailty", maintain_order=True), key=lambda part: -max(part["bic"]))
    figure, axes = canvas(3.8)
    for rank, (part, marker) in enumerate(zip(models, _MARKERS, strict=False)):
        name = part["baseline"][0] + (f", {part['frailty'][0]}" if table["frailty"].n_unique() > 1 else "")
        style = {"color": GREY, "markerfacecolor": "white", "linewidth": 1} if rank else {"color": INK, "linewidth": 2}
        axes.plot(part["clusters"], part["bic"], marker=marker, markersize=5, label=name, zorder=10 - rank, **style)
    best = release.selected
    axes.plot(best["clusters"], best["bic"], "o", markersize=14, markerfacecolor="none", color=INK, label="selected")
    axes.set(xticks=table["clusters"].unique().to_list(), xlabel="Number of profiles", ylabel="BIC (higher is better)")
    axes.margins(0.08)
    axes.yaxis.set_major_formatter("{x:,.0f}")
    figure.legend(loc="outside right upper")
    caption = "BIC over the grid." + f" The best {len(_MARKERS)} of {len(models)} models are drawn." * (
        len(models) > len(_MARKERS)
    )
    yield ReportFigure("bic", caption, table, figure)


def convergence(release: Release) -> Iterator[ReportFigure]:
    best = release.selected
    if best["clusters"] == 1:
        return
    starts = (
        release.tables["starts"]
        .filter(**{key: best[key] for key in ("clusters", "baseline", "frailty")})
        .drop_nulls("loglik")
    )
    starts = starts.select("start", "kind", "loglik", below_best=(best["loglik"] - pl.col("loglik")).clip(0))
    trace = release.tables["trace"]
    figure = Figure(figsize=(WIDTH, 3.1))
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    kinds = starts["kind"].unique(maintain_order=True).to_list()
    rows = np.array([kinds.index(kind) for kind in starts["kind"]]) + 0.25 * np.sin(np.arange(starts.height) * 2.4)
    left.plot(starts["below_best"], rows, "o", color=INK, alpha=0.5, markersize=4)
    left.set_yticks(range(len(kinds)), kinds)
    left.set_xscale("symlog", linthresh=1)
    left.xaxis.set_major_formatter("{x:g}")
    left.set(title="Where each start ended", xlabel="Log likelihood below the best", ylim=(len(kinds) - 0.4, -0.6))
    left.set_xlim(-0.3, max(10, 2 * max(starts["below_best"])))
    right.plot(
        trace["iteration"],
        trace["loglik"] - best["loglik"],
        color=INK,
        marker="o" if trace.height < 40 else None,
        markersize=3,
    )
    right.set(
        title="The selected run",
        xlabel="Iteration",
        ylabel="Log likelihood, from its final value",
        xlim=(0, trace.height + 1),
    )
    right.update_datalim([(1, -1)])  # a run that began at the optimum should look flat
    right.autoscale_view(scalex=False)
    right.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    caption = "The search for the selected model. Several starts near 0 suggest that the best partition was found."
    yield ReportFigure("convergence", caption, pl.concat([starts, trace], how="diagonal"), figure)
