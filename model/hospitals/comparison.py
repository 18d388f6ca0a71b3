"""What is needed to describe a comparison of hospitals, and to repeat it from given counts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy import special

from ..numerics import poisson
from ..numerics.arrays import Array, bisect

LOG_RATIOS = np.linspace(-6, 6, 241)
_POWER, _LARGEST_DETECTABLE = 0.8, 100.0


@dataclass(frozen=True)
class Comparison:
    adjusted_for: list[str]
    """The columns in the risk model."""
    admitted: str | None
    """The column of admission dates, if one was given."""
    by_date: bool
    by_profile: bool
    shrinkage: float
    """The variance of the hospitals' true ratios."""
    phi: float
    tau2: float
    """The overdispersion, as a factor and as a variance."""
    flag_p: float
    unusual_p: float
    """The p-values up to which a hospital is flagged, and is unusual."""
    mortality: list[float]
    """The share of the whole cohort that would have the event by the horizon, at each of `LOG_RATIOS`."""
    in_hospital: bool = False
    """Whether only deaths in hospital are counted. This and the later fields are new in format 4."""
    period: float | None = None
    """The time up to which events are counted."""
    comorbidity: Sequence[str] = ()
    """The columns by which the depth of coding was checked."""
    unchecked: Sequence[str] = ()
    """The kinds of caution that the table had no column for."""
    dependence: float = 1.0
    """The factor by which counts vary more because people have several episodes. It is new in format 5."""

    @property
    def typical_rate(self) -> float:
        """The share of the whole cohort that would have the event by the horizon in the typical hospital."""
        return float(np.interp(0, LOG_RATIOS, self.mortality))

    def estimates(self, deaths: Array, expected: Array) -> pl.DataFrame:
        """Return a row for each pair of counts. Every column is shrunk, except for the ratio and its interval."""
        deaths, expected = deaths / self.dependence, np.where(expected > 0, expected, np.nan) / self.dependence
        lower, upper = poisson.interval(deaths)
        shape, rate = 1 / self.shrinkage + deaths, 1 / self.shrinkage + expected
        ratios = shape / rate, *(special.gammaincinv(shape, p) / rate for p in (0.025, 0.975))
        mortality = (np.interp(np.log(np.maximum(ratio, 1e-300)), LOG_RATIOS, self.mortality) for ratio in ratios)
        columns = dict(zip(("standardised_mortality", "lower", "upper"), mortality, strict=True))
        columns |= {"ratio": deaths / expected, "ratio_lower": lower / expected, "ratio_upper": upper / expected}
        return pl.DataFrame(columns | {"shrunk_ratio": ratios[0]}, nan_to_null=True)

    def detectable(self, patients: Array, typical_events: Array) -> Array:
        """Return the least rate ratio for which each hospital would be flagged four times in five, or NaN if none."""
        hazard = -np.log1p(-np.clip(typical_events / np.maximum(patients, 1), 1e-12, 0.999))

        def is_found(log_ratio: Array) -> Array:
            events = -patients * np.expm1(-hazard * np.exp(log_ratio)) / self.dependence
            needed = poisson.upper_limit(events / np.exp(log_ratio), self.flag_p)
            return poisson.above(needed, events) >= _POWER

        most = np.full(len(hazard), np.log(_LARGEST_DETECTABLE))
        return np.where(is_found(most), np.exp(bisect(is_found, 0.0, most, steps=16)[1]), np.nan)

    def limits(self, expected: Array) -> pl.DataFrame:
        """Return the ratios beyond which a hospital with so many expected deaths is flagged, and is unusual."""
        evidence = expected / self.dependence
        lower, upper = (count / evidence for count in poisson.limits(evidence, self.flag_p))
        reach = -special.ndtri(self.unusual_p / 2) * np.sqrt(1 / (4 * evidence) + self.tau2)
        columns = {"expected": expected, "flag_lower": lower, "flag_upper": upper}
        columns["unusual_lower"] = np.minimum(np.maximum(1 - reach, 0) ** 2, lower)
        columns["unusual_upper"] = np.maximum((1 + reach) ** 2, upper)
        return pl.DataFrame(columns)
