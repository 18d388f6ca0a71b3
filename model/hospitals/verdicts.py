"""The test of each hospital: its events against those that the risk model expects in the typical hospital."""

from typing import NamedTuple

import numpy as np
import polars as pl

from ..numerics import poisson
from ..numerics.arrays import Array

LEAST_TESTED = 5
"""A hospital with fewer patients is never judged. The verdict would be about them, and would reveal their outcomes."""


class Verdicts(NamedTuple):
    """One family of tests. Its arrays have one shape: (hospitals,), or (profiles, hospitals)."""

    patients: Array
    events: Array
    expected: Array
    q_value: Array
    """NaN where there is no test."""
    flag: Array

    @classmethod
    def of(cls, patients: Array, events: Array, expected: Array, rate: float, dependence: float = 1.0) -> "Verdicts":
        """Test every count that has enough patients and a peer, at this false discovery rate over them all.

        `dependence` is the factor by which the counts vary more than Poisson's, as `episode_dependence` gives it.
        """
        tested = (patients >= LEAST_TESTED) & (expected > 0) & ((patients > 0).sum(axis=-1, keepdims=True) > 1)
        q_value = np.full(patients.shape, np.nan)
        q_value[tested] = q_values(poisson.two_sided(events[tested] / dependence, expected[tested] / dependence))
        flag = np.where(q_value <= rate, np.where(events > expected, "higher", "lower"), "none")
        return cls(patients, events, expected, q_value, flag)

    @property
    def tested(self) -> Array:
        return ~np.isnan(self.q_value)

    @property
    def flagged(self) -> Array:
        return self.flag != "none"

    def table(self, estimates: pl.DataFrame) -> pl.DataFrame:
        """Return a row for each count, with the given estimates between the counts and the tests."""
        own = pl.DataFrame({name: values.ravel() for name, values in self._asdict().items()}, nan_to_null=True)
        return own.select("patients", "events", "expected", *estimates, "q_value", "flag")


def q_values(p_values: Array) -> Array:
    """Return Benjamini and Hochberg's q-values. SciPy's take longer to import than most fits take."""
    falling, found = np.argsort(-p_values), np.empty(len(p_values))
    found[falling] = np.minimum.accumulate(p_values[falling] * (len(p_values) / np.arange(len(p_values), 0, -1)))
    return found


def greatest_p(discoveries: Array, tested: Array, rate: float) -> float:
    """Return Benjamini and Hochberg's threshold. A p-value is a discovery exactly if it is no greater."""
    return rate * max(int(discoveries.sum()), 1) / max(int(tested.sum()), 1)
