"""Deaths against those expected, as the release shows them. Every ratio is worked out from these alone."""

from collections.abc import Iterable

import polars as pl

from ..disclosure import AMOUNT_REACH, WITHHELD, DisclosureControl, Rounding

LEAST_EXPECTED = 2
"""With fewer expected deaths, no ratio is shown."""
_AMOUNT_VARIANCE = 1 / 3 + 1 / 12  # of the blur and of the rounding
_SCHEMA = {"patients": str, "events": str, "events_low": int, "events_high": int, "deaths": int, "expected": float}


def rounded_counts(rows: Iterable[tuple[Rounding, int, float]], control: DisclosureControl) -> pl.DataFrame:
    """Round the size, the deaths and the expected deaths of each set of patients.

    `deaths` is the number in the label `events`. Estimates are made from `discounted_deaths` and `discounted_expected`.
    These have the shown ratio, but are scaled down until Poisson's variance also covers that of the rounding.
    """
    shown = []
    for among, deaths, expected in rows:
        died = among.deaths(deaths)
        events = (died.label, died.low, died.high, died.value) if died else (WITHHELD, None, None, None)
        shown.append((among.patients.label, *events, among.expected(expected)))
    deaths = pl.col("deaths").cast(pl.Float64).clip(control.step / 4)
    expected = pl.col("expected").clip(AMOUNT_REACH / 2)
    worth = 1 / (1 + control.variance / deaths.clip(control.step) + _AMOUNT_VARIANCE * deaths / expected**2)
    return pl.DataFrame(shown, _SCHEMA, orient="row").with_columns(
        expected_low=(pl.col("expected") - AMOUNT_REACH).clip(0),
        expected_high=pl.col("expected") + AMOUNT_REACH,
        discounted_deaths=deaths * worth,
        discounted_expected=expected * worth,
    )


def rounded_by(by: list[str], exact: pl.DataFrame, patients: pl.DataFrame, control: DisclosureControl) -> pl.DataFrame:
    """Round the `events` and `expected` of each row of `exact`. The columns `by` say which patients a row counts."""
    parts, nobody = patients.partition_by(by, as_dict=True), patients.clear()
    among = (control.among(parts.get(place, nobody)["key"]) for place in exact.select(by).rows())
    return exact.select(by).hstack(rounded_counts(zip(among, exact["events"], exact["expected"], strict=True), control))


def shown_ratios(estimated: pl.DataFrame) -> pl.DataFrame:
    """Round the estimates beside some counts. Deaths below the first multiple get an interval from 0, and no ratio."""
    has_deaths, is_shown = pl.col("deaths") > 0, pl.col("expected") >= LEAST_EXPECTED
    shown = estimated.with_columns(
        ratio=pl.when(has_deaths).then("ratio"), ratio_lower=pl.when(has_deaths).then("ratio_lower").otherwise(0)
    )
    if "flag" in shown:  # it comes from the exact counts, and rules out the side of 1 that the rounding let in
        ratios, flag = pl.col("ratio", "ratio_lower", "ratio_upper"), pl.col("flag")
        on_its_side = pl.when(flag == "higher").then(ratios.clip(lower_bound=1.01))
        on_its_side = on_its_side.when(flag == "lower").then(ratios.clip(upper_bound=0.99))
        shown = shown.with_columns(on_its_side.otherwise(ratios))
    return shown.with_columns(
        pl.when(is_shown).then(pl.col("ratio", "ratio_lower", "ratio_upper", "shrunk_ratio").round(2)),
        pl.when(is_shown).then(pl.col("standardised_mortality", "lower", "upper").round(3)),
    )
