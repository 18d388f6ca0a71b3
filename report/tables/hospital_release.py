"""The release's tables about hospitals. Only the flags come from exact counts."""

from math import ceil

import numpy as np
import polars as pl

from ..disclosure import DisclosureControl
from ..report_inputs import ReportInputs
from .rounded_counts import discounted, ratios, rounded_counts

_NO_Q_VALUE = pl.lit(None, pl.Float64).alias("q_value")
"""A q-value gives a hospital's deaths, and can be a multiple of another hospital's p-value."""


def hospital_tables(inputs: ReportInputs, control: DisclosureControl) -> dict[str, pl.DataFrame]:
    hospitals = _hospitals(inputs, control)
    drawn = hospitals.drop_nulls("ratio_upper")["expected"].to_numpy()
    grid = np.geomspace(drawn.min() * 0.7, drawn.max() * 1.2, 120) if len(drawn) else drawn
    return {
        "frailties": _frailties(inputs, control),
        "hospitals": hospitals,
        "profile_verdicts": _profile_verdicts(inputs, control),
        "funnel_limits": inputs.comparison.limits(grid).select(pl.all().round_sig_figs(4)),
        "calibration": _calibration(inputs.fit["calibration"], control),
    }


def _rounded(exact: pl.DataFrame, by: list[str], inputs: ReportInputs, control: DisclosureControl) -> pl.DataFrame:
    """The counts of each row of a table, whose patients the columns `by` pick out."""
    parts, nobody = inputs.members.partition_by(by, as_dict=True), inputs.members.clear()
    return rounded_counts(
        (control.among(parts.get(tuple(place), nobody)["key"]), deaths, expected)
        for *place, deaths, expected in exact.select(*by, "events", "expected").rows()
    )


def _hospitals(inputs: ReportInputs, control: DisclosureControl) -> pl.DataFrame:
    exact = inputs.fit["hospitals"]
    counts = _rounded(exact, ["group"], inputs, control)
    return exact.select(
        "group",
        *counts.select("patients", "events", "events_low", "events_high", "expected_low", "expected_high", "expected"),
        *ratios(counts, inputs.comparison, control),
        _NO_Q_VALUE,
        "flag",
        "unusual",
    )


def _frailties(inputs: ReportInputs, control: DisclosureControl) -> pl.DataFrame:
    """With gamma frailty, a caseload's exact mean and variance would give its deaths."""
    parts = []
    for (cluster,), exact in inputs.fit["frailties"].group_by("cluster", maintain_order=True):
        counts = _rounded(exact, ["cluster", "group"], inputs, control)
        withheld = counts["deaths"].is_null()
        # Withheld caseloads still inform the spread and the level that all share.
        deaths, exposure = (
            np.where(withheld, exact[name], shown)
            for name, shown in zip(("events", "expected"), discounted(counts, control), strict=True)
        )
        estimates = inputs.frailties_from_counts(cluster, deaths, exposure)
        shown = estimates.select(pl.when(~withheld).then(pl.all().round_sig_figs(3)).name.keep())
        parts.append(
            exact.with_columns(*counts["patients", "events", "expected"], *shown, _NO_Q_VALUE, withheld=withheld)
        )
    return pl.concat(parts)


def _profile_verdicts(inputs: ReportInputs, control: DisclosureControl) -> pl.DataFrame:
    """The flags within profiles, without counts: those are of another partition than the profiles' own."""
    flagged = inputs.fit["profile_verdicts"].filter((pl.col("flag") != "none") & inputs.comparison.by_profile)
    keys = inputs.members.partition_by("group", as_dict=True)
    counts = rounded_counts(
        (control.among(keys[group,]["key"]).within(f"profile {cluster}", patients), deaths, expected)
        for cluster, group, patients, deaths, expected in flagged[:, :5].rows()
    )
    return flagged.select("cluster", "group", "flag", ratios(counts, inputs.comparison, control)["ratio"].round(1))


def _calibration(calibration: pl.DataFrame, control: DisclosureControl) -> pl.DataFrame:
    """The share who died is a band of whole percents that holds at least the threshold's number of counts."""
    step = ceil(100 * control.threshold / min(calibration["patients"], default=1))
    low = ((pl.col("observed") * 100 / step).floor() * step).clip(upper_bound=100 - step)
    return calibration.filter(pl.col("observed").is_not_null() & (step <= 25)).select(
        "model", "tenth", pl.col("predicted").round(2), observed_low=low / 100, observed_high=(low + step) / 100
    )
