"""The release's tables about hospitals and their trends. Only the flags and signals come from exact counts.

They are made in two steps. `hospital_counts` rounds the counts, the caller asks the model for the estimates that follow
from those, and `hospital_tables` and `trend_tables` choose what is shown.
"""

from math import ceil

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..disclosure import DisclosureControl
from ..report_inputs import PublicFacts, ReportInputs
from .incidences import SHARES, outcome_counts
from .record_release import record_table
from .rounded_counts import LEAST_EXPECTED, rounded_by, rounded_counts, shown_ratios

_NO_Q_VALUE = pl.lit(None, pl.Float64).alias("q_value")
"""A q-value gives a hospital's deaths, and can be a multiple of another hospital's p-value."""


def hospital_counts(inputs: ReportInputs) -> dict[str, pl.DataFrame]:
    """Round the counts of every table that has estimates about hospitals."""
    exact = inputs.fit["hospitals"]
    hospitals = rounded_by(["group"], exact, inputs.judged, inputs.facts.control)
    counts = {
        "hospitals": hospitals.hstack(exact.select("flag", "unusual", "caution").hstack(_other_counts(inputs))),
        "frailties": _caseload_counts(inputs),
        "profile_verdicts": _profile_counts(inputs),
    }
    if inputs.monitoring is not None:
        dated = inputs.monitoring.patients.hstack(inputs.judged).with_columns(period="own_period").drop_nulls("period")
        counts["hospital_trends"] = _period_counts(dated, exact["group"], inputs.facts.control)
        years, by_year = inputs.monitoring.years, dated.with_columns(period="year")
        rounded = rounded_by(["group", "period"], years, by_year, inputs.facts.control)
        counts["hospital_years"] = rounded.with_columns(years["flag"])
    return counts


def _other_counts(inputs: ReportInputs) -> pl.DataFrame:
    """Round each hospital's competing events, and its events in the typical hospital. Give its crude rate too."""
    patients, rows = inputs.judged.partition_by("group", as_dict=True), []
    for group, typical in inputs.fit["hospitals"]["group", "typical_events"].rows():
        own = patients[group,]
        among = inputs.facts.control.among(own["key"])
        typical = among.expected(typical, "typical")
        counts = outcome_counts(among, own, inputs.facts)
        if typical is not None:
            typical = min(typical, float(among.patients.value))
        # Among fewer patients, rounding could move the rate by more than 20 points.
        crude_rate = counts["mortality"] if among.patients.value >= 4 * among.control.step else None
        rows.append((typical, counts.get("competing_events"), crude_rate))
    return pl.DataFrame(rows, {"typical_events": float, "competing_events": str, "crude_rate": float}, orient="row")


def _caseload_counts(inputs: ReportInputs) -> pl.DataFrame:
    """Round each caseload's counts. With gamma frailty, its exact mean and variance would give its deaths."""
    exact = inputs.fit["frailties"]
    return rounded_by(["cluster", "group"], exact, inputs.members, inputs.facts.control).with_columns(
        # A withheld caseload gets no estimate of its own, but it informs the spread and the level that all share.
        pl.col("discounted_deaths").fill_null(exact["events"]),
        pl.col("discounted_expected").fill_null(exact["expected"]),
        exact["flag"],  # a copy, for those who read the file
        withheld=pl.col("deaths").is_null(),
    )


def _profile_counts(inputs: ReportInputs) -> pl.DataFrame:
    """Round the counts behind each flag within a profile."""
    control, hospitals = inputs.facts.control, inputs.members.partition_by("group", as_dict=True)
    flagged = inputs.fit["profile_verdicts"].filter((pl.col("flag") != "none") & inputs.facts.compares_within_profiles)
    among = (
        control.among(hospitals[group,]["key"]).within(f"profile {cluster}", patients)
        for cluster, group, patients in flagged.select("cluster", "group", "patients").rows()
    )
    counts = rounded_counts(zip(among, flagged["events"], flagged["expected"], strict=True), control)
    return flagged.select("cluster", "group", "flag").hstack(counts)


def _period_counts(patients: pl.DataFrame, groups: pl.Series, control: DisclosureControl) -> pl.DataFrame:
    """Give every hospital a row for every period. Otherwise a row would show that its count is not 0."""
    by = ["group", "period"]
    exact = patients.group_by(by).agg(events=pl.sum("died"), expected=pl.sum("expected"))
    every = groups.to_frame().join(patients.select("period").unique(), how="cross")
    exact = every.join(exact, by, "left").fill_null(0).sort(by)
    return rounded_by(by, exact, patients, control)


def funnel_grid(hospitals: pl.DataFrame) -> NDArray[np.float64]:
    """Return the expected deaths at which the funnel's limits are drawn, given the hospitals' rounded counts."""
    drawn = hospitals.filter(pl.col("expected") >= LEAST_EXPECTED)["expected"].to_numpy()
    return np.geomspace(drawn.min() * 0.7, drawn.max() * 1.2, 120) if len(drawn) else drawn


def hospital_tables(inputs: ReportInputs, estimated: dict[str, pl.DataFrame]) -> dict[str, pl.DataFrame]:
    estimates = pl.col("mean", "variance", "p_above_1", "lower", "median", "upper", "plugin_lower", "plugin_upper")
    frailties = estimated["frailties"].with_columns(pl.when(~pl.col("withheld")).then(estimates.round_sig_figs(3)))
    within = shown_ratios(estimated["profile_verdicts"])
    return {
        "frailties": frailties.with_columns(_NO_Q_VALUE).select(*inputs.fit["frailties"].columns, "withheld"),
        "hospitals": shown_ratios(estimated["hospitals"]).select(
            *("group", "patients", "events", "events_low", "events_high", "expected_low", "expected_high", "expected"),
            *("standardised_mortality", "lower", "upper", "ratio", "ratio_lower", "ratio_upper", "shrunk_ratio"),
            *(_NO_Q_VALUE, "flag", "unusual", "caution", "typical_events", pl.col("detectable_ratio").round(1)),
            *(["competing_events"] if inputs.facts.words.competing else []),
            "crude_rate",
        ),
        "hospital_records": record_table(inputs),
        # These counts are not shown, because they are of another partition than the profiles' own.
        "profile_verdicts": within.select("cluster", "group", "flag", pl.col("ratio").round(1)),
        "funnel_limits": estimated["funnel_limits"].select(pl.all().round_sig_figs(4)),
        "calibration": _calibration(inputs.fit["calibration"], inputs.facts.control),
    }


def trend_tables(inputs: ReportInputs, estimated: dict[str, pl.DataFrame]) -> dict[str, pl.DataFrame]:
    """Give the CUSUM's signals, and the deaths by period of admission."""
    if inputs.monitoring is None:
        return {}
    patients = inputs.monitoring.patients.hstack(inputs.judged).drop_nulls("period")
    by_period = "group", "period", "patients", "events", "expected", "ratio", "ratio_lower", "ratio_upper"
    return {
        # A signal comes on the day of a death, so only its period is given.
        "signals": inputs.monitoring.signals.select("group", "period", "new"),
        "trend": _trend(patients, inputs.facts),
        "hospital_trends": shown_ratios(estimated["hospital_trends"]).select(by_period),
        "hospital_years": shown_ratios(estimated["hospital_years"]).select(*by_period, "flag"),
    }


def _trend(patients: pl.DataFrame, facts: PublicFacts) -> pl.DataFrame:
    """Count each period's events by the horizon."""
    by_horizon = patients.with_columns(cause=pl.col("cause") * (pl.col("time") <= facts.horizon))
    rows = []
    for (period, complete), own in by_horizon.sort("period").group_by("period", "complete", maintain_order=True):
        among = facts.control.among(own["key"])
        counts = outcome_counts(among, own, facts)
        if not complete:  # any number would pass for an improvement
            counts = {name: None if name in SHARES else "incomplete" for name in counts}
        rows.append({"period": period, **counts, "patients": among.patients.label, "complete": complete})
    return pl.DataFrame(rows, infer_schema_length=None).cast({name: pl.Float64 for name in SHARES if name in rows[0]})


def _calibration(calibration: pl.DataFrame, control: DisclosureControl) -> pl.DataFrame:
    """Give the share who died as a band of whole percents, which holds at least `threshold` possible counts."""
    step = ceil(100 * control.threshold / min(calibration["patients"], default=1))
    low = ((pl.col("observed") * 100 / step).floor() * step).clip(upper_bound=100 - step)
    return calibration.filter(pl.col("observed").is_not_null() & (step <= 25)).select(
        "model", "tenth", pl.col("predicted").round(2), observed_low=low / 100, observed_high=(low + step) / 100
    )
