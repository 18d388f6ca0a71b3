"""Curves of survival and of incidence, the BIC over the grid, and calibration."""

import polars as pl
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ..common.outcome_words import DEATH, OutcomeWords
from .look import GREY, INK, colour

MOST_MODELS = 8
_MARKERS = "osD^vP*X"
_LEAST_FALL = 0.002


def survival_floor(*shares: pl.Series) -> float:
    """Return where an axis of survival should start, so that these shares fill it."""
    lowest = min(share for column in shares for share in column.drop_nulls().drop_nans())
    return max(1 - 1.1 * max(1 - lowest, _LEAST_FALL), 0)


def draw_survival(axes: Axes, table: pl.DataFrame, word: str, time_label: str, *, words: OutcomeWords = DEATH) -> None:
    """Draw each `cluster`'s `survival` by `time`, within any `lower` and `upper`. `word` is what to call a cluster."""
    for (cluster,), part in table.group_by("cluster", maintain_order=True):
        if "lower" in table.columns:
            axes.fill_between(
                part["time"], part["lower"], part["upper"], color=colour(cluster), alpha=0.15, linewidth=0
            )
        dashes = ("-", "-", "--", "-.", ":")[(cluster - 1) % 5]  # curves can lie on top of each other
        axes.plot(part["time"], part["survival"], dashes, color=colour(cluster), linewidth=2, label=f"{word} {cluster}")
    floor = survival_floor(*table.select(pl.col("^(survival|lower)$")))
    axes.set(xlim=(0, max(table["time"])), ylim=(floor, 1 + 0.01 * (1 - floor)), ylabel=words.event_free.capitalize())
    axes.set_xlabel(time_label, parse_math=False)
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")


def draw_incidences(axes: Axes, table: pl.DataFrame, word: str, time_label: str, *, words: OutcomeWords) -> None:
    """Draw each `cluster`'s `incidence` by `time`, and its `competing_incidence` as a thin dashed line."""
    assert words.competing
    parts = table.partition_by("cluster", maintain_order=True)
    for part in parts:
        cluster = part["cluster"][0]
        label = f"{word} {cluster}" if len(parts) > 1 else words.past.capitalize()
        axes.plot(part["time"], part["incidence"], color=colour(cluster), linewidth=2, label=label)
        axes.plot(part["time"], part["competing_incidence"], "--", color=colour(cluster), linewidth=1.2)
    key_colour = GREY if len(parts) > 1 else colour(parts[0]["cluster"][0])
    axes.plot([], [], "--", color=key_colour, linewidth=1.2, label=words.competing.past.capitalize())
    axes.set(
        xlim=(0, max(table["time"])),
        ylim=0,
        ylabel=f"Share who {words.past}" if len(parts) > 1 else "Share of patients",
    )
    axes.set_xlabel(time_label, parse_math=False)
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")


def draw_grid(axes: Axes, table: pl.DataFrame, word: str) -> None:
    """Draw the best models among the grid's rows that have a `bic`."""
    models = sorted(table.partition_by("baseline", "frailty", maintain_order=True), key=lambda part: -max(part["bic"]))
    for rank, (part, marker) in enumerate(zip(models, _MARKERS, strict=False)):
        name = part["baseline"][0] + (f", {part['frailty'][0]}" if table["frailty"].n_unique() > 1 else "")
        style = {"color": GREY, "markerfacecolor": "white", "linewidth": 1} if rank else {"color": INK, "linewidth": 2}
        axes.plot(part["clusters"], part["bic"], marker=marker, markersize=5, label=name, zorder=10 - rank, **style)
    best = table.filter("selected")
    axes.plot(best["clusters"], best["bic"], "o", markersize=14, markerfacecolor="none", color=INK, label="selected")
    axes.set(xticks=table["clusters"].unique().to_list(), xlabel=f"Number of {word}s", ylabel="BIC (higher is better)")
    axes.margins(0.08)
    axes.yaxis.set_major_formatter("{x:,.0f}")


def calibration_ends(table: pl.DataFrame) -> tuple[float, float]:
    shares = [*table["predicted"], *table["observed_low"], *table["observed_high"]]
    return min(shares) - 0.02, max(shares) + 0.02


def draw_calibration(axes: Axes, table: pl.DataFrame, ends: tuple[float, float]) -> None:
    """Draw a bar from `observed_low` to `observed_high` at each `predicted` risk, and a point at its middle."""
    axes.plot(ends, ends, color=GREY, linewidth=1, linestyle=":")
    axes.vlines(table["predicted"], table["observed_low"], table["observed_high"], colors=INK, linewidth=1.5)
    axes.plot(table["predicted"], (table["observed_low"] + table["observed_high"]) / 2, "o", color=INK, markersize=4)
    axes.set(xlim=ends, ylim=ends)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
