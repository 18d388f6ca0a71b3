"""The release's tables about hospitals, under disclosure control.

Caseloads are the only counts that are protected. Every other number about a hospital is either worked out from what
they show, or too coarse to give a count.
"""

from math import ceil

import numpy as np
import polars as pl

from ..disclosure import WITHHELD, DisclosureControl, ShownCount
from ..report_inputs import Comparison

# With gamma frailty, a caseload's mean and variance give its deaths exactly, and its interval gives them nearly.
_CASELOAD_ESTIMATES = [
    "mean",
    "variance",
    "lower",
    "upper",
    "median",
    "p_above_1",
    "expected",
    "plugin_lower",
    "plugin_upper",
]

_NARROW = 0.2
"""A range is narrow if it is no wider than this share of its lower end. So is one band of deaths that is not small."""

Caseloads = dict[str, list[tuple[ShownCount, ShownCount]]]
"""Each hospital's patients and deaths, cluster by cluster."""


def hospital_tables(
    fit: dict[str, pl.DataFrame], comparison: Comparison, control: DisclosureControl
) -> dict[str, pl.DataFrame]:
    frailties, caseloads = _frailties(fit["frailties"], comparison.by_profile, control)
    hospitals = _hospitals(fit["hospitals"], caseloads, comparison, control)
    drawn = hospitals.filter(pl.col("expected") > 0)["expected"].to_numpy()
    grid = np.geomspace(drawn.min() * 0.7, drawn.max() * 1.2, 120) if len(drawn) else drawn
    return {
        "frailties": frailties,
        "hospitals": hospitals,
        "profile_verdicts": _profile_verdicts(fit["profile_verdicts"], frailties, comparison.by_profile, control),
        "funnel_limits": comparison.limits(grid).select(pl.all().round_sig_figs(5)),
        "calibration": _calibration(fit["calibration"], control),
    }


def _frailties(frailties: pl.DataFrame, by_profile: bool, control: DisclosureControl) -> tuple[pl.DataFrame, Caseloads]:
    parts = frailties.partition_by("cluster", maintain_order=True)
    shown = [
        caseload
        for part in parts
        for caseload in control.caseloads(part["patients"].to_list(), part["events"].to_list())
    ]
    caseloads: Caseloads = {}
    for group, caseload in zip(frailties["group"], shown, strict=True):
        caseloads.setdefault(group, []).append(caseload)
    published = pl.Series([patients.exact for patients, _ in shown])
    table = frailties.with_columns(
        *(pl.when(published).then(name).round_sig_figs(5).alias(name) for name in _CASELOAD_ESTIMATES),
        patients=pl.Series([patients.label for patients, _ in shown]),
        events=pl.Series([deaths.label for _, deaths in shown]),
        withheld=~published,
    )
    # Without profiles to tell apart, the q-values are those of whole hospitals.
    hidden = pl.col("withheld") if by_profile else pl.col("withheld").any()
    return table.with_columns(q_value=pl.when(~hidden).then("q_value").round_sig_figs(2)), caseloads


def _hospitals(
    hospitals: pl.DataFrame, caseloads: Caseloads, comparison: Comparison, control: DisclosureControl
) -> pl.DataFrame:
    """Where counts are ranges, intervals run from their ends. Only narrow ones give estimates, from their middle."""
    rows, all_exact = [], True
    for name, expected in hospitals.select("group", "expected").rows():
        patients, deaths = (control.total(counts) for counts in zip(*caseloads[name], strict=True))
        all_exact &= patients.exact
        if any(count.withheld for count, _ in caseloads[name]):
            rows.append((name, WITHHELD, WITHHELD, None, None, None, None))
            continue
        ends = (expected, expected) if patients.exact else _expected_range(expected, deaths.high, comparison)
        drawn = patients.exact or (patients.low >= 2 * control.threshold and ends[0] > 0)
        rows.append((name, patients.label, deaths.label, *((deaths.low, deaths.high, *ends) if drawn else [None] * 4)))
    schema: dict[str, type] = {"group": str, "patients": str, "events": str, "events_low": int, "events_high": int}
    table = pl.DataFrame(rows, schema | {"expected_low": float, "expected_high": float}, orient="row")

    fewest, most, least_expected, most_expected = table[:, 3:].cast(pl.Float64).to_numpy().T
    expected = (least_expected + most_expected) / 2
    low, high = comparison.estimates(fewest, most_expected), comparison.estimates(most, least_expected)
    one_band = (fewest >= control.threshold) & (most - fewest < control.threshold)
    narrow = (one_band | (most <= (1 + _NARROW) * fewest)) & (most_expected <= (1 + _NARROW) * least_expected)
    middle = comparison.estimates(np.where(narrow, (fewest + most) / 2, np.nan), expected)
    estimates = middle.with_columns(low["lower"], low["ratio_lower"], high["upper"], high["ratio_upper"])
    return table.with_columns(
        pl.col("expected_low", "expected_high").round(1),
        pl.Series("expected", expected, nan_to_null=True).round(1),
        *estimates.select(pl.all().round(2)),
        # One hospital's q-value can be a multiple of another's p-value, and so give that one's deaths.
        pl.when(all_exact).then(hospitals["q_value"]).round_sig_figs(2).alias("q_value"),
        *hospitals.select("flag", "unusual"),
    )


def _expected_range(expected: float, most_deaths: int, comparison: Comparison) -> tuple[float, float]:
    """The range that rounds to the same whole number, since each survivor adds to the expected deaths.

    Where a funnel's limit would pass just under the top of the range of deaths, a verdict could show that every band is
    at its top, and "<5" would be 4. Such a range is joined to the one below, whatever the deaths and the verdict are.
    """

    def isolates_the_top(whole: int) -> bool:
        if whole < 1:
            return False
        counts = comparison.limits(np.array([whole - 0.5])).drop("expected").to_numpy() * (whole - 0.5)
        return bool(((most_deaths - 1 < counts) & (counts <= most_deaths)).any())

    low = high = round(expected)
    while isolates_the_top(low):
        low -= 1
    while isolates_the_top(high + 1):
        high += 1
    return low - 0.5, high + 0.5


def _profile_verdicts(
    verdicts: pl.DataFrame, frailties: pl.DataFrame, by_profile: bool, control: DisclosureControl
) -> pl.DataFrame:
    """The flags within profiles, without counts: those are of another partition, and could be subtracted."""
    large = pl.min_horizontal("events", pl.col("patients") - pl.col("events")) >= control.threshold
    ratio = pl.when(large & ~frailties["withheld"]).then("ratio").round(1)
    return verdicts.select("cluster", "group", "flag", ratio).filter((pl.col("flag") != "none") & by_profile)


def _calibration(calibration: pl.DataFrame, control: DisclosureControl) -> pl.DataFrame:
    """The share who died is a band of whole percents that holds at least the threshold's number of counts."""
    step = ceil(100 * control.threshold / min(calibration["patients"], default=1))
    low = ((pl.col("observed") * 100 / step).floor() * step).clip(upper_bound=100 - step)
    return calibration.filter(pl.col("observed").is_not_null() & (step <= 25)).select(
        "model", "tenth", pl.col("predicted").round(2), observed_low=low / 100, observed_high=(low + step) / 100
    )
