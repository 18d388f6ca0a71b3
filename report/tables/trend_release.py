"""The release's tables about time: the CUSUM's signals, and deaths by period of admission."""

import polars as pl

from ..disclosure import DisclosureControl
from ..report_inputs import ReportInputs
from .rounded_counts import ratios, rounded_counts

_INCOMPLETE = "incomplete"


def trend_tables(inputs: ReportInputs, control: DisclosureControl) -> dict[str, pl.DataFrame]:
    if inputs.monitoring is None:
        return {}
    patients = inputs.monitoring.patients.hstack(inputs.members)
    return {
        # A signal comes on the day of a death, so only its period is given.
        "signals": inputs.monitoring.signals.select("group", "period", "new"),
        "trend": _region(patients, control),
        "hospital_trends": _hospitals(patients.drop_nulls("own_period"), inputs, control),
    }


def _rounded(patients: pl.DataFrame, by: list[str], control: DisclosureControl) -> pl.DataFrame:
    parts = patients.sort(by).partition_by(by)
    counts = rounded_counts((control.among(p["key"]), int(p["died"].sum()), float(p["expected"].sum())) for p in parts)
    return patients.select(by).unique().sort(by).hstack(counts)


def _region(patients: pl.DataFrame, control: DisclosureControl) -> pl.DataFrame:
    """A period whose deaths are not all in yet shows none, since any number would pass for an improvement."""
    mortality = pl.col("deaths") / pl.col("patients").cast(pl.Int64, strict=False)
    return _rounded(patients, ["period", "complete"], control).select(
        "period",
        "patients",
        events=pl.when("complete").then("events").otherwise(pl.lit(_INCOMPLETE)),
        mortality=pl.when("complete", pl.col("deaths") > 0).then(mortality).round(3),
        complete="complete",
    )


def _hospitals(patients: pl.DataFrame, inputs: ReportInputs, control: DisclosureControl) -> pl.DataFrame:
    counts = _rounded(patients.with_columns(period="own_period"), ["group", "period"], control)
    estimates = ratios(counts, inputs.comparison, control).select("ratio", "ratio_lower", "ratio_upper")
    return counts.select("group", "period", "patients", "events", "expected").hstack(estimates)
