"""Deaths against those expected, as the release shows them. Every ratio is worked out from these alone."""

from collections.abc import Iterable

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..disclosure import AMOUNT_REACH, WITHHELD, DisclosureControl, Rounding
from ..report_inputs import Comparison

_AMOUNT_VARIANCE = 1 / 3 + 1 / 12  # of the blur and of the rounding
_LEAST_EXPECTED = 2
_SCHEMA = {"patients": str, "events": str, "events_low": int, "events_high": int, "deaths": int, "expected": float}


def rounded_counts(rows: Iterable[tuple[Rounding, int, float]]) -> pl.DataFrame:
    """From some patients, their deaths and their expected deaths. `deaths` is the number in the label `events`."""
    shown = []
    for among, deaths, expected in rows:
        died = among.deaths(deaths)
        events = (died.label, died.low, died.high, died.value) if died else (WITHHELD, None, None, None)
        shown.append((among.patients.label, *events, among.expected(expected)))
    return pl.DataFrame(shown, _SCHEMA, orient="row").with_columns(
        expected_low=(pl.col("expected") - AMOUNT_REACH).clip(0), expected_high=pl.col("expected") + AMOUNT_REACH
    )


def discounted(counts: pl.DataFrame, control: DisclosureControl) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Deaths and expected deaths in the shown ratio, but only so many that Poisson's variance covers the rounding's."""
    deaths, expected = counts.select("deaths", "expected").cast(pl.Float64).to_numpy().T
    deaths, expected = np.maximum(deaths, control.step / 4), np.maximum(expected, AMOUNT_REACH / 2)
    worth = 1 / (1 + control.variance / np.maximum(deaths, control.step) + _AMOUNT_VARIANCE * deaths / expected**2)
    return deaths * worth, expected * worth


def ratios(counts: pl.DataFrame, comparison: Comparison, control: DisclosureControl) -> pl.DataFrame:
    """The comparison's estimates. Deaths below the first multiple have an interval from 0, and no ratio."""
    has_deaths = counts["deaths"] > 0
    estimates = comparison.estimates(*discounted(counts, control)).with_columns(
        ratio=pl.when(has_deaths).then("ratio"), ratio_lower=pl.col("ratio_lower") * has_deaths
    )
    shown = estimates.select(pl.when(counts["expected"] >= _LEAST_EXPECTED).then(pl.all()).name.keep())
    return shown.with_columns(pl.col("^.*ratio.*$").round(2), pl.exclude("^.*ratio.*$").round(3))
