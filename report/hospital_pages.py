"""A page for each hospital, with its exact figures and some of its own patients. They are restricted."""

import re
from dataclasses import dataclass
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from markupsafe import Markup

from ..common.caution_words import cautions_in
from ..common.record_columns import STAY_ID
from .csv_files import write_csv
from .page import template_environment
from .release import Release
from .report_inputs import Monitoring
from .wording import adjustment, capital, labelled, measure_labels, name_hash, number, percent

_FORMATS = {"risk": lambda risk: percent(risk, 1), "share": percent, "mean": number}
_LEFT, _RIGHT, _TOP, _BOTTOM = 44, 748, 12, 232  # of the chart's plot, in its view box


@dataclass(frozen=True)
class HospitalInputs:
    patients: pl.DataFrame
    """Each one's `row`, `patient_id`, `admission_id`, `group`, `admitted`, `time`, `event` and predicted `risk`."""
    case_mix: pl.DataFrame | None
    """Their columns in the risk model."""
    fit: dict[str, pl.DataFrame]
    monitoring: Monitoring | None


class HospitalSections:
    """Renders what one study has to tell each of its hospitals, for the study's pages and for its programme's."""

    def __init__(self, inputs: HospitalInputs, release: Release) -> None:
        self.inputs, self.release = inputs, release
        self.hospitals = {row["group"]: row for row in inputs.fit["hospitals"].rows(named=True)}
        self._records = {row["group"]: row for row in inputs.fit["hospital_records"].rows(named=True)}
        self._places = dict(inputs.patients.with_row_index().group_by("group").agg("index").rows())
        self._case_mix = _case_mix(inputs, release)
        self._known = {group: self._facts(group) for group in self.hospitals}

    def _facts(self, group: str) -> tuple[dict[str, Any], pl.DataFrame]:
        """Work out what a hospital's sections show, and its list of events."""
        inputs, release, rows = self.inputs, self.release, self._places[group]
        deaths, for_csv = _deaths(inputs, rows, release)
        facts = {
            "hospital": self.hospitals[group],
            "records": self._records[group],
            "cautions": cautions_in(self.hospitals[group]["caution"]),
            "within": inputs.fit["profile_verdicts"].filter(pl.col("patients") > 0, group=group).rows(named=True),
            "case_mix": self._case_mix[group],
            "deaths": deaths,
            "has_stays": deaths[STAY_ID].count() > 0,
        }
        return facts | _in_time(inputs.monitoring, group, rows), for_csv

    def render(self, group: str, csv: Path, prefix: str = "") -> Markup:
        """Return a hospital's sections, and write its list of events to `csv`. Every id begins with `prefix`."""
        release, (facts, for_csv) = self.release, self._known[group]
        write_csv(for_csv, csv)
        template = template_environment().get_template("hospital_sections.html")
        sections = template.render(
            facts | {"deaths": facts["deaths"].rows(named=True)},
            release=release,
            words=release.words,
            prefix=prefix,
            adjustment=adjustment(release),
            labelled=partial(labelled, release),
            measures=measure_labels(release),
            csv=csv.name,
        )
        return Markup(sections)


def write_pages(sections: HospitalSections, folder: Path) -> None:
    template = template_environment().get_template("hospital.html")
    index = []
    for group in sections.hospitals:
        page = folder / page_name(group)
        csv = page.with_suffix(".csv")
        own = sections.render(group, csv)
        page.write_bytes(template.render(group=group, source=sections.release, sections=own, indicators=[]).encode())
        index.append((group, page.name, csv.name))
    write_csv(pl.DataFrame(index, ["group", "page", "deaths"], orient="row"), folder / "index.csv")


def page_name(group: str) -> str:
    """Make a file name that is safe on every system."""
    plain = re.sub(r"[^a-z0-9]+", "-", group.lower())[:40].strip("-") or "hospital"
    return f"{plain}-{name_hash(group)}.html"


def _case_mix(inputs: HospitalInputs, release: Release) -> dict[str, list[tuple[str, str, str]]]:
    """Give each hospital a row for each measure: its name, the hospital's value, and that of all the others."""
    measures = [(f"Predicted to {release.words.verb} by {release.horizon_text}", inputs.patients["risk"], "risk")]
    for column in () if inputs.case_mix is None else inputs.case_mix:
        label, levels = capital(release.label(column.name)), column.drop_nulls().unique().sort().to_list()
        if set(levels) <= {0, 1}:
            measures.append((label, column, "share"))
        elif column.dtype == pl.String or column.name in release.columns.categorical:
            measures += [(f"{label}: {level}", column == level, "share") for level in levels]
        else:
            measures.append((f"{label}, mean", column, "mean"))
    groups, index = inputs.patients["group"].unique().sort(), inputs.patients["group"].rank("dense").to_numpy() - 1
    found: dict[str, list[tuple[str, str, str]]] = {group: [] for group in groups}
    for label, column, kind in measures:
        sums, show = np.bincount(index, column.cast(pl.Float64).fill_null(0).to_numpy()), _FORMATS[kind]
        sizes = np.bincount(index, column.is_not_null().to_numpy())
        for group, own, size in zip(groups, sums, sizes, strict=True):
            others, peers = sums.sum() - own, sizes.sum() - size
            few = kind == "share" and min(others, peers - others) < release.control.threshold
            hidden = few or not release.control.has_quartiles(peers)
            of_peers = "too few to show" if hidden else show(others / peers)
            found[group].append((label, show(own / size) if size else "missing", of_peers))
    return found


def _deaths(inputs: HospitalInputs, rows: list[int], release: Release) -> tuple[pl.DataFrame, pl.DataFrame]:
    """List a hospital's deaths, the least expected first: once for its page, and once with a column for each value."""
    died = inputs.patients[rows].with_columns(place=pl.Series(rows)).filter(event=1).sort("risk", "row")
    listed = died.select("patient_id", STAY_ID, "row", "admitted", "time", "risk")
    if inputs.case_mix is None:
        return listed.with_columns(on_admission=pl.lit("")), listed
    values = inputs.case_mix[died["place"]]
    texts = [pl.lit(f"{release.label(column.name)}\u00a0") + _as_text(column) for column in values]
    described = listed.with_columns(on_admission=pl.concat_str(texts, separator="; "))
    return described, listed.hstack(values.rename(lambda name: f"{name}_" if name in listed.columns else name))


def _as_text(column: pl.Series) -> pl.Series:
    if column.dtype.is_float():
        column = column.round_sig_figs(6).cast(pl.String).str.strip_suffix(".0")
    return column.cast(pl.String).fill_null("missing")


def _in_time(monitoring: Monitoring | None, group: str, rows: list[int]) -> dict[str, Any]:
    if monitoring is None or group not in monitoring.charts:
        return {"chart": None}
    state = monitoring.hospitals.row(by_predicate=pl.col("group") == group, named=True)
    signals = monitoring.signals.filter(group=group)["date"].to_list()
    own = monitoring.patients[rows].drop_nulls("period").with_columns(label=pl.coalesce("own_period", "period"))
    periods = (
        own.group_by("label", "complete")
        .agg(pl.len(), pl.sum("died", "expected", "typical"))
        .sort(~pl.col("complete"), "label")
    )
    chart = _chart(monitoring.charts[group], state["limit"], signals, monitoring.complete_through)
    years = monitoring.years.filter(pl.col("patients") > 0, group=group).rows(named=True)
    return {"chart": chart, "state": state, "signals": signals, "periods": periods.rows(named=True), "years": years}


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
