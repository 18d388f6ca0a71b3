"""The release's tables about hospitals. Only the flags come from exact counts.

They are made in two steps. `hospital_counts` rounds the counts, the caller asks the model for the estimates that follow
from those, and `hospital_tables` chooses what is shown.
"""

from math import ceil

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..disclosure import DisclosureControl
from ..report_inputs import ReportInputs
from .rounded_counts import LEAST_EXPECTED, rounded_by, rounded_counts, shown_ratios
from .trend_release import hospital_trend_counts

_NO_Q_VALUE = pl.lit(None, pl.Float64).alias("q_value")
"""A q-value gives a hospital's deaths, and can be a multiple of another hospital's p-value."""


def hospital_counts(inputs: ReportInputs) -> dict[str, pl.DataFrame]:
    """Round the counts of every table that has estimates about hospitals."""
    exact = inputs.fit["hospitals"]
    hospitals = rounded_by(["group"], exact, inputs.members, inputs.facts.control)
    return {
        "hospitals": hospitals.hstack(exact.select("flag", "unusual")),
        "frailties": _caseload_counts(inputs),
        "profile_verdicts": _profile_counts(inputs),
        **hospital_trend_counts(inputs),
    }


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
            *(_NO_Q_VALUE, "flag", "unusual"),
        ),
        # These counts are not shown, because they are of another partition than the profiles' own.
        "profile_verdicts": within.select("cluster", "group", "flag", pl.col("ratio").round(1)),
        "funnel_limits": estimated["funnel_limits"].select(pl.all().round_sig_figs(4)),
        "calibration": _calibration(inputs.fit["calibration"], inputs.facts.control),
    }


def _calibration(calibration: pl.DataFrame, control: DisclosureControl) -> pl.DataFrame:
    """Give the share who died as a band of whole percents, which holds at least `threshold` possible counts."""
    step = ceil(100 * control.threshold / min(calibration["patients"], default=1))
    low = ((pl.col("observed") * 100 / step).floor() * step).clip(upper_bound=100 - step)
    return calibration.filter(pl.col("observed").is_not_null() & (step <= 25)).select(
        "model", "tenth", pl.col("predicted").round(2), observed_low=low / 100, observed_high=(low + step) / 100
    )
