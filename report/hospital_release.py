"""The release's tables about hospitals, under disclosure control.

Caseloads are the only counts that are protected. Every other number about a hospital is either worked out from what
they show, or too coarse to give a count.
"""

from math import ceil

import numpy as np
import polars as pl

from .disclosure import WITHHELD, DisclosureControl, ShownCount
from .report_inputs import Comparison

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
"""A range of deaths is narrow if it is one band, or no wider than this share of them."""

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
    # Without profiles to tell apart, a q-value is that of the whole hospital.
    hidden = pl.col("withheld") if by_profile else pl.col("withheld").any().over("group")
    return table.with_columns(q_value=pl.when(~hidden).then("q_value").round_sig_figs(2)), caseloads


def _hospitals(
    hospitals: pl.DataFrame, caseloads: Caseloads, comparison: Comparison, control: DisclosureControl
) -> pl.DataFrame:
    """Where deaths are a range, intervals run from its ends. An estimate is that of its middle, if it is narrow."""
    rows = []
    for row in hospitals.iter_rows(named=True):
        own = caseloads[row["group"]]
        patients, deaths = (control.total(counts) for counts in zip(*own, strict=True))
        bounded = all(not count.withheld for count, _ in own)
        labels = (patients.label, deaths.label) if bounded else (WITHHELD, WITHHELD)
        # Each survivor adds to the expected deaths, so those of a hidden caseload must stay vague too.
        expected = round(row["expected"], 1 if patients.exact else 0)
        drawn = bounded and patients.low >= (1 if patients.exact else 2 * control.threshold)
        counts = (deaths.low, deaths.high, expected) if drawn else (None, None, None)
        rows.append((row["group"], *labels, *counts, row["q_value"] if deaths.exact else None))
    schema: dict[str, type] = {"group": str, "patients": str, "events": str, "events_low": int, "events_high": int}
    table = pl.DataFrame(rows, schema | {"expected": float, "q_value": float}, orient="row")

    least, most, expected = (
        table[name].cast(pl.Float64).to_numpy() for name in ("events_low", "events_high", "expected")
    )
    low, middle, high = (comparison.estimates(deaths, expected) for deaths in (least, (least + most) / 2, most))
    narrow = pl.Series(most - least <= np.maximum(control.threshold - 1, _NARROW * least))
    estimates = middle.select(pl.when(narrow).then(pl.all())).with_columns(
        low["lower"], low["ratio_lower"], high["upper"], high["ratio_upper"]
    )
    return table.drop("q_value").with_columns(
        *estimates.select(pl.all().round(2)), table["q_value"].round_sig_figs(2), *hospitals.select("flag", "unusual")
    )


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
