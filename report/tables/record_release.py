"""The release's table of each hospital's records. Shares come from rounded counts, and are given as text."""

from typing import Any, Literal, NamedTuple

import polars as pl

from ..disclosure import WITHHELD, Rounding
from ..report_inputs import ReportInputs


class Measure(NamedTuple):
    label: str
    """`{events}` stands for the outcome's word."""
    kind: Literal["mean", "share", "share_of_events"]


MEASURES = {
    "secondary_diagnoses": Measure("Secondary diagnoses of a stay", "mean"),
    "comorbidity_ratio": Measure("Recorded conditions, against similar patients", "mean"),
    "no_history": Measure("No earlier stay", "share"),
    "missing_among_patients": Measure("A missing value, among patients", "share"),
    "missing_among_events": Measure("A missing value, among {events}", "share_of_events"),
    "no_outcome": Measure("Left out for a missing outcome", "share"),
    "transferred_in": Measure("Transferred in", "share"),
    "transferred_out": Measure("Transferred out", "share"),
    "length_of_stay": Measure("Mean length of stay", "mean"),
    "not_followed": Measure("Cannot be followed", "share"),
    "planned_return": Measure("Came back for a planned stay", "share"),
    "events_after_discharge": Measure("After discharge, among {events}", "share_of_events"),
}


def record_table(inputs: ReportInputs) -> pl.DataFrame:
    exact, control = inputs.fit["hospital_records"], inputs.facts.control
    keys, events = inputs.judged.partition_by("group", as_dict=True), inputs.fit["hospitals"]["events"]
    measures, rows = [name for name in MEASURES if name in exact.columns], []
    if not exact["missing_among_patients"].sum():  # bounds such as "<0.2" would suggest that some values are missing
        measures = [name for name in measures if not name.startswith("missing_")]
    for row, died in zip(exact.rows(named=True), events, strict=True):
        among = control.among(keys[row["group"],]["key"])
        rows.append([among.patients.label, *(_shown(name, row[name], among, died) for name in measures)])
    shown = pl.DataFrame(rows, dict.fromkeys(["patients", *measures], pl.String), orient="row")
    # The ratio without the doubtful columns is left out, since it would give the exact number of events.
    return exact.select("group", *shown, "caution", "doubtful_columns", "flag_without")


def _shown(name: str, value: float | None, among: Rounding, events: int) -> str | None:
    """Show a measure only if it is of enough people. A small count becomes a bound, such as "<0.02"."""
    kind, control = MEASURES[name].kind, among.control
    exact_total, total = (events, among.deaths(events)) if kind == "share_of_events" else (among.size, among.patients)
    if total is None or not control.has_quartiles(total.value):
        return WITHHELD
    if value is None or kind == "mean":
        return None if value is None else f"{float(f'{value:.2g}'):g}"
    count = among.count(name, value * exact_total).value
    if name != "transferred_in":  # those patients are charged to other hospitals, and can outnumber this one's
        count = min(count, total.value)
    return f"{count / total.value:.2g}" if count else f"<{-(-100 * control.step // total.value) / 100:g}"


def median_hospital(records: pl.DataFrame) -> dict[str, Any]:
    """Return the middle one of the shown values of each measure."""

    def middle(values: list[str]) -> str:
        known = [value for value in values if value not in (None, WITHHELD)]
        known.sort(key=lambda text: (not text.startswith("<"), float(text.lstrip("<"))))
        return known[len(known) // 2] if known else WITHHELD

    return {name: middle(records[name].to_list()) for name in MEASURES if name in records.columns}
