"""Figures of survival within each cluster."""

from collections.abc import Iterator
from itertools import cycle

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ...plots.intervals import draw_hazard_ratios, hazard_ratios_height
from ...plots.lines import draw_incidences, draw_survival, survival_floor
from ...plots.look import GREY, INK, colour, short
from ..release import Release
from ..wording import capital, has_profiles, reference_patient
from .style import ReportFigure, canvas, cluster_legend, panels

_MOST_EFFECTS = 4
_NOT_FROM_ZERO = " The vertical axis does not start at 0."
_AVERAGE_INCIDENCES = {"incidence": "average_incidence", "competing_incidence": "average_competing_incidence"}


def _time_label(release: Release) -> str:
    return f"Time{' since discharge' if release.from_discharge else ''} ({release.time_unit})"


def _curves(release: Release, table: pl.DataFrame) -> Figure:
    figure, axes = canvas(4.0)
    draw = draw_incidences if release.words.competing else draw_survival
    draw(axes, table, "Profile", _time_label(release), words=release.words)
    cluster_legend(figure, len(release.clusters) + bool(release.words.competing))
    return figure


def _about_axis(figure: Figure) -> str:
    return _NOT_FROM_ZERO if min(figure.axes[0].get_ylim()) > 0 else ""


def _title(release: Release, cluster: int) -> str:
    return f"Profile {cluster}" if has_profiles(release) else ""


def _about_few_competing(release: Release) -> str:
    if release.tables["clusters"]["competing_incidence"].has_nulls():
        return " Where those are too few to show, the dashed curve is drawn at 0."
    return ""


def survival(release: Release) -> Iterator[ReportFigure]:
    curves = release.tables["curves"]
    table = curves.select("cluster", "time", survival="average")
    patients = "a profile's patients" if has_profiles(release) else "all patients"
    caption = f"A curve is the model's survival, averaged over {patients} in their own hospitals."
    if competing := release.words.competing:
        table = curves.select("cluster", "time", **_AVERAGE_INCIDENCES)
        caption = (
            f"A solid curve is the model's share of {patients} who {release.words.past}, in their own "
            f"hospitals. A dashed curve is the share who {competing.past}.{_about_few_competing(release)}"
        )
    figure = _curves(release, table)
    yield ReportFigure("survival", caption + _about_axis(figure), table, figure)


def reference_survival(release: Release) -> Iterator[ReportFigure]:
    table = release.tables["curves"].select("cluster", "time", "survival", "lower", "upper")
    place = " in a hospital with a frailty of 1" if release.has_frailty else ""
    band = "" if release.selected["baseline"] == "cox" else ", with its 95% band"
    caption = f"A curve is the survival of a typical patient{place}{band}."
    if competing := release.words.competing:
        table = release.tables["curves"].select("cluster", "time", "incidence", "competing_incidence")
        caption = (
            f"A solid curve is the chance that a typical patient{place} will {release.words.verb}. A dashed curve is "
            f"the chance that they will {competing.verb}.{_about_few_competing(release)}"
        )
    if release.columns.strata:
        caption += f" That patient has the commonest {release.label(release.columns.strata)}."
    patients = {cluster: reference_patient(release, cluster) for cluster in release.clusters}
    if len(set(patients.values())) > 1:
        caption += "".join(f" Profile {cluster}: {patient}." for cluster, patient in patients.items())
    elif patients[1]:
        caption += f" That patient has: {patients[1]}."
    for cluster, reference, supported in zip(release.clusters, release.references, release.supported, strict=True):
        if any(reference[name] not in values for name, values in supported.items()):
            whose = f"Profile {cluster}'s" if has_profiles(release) else "The"
            caption += f" {whose} curve rests on a coefficient that is not estimable."
    if release.has_frailty:
        caption += " Where hospitals differ much, the average over all of them can be far from this."
    figure = _curves(release, table)
    yield ReportFigure("reference_survival", caption + _about_axis(figure), table, figure)


def _contrasts(release: Release, cluster: int) -> dict[str, tuple[str, float]]:
    """Return, for each term, the change to the reference patient that shows it, and the factor on their hazard."""
    coefficients, found = iter(release.coefficients[cluster - 1]), {}
    for name, levels in release.columns.regressors.items():
        label, reference = short(release.label(name), 18), release.references[cluster - 1][name]
        if levels:
            effects = {levels[0]: 0.0} | {level: next(coefficients) for level in levels[1:]}
            for level in levels[1:]:
                other = levels[0] if level == reference else level
                change = short(release.label(f"{name}[{other}]"), 18)
                found[f"{name}[{level}]"] = change, effects[other] - effects[reference]
        elif release.is_flag(name) and reference:
            found[name] = f"no {label}", -next(coefficients)
        else:
            found[name] = label if release.is_flag(name) else f"{label} +1", next(coefficients)
    return {term: (capital(label), float(np.exp(effect))) for term, (label, effect) in found.items()}


def hazards(release: Release) -> Iterator[ReportFigure]:
    significant = release.tables["parameters"].filter(pl.col("block") == "regression", pl.col("p_value") < 0.05)
    if release.columns.formula_terms is not None:  # such a term is no change of one column
        significant = significant.clear()
    figure, axes = panels(len(release.clusters), 2.7, share_y=len(release.clusters) <= 3)
    drawn = []
    for cluster, panel in zip(release.clusters, axes, strict=True):
        curve = release.tables["curves"].filter(pl.col("time") > 0, cluster=cluster).select("cluster", "time", "hazard")
        panel.plot(curve["time"], curve["hazard"], color=colour(cluster), linewidth=2, label="Typical patient")
        drawn.append(curve.with_columns(regressor=pl.lit(None, pl.String)))
        terms = significant.filter(cluster=cluster).sort("p_value").head(_MOST_EFFECTS)["parameter"]
        contrasts = _contrasts(release, cluster) if terms.len() else {}
        for term, dashes in zip(terms, cycle(["--", ":", "-.", (0, (6, 4))])):
            change, ratio = contrasts[term]
            style = {"color": INK, "linewidth": 1, "linestyle": dashes, "label": f"{change} ×{ratio:.2f}"}
            panel.plot(curve["time"], curve["hazard"] * ratio, **style)
            drawn.append(curve.with_columns(hazard=pl.col("hazard") * ratio, regressor=pl.lit(term)))
        panel.set(title=_title(release, cluster), xlim=(0, release.horizon))
        panel.yaxis.set_major_formatter("{x:.3g}")
        if terms.len():
            panel.legend(fontsize="small", handlelength=1.6)
    for panel in axes:
        panel.set_ylim(bottom=0)
    figure.supxlabel(_time_label(release), fontsize="medium")
    figure.supylabel(f"Hazard (1/{release.time_unit})", fontsize="medium")
    caption = "The thick line is the hazard of a typical patient."
    if release.words.competing:
        caption += f" It is the rate of {release.words.events} among those who are still {release.words.event_free}."
    if release.columns.formula_terms is None:
        caption += " Thin lines show how it changes with each regressor whose p-value is below 0.05."
        caption += f" At most {_MOST_EFFECTS} are drawn in a panel."
    yield ReportFigure("hazards", caption, pl.concat(drawn), figure)


def kaplan_meier(release: Release) -> Iterator[ReportFigure]:
    """Draw the observed survival beside the model's, or else the two incidences."""
    observed, words = release.tables["kaplan_meier"], release.words
    if words.competing:
        lines = {name: (column, "-" if name == "incidence" else "--") for name, column in _AVERAGE_INCIDENCES.items()}
        fitted = release.tables["curves"].select("cluster", "time", *_AVERAGE_INCIDENCES.values())
        shares = pl.concat(
            [table[name] for table in (observed, fitted) for name in table.columns if "incidence" in name]
        )
        limits = 0.0, min(max(1.05 * max(shares.drop_nulls()), 0.002), 1.0)
    else:
        lines = {"survival": ("average", "-")}
        fitted = release.tables["curves"].select("cluster", "time", "marginal", "average")
        limits = survival_floor(observed["survival"], fitted["average"]), 1.0
    figure, axes = panels(len(release.clusters), 2.9)
    for cluster, panel in zip(release.clusters, axes, strict=True):
        points, curve = observed.filter(cluster=cluster), fitted.filter(cluster=cluster)
        for name, (column, dashes) in lines.items():
            panel.plot(curve["time"], curve[column], dashes, color=colour(cluster), linewidth=2)
            panel.plot(points["time"], points[name], "o", color=INK, markersize=3)
        panel.set_title(_title(release, cluster))
        _with_numbers_at_risk(panel, points, release.horizon, *limits)
    keys = [Line2D([], [], color=GREY, linewidth=2), Line2D([], [], color=GREY, linewidth=2, linestyle="--")][
        : len(lines)
    ]
    keys.append(Line2D([], [], color=INK, marker="o", markersize=3, linestyle=""))
    names = ["Model", "Kaplan-Meier"]
    if words.competing:
        names = [f"Model: {words.past}", f"Model: {words.competing.past}", "Aalen-Johansen"]
    figure.legend(keys, names, loc="outside upper center", ncols=len(names))
    figure.supxlabel(f"{_time_label(release)}, with the number still at risk", fontsize="medium")
    figure.supylabel("Cumulative incidence" if words.competing else capital(words.event_free), fontsize="medium")
    caption = (
        f"The points are the observed {'shares' if words.competing else 'survival'}. A line is the model's, averaged "
        "over the same patients in their own hospitals. The points and the numbers at risk come from rounded "
        "counts, and so they move in steps."
    )
    if limits[0] > 0:
        caption += _NOT_FROM_ZERO
    yield ReportFigure("kaplan_meier", caption, pl.concat([observed, fitted], how="diagonal"), figure)


def _with_numbers_at_risk(panel: Axes, points: pl.DataFrame, horizon: float, bottom: float, top: float) -> None:
    """Scale a panel for shares from `bottom` to `top`, and write the numbers at risk in a strip below them."""
    ticks, margin, span = np.linspace(0, horizon, 4), 0.13 * horizon, top - bottom
    panel.set(xlim=(-margin, horizon + margin), ylim=(bottom - 0.2 * span, top + 0.04 * span))
    levels = MaxNLocator(5, steps=[1, 2, 2.5, 5]).tick_values(bottom, top)
    panel.set_yticks([level for level in levels if bottom <= level <= top + 0.04 * span])
    panel.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
    panel.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    panel.axhspan(bottom - 0.2 * span, bottom - 0.03 * span, color="#F3F5F7", zorder=1.6)
    # At the shown times nearest to the ticks, if they are far enough apart to read.
    last = -np.inf
    for tick in ticks:
        time, at_risk = points.select("time", "at_risk").row(int(np.abs(points["time"].to_numpy() - tick).argmin()))
        if time - last > horizon / 4.6:
            panel.text(last := time, bottom - 0.12 * span, f"{at_risk:,}", ha="center", va="center", fontsize="small")


def hazard_ratios(release: Release) -> Iterator[ReportFigure]:
    table = release.tables["parameters"].filter(pl.col("hazard_ratio_lower").is_not_null())
    table = table.select("cluster", "parameter", "hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper")
    if table.is_empty():
        return
    clusters = len(release.clusters)
    figure, axes = canvas(hazard_ratios_height(table, clusters))
    draw_hazard_ratios(axes, table, clusters, "Profile", lambda term: capital(release.label(term)))
    cluster_legend(figure, clusters)
    caption = "Each hazard ratio is for a rise of one unit, or against the first level. The lines are 95% intervals."
    yield ReportFigure("hazard_ratios", caption, table, figure)
