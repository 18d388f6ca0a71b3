"""A page for each hospital, with its exact figures and some of its own patients. They are restricted."""

import hashlib
import re
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from .csv_files import write_csv
from .page import template_environment
from .release import Release
from .report_inputs import Monitoring
from .wording import adjustment, capital, number, percent

_REVIEWED_DEATHS = 10
_FORMATS = {"risk": lambda risk: percent(risk, 1), "share": percent, "mean": number}
_LEFT, _RIGHT, _TOP, _BOTTOM = 44, 748, 12, 232  # of the chart's plot, in its view box


@dataclass(frozen=True)
class HospitalInputs:
    patients: pl.DataFrame
    """Each one's `row`, `patient_id`, `group`, `admitted`, `time`, `event`, and `risk` of death by the horizon."""
    case_mix: pl.DataFrame | None
    """Their columns in the risk model."""
    fit: dict[str, pl.DataFrame]
    monitoring: Monitoring | None


def write_pages(inputs: HospitalInputs, release: Release, folder: Path) -> None:
    template, hospitals = template_environment().get_template("hospital.html"), inputs.fit["hospitals"]
    places = dict(inputs.patients.with_row_index().group_by("group").agg("index").rows())
    case_mix = _case_mix(inputs, release)
    for hospital in hospitals.iter_rows(named=True):
        group, rows = hospital["group"], places[hospital["group"]]
        page = template.render(
            release=release,
            words=release.words,
            adjustment=adjustment(release),
            hospital=hospital,
            within=inputs.fit["profile_verdicts"].filter(pl.col("patients") > 0, group=group).rows(named=True),
            case_mix=case_mix[group],
            columns=[] if inputs.case_mix is None else inputs.case_mix.columns,
            deaths=_least_expected(inputs, rows),
            **_in_time(inputs.monitoring, group, rows),
        )
        (folder / page_name(group)).write_bytes(page.encode())
    write_csv(hospitals.select("group", page=pl.Series(map(page_name, hospitals["group"]))), folder / "index.csv")


def page_name(group: str) -> str:
    """Make a file name that is safe on every system. The hash keeps apart names that differ only in signs or case."""
    plain = re.sub(r"[^a-z0-9]+", "-", group.lower())[:40].strip("-") or "hospital"
    return f"{plain}-{hashlib.sha256(group.encode()).hexdigest()[:8]}.html"


def _case_mix(inputs: HospitalInputs, release: Release) -> dict[str, list[tuple[str, str, str]]]:
    """Give each hospital a row for each measure: its name, the hospital's value, and that of all the others."""
    measures = [(f"Predicted to {release.words.verb} by {release.horizon_text}", inputs.patients["risk"], "risk")]
    for column in () if inputs.case_mix is None else inputs.case_mix:
        label, levels = capital(release.label(column.name)), column.unique().sort().to_list()
        if set(levels) <= {0, 1}:
            measures.append((label, column, "share"))
        elif column.dtype == pl.String or column.name in release.columns.categorical:
            measures += [(f"{label}: {level}", column == level, "share") for level in levels]
        else:
            measures.append((f"{label}, mean", column, "mean"))
    groups, index = inputs.patients["group"].unique().sort(), inputs.patients["group"].rank("dense").to_numpy() - 1
    sizes = np.bincount(index)
    found: dict[str, list[tuple[str, str, str]]] = {group: [] for group in groups}
    for label, column, kind in measures:
        sums, show = np.bincount(index, column.cast(pl.Float64).to_numpy()), _FORMATS[kind]
        for group, own, size in zip(groups, sums, sizes, strict=True):
            others, peers = sums.sum() - own, len(index) - size
            few = kind == "share" and min(others, peers - others) < release.control.threshold
            hidden = few or not release.control.has_quartiles(peers)
            found[group].append((label, show(own / size), "too few to show" if hidden else show(others / peers)))
    return found


def _least_expected(inputs: HospitalInputs, rows: list[int]) -> list[dict[str, Any]]:
    own = inputs.patients[rows].with_columns(place=pl.Series(rows))
    deaths = own.filter(event=1).sort("risk", "row").head(_REVIEWED_DEATHS).rows(named=True)
    return [row | {"case_mix": () if inputs.case_mix is None else inputs.case_mix.row(row["place"])} for row in deaths]


def _in_time(monitoring: Monitoring | None, group: str, rows: list[int]) -> dict[str, Any]:
    if monitoring is None or group not in monitoring.charts:
        return {"chart": None}
    state = monitoring.hospitals.row(by_predicate=pl.col("group") == group, named=True)
    signals = monitoring.signals.filter(group=group)["date"].to_list()
    own = monitoring.patients[rows].with_columns(label=pl.coalesce("own_period", "period"))
    periods = (
        own.group_by("label", "complete").agg(pl.len(), pl.sum("died", "expected")).sort(~pl.col("complete"), "label")
    )
    chart = _chart(monitoring.charts[group], state["limit"], signals, monitoring.complete_through)
    return {"chart": chart, "state": state, "signals": signals, "periods": periods.rows(named=True)}


def _chart(days: pl.DataFrame, limit: float, signals: list[date], complete_through: date) -> dict[str, Any]:
    """Lay the chart out in its view box. The page draws it, since Matplotlib would take minutes for a large region."""
    first, last = days["date"][0], days["date"][-1]
    top = 1.1 * max(limit, *days["doubled"].top_k(1))
    bottom = -min(max([1, *days["halved"].drop_nulls().top_k(1)]), limit)

    def x(day: Any) -> Any:
        elapsed = (day - first).dt.total_days() if isinstance(day, pl.Expr) else (day - first).days
        return _LEFT + (_RIGHT - _LEFT) * elapsed / max((last - first).days, 1)

    def y(value: Any) -> Any:
        return _TOP + (_BOTTOM - _TOP) * (top - value) / (top - bottom)

    def line(values: pl.Expr) -> str:
        points = days.select(pl.format("{},{}", x(pl.col("date")).round(1), y(values).round(1)))
        return " ".join(points.to_series().drop_nulls())

    starts = pl.date_range(date(first.year, 1, 1), last, "1y" if (last - first).days > 900 else "3mo", eager=True)
    starts = [day for day in starts if day >= first]
    form, step = "%Y" if (last - first).days > 900 else "%b %Y", 1 + int((top - bottom) // 8)
    return {
        "box": (_LEFT, _RIGHT, _TOP, _BOTTOM),
        "doubled": line(pl.col("doubled")),
        "halved": line(-pl.col("halved").clip(upper_bound=limit)),
        "limit": y(limit),
        "levels": [(abs(value), y(value)) for value in range(int(bottom), int(top) + 1) if value % step == 0],
        "dates": [(f"{day:{form}}", x(day)) for day in starts[:: 1 + len(starts) // 12]],
        "signals": [(x(day), y(days.filter(date=day)["doubled"].item())) for day in signals],
        "incomplete": x(max(complete_through, first)) if (last - complete_through).days > 1 else None,
    }
