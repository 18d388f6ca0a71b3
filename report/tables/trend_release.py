"""The release's tables about time: the CUSUM's signals, and deaths by period of admission."""

import polars as pl

from ..disclosure import DisclosureControl
from ..report_inputs import ReportInputs
from .rounded_counts import rounded_by, shown_ratios


def _counts(by: list[str], patients: pl.DataFrame, control: DisclosureControl) -> pl.DataFrame:
    exact = patients.group_by(by).agg(events=pl.sum("died"), expected=pl.sum("expected")).sort(by)
    return rounded_by(by, exact, patients, control)


def hospital_trend_counts(inputs: ReportInputs) -> dict[str, pl.DataFrame]:
    if inputs.monitoring is None:
        return {}
    patients = inputs.monitoring.patients.hstack(inputs.members).with_columns(period="own_period").drop_nulls("period")
    return {"hospital_trends": _counts(["group", "period"], patients, inputs.facts.control)}


def trend_tables(inputs: ReportInputs, estimated: dict[str, pl.DataFrame]) -> dict[str, pl.DataFrame]:
    if inputs.monitoring is None:
        return {}
    region = _counts(["period", "complete"], inputs.monitoring.patients.hstack(inputs.members), inputs.facts.control)
    mortality = pl.col("deaths") / pl.col("patients").cast(pl.Int64, strict=False)
    return {
        # A signal comes on the day of a death, so only its period is given.
        "signals": inputs.monitoring.signals.select("group", "period", "new"),
        # A period whose deaths are not all registered shows none, since any number would pass for an improvement.
        "trend": region.select(
            "period",
            "patients",
            events=pl.when("complete").then("events").otherwise(pl.lit("incomplete")),
            mortality=pl.when("complete", pl.col("deaths") > 0).then(mortality).round(3),
            complete="complete",
        ),
        "hospital_trends": shown_ratios(estimated["hospital_trends"]).select(
            "group", "period", "patients", "events", "expected", "ratio", "ratio_lower", "ratio_upper"
        ),
    }
