"""The comparison of hospitals within each part of a given partition of the patients.

These verdicts are a family of their own, with their own false discovery rate. They change no whole hospital's verdict.
"""

from functools import cached_property

import numpy as np
import polars as pl

from ..numerics.arrays import Array
from .analysis import HospitalAnalysis
from .risk_model import exposures, fit_risk_model
from .risk_terms import Terms, with_profile
from .typical import typical_ratio
from .verdicts import Verdicts


class WithinProfiles:
    """`profile` gives each patient's part, from 0. It must not depend on their outcome."""

    def __init__(self, whole: HospitalAnalysis, profile: Array, profiles: int) -> None:
        self.whole, self.profile = whole, profile
        self.shape = profiles, len(whole.patients.group_names)

    @cached_property
    def terms(self) -> Terms | None:
        """The risk model's terms with the profile. They are None if no hospital has patients of two profiles."""
        return with_profile(self.whole.case_mix.terms, self.profile, self.whole.patients.group)

    def _sums(self, weights: Array | None) -> Array:
        caseload = self.profile * self.shape[1] + self.whole.patients.group
        return np.bincount(caseload, weights, self.shape[0] * self.shape[1]).reshape(self.shape)

    @cached_property
    def verdicts(self) -> Verdicts:
        """The verdicts, (profiles, hospitals). If each hospital has one profile, they repeat the whole hospitals'."""
        outcome, patients = self.whole.patients.outcome, self._sums(None)
        if self.terms is None:
            empty = Verdicts(*map(np.array, (0, 0, 0.0, np.nan, "none")))
            return Verdicts(*(np.where(patients > 0, *pair) for pair in zip(self.whole.verdicts, empty, strict=True)))
        fit = fit_risk_model(outcome, self.whole.patients.group, self.terms)
        events, exposure = self._sums(outcome.event).astype(np.int64), self._sums(exposures(fit, outcome, self.terms))
        levels = np.array([typical_ratio(*counts) for counts in zip(events, exposure, strict=True)])
        return Verdicts.of(patients, events, exposure * levels[:, None], self.whole.rate, self.whole.dependence)

    @cached_property
    def table(self) -> pl.DataFrame:
        """A row for each profile and hospital, in the order of their names."""
        estimates = self.whole.comparison.estimates(self.verdicts.events.ravel(), self.verdicts.expected.ravel())
        table = self.verdicts.table(estimates.select("ratio", "ratio_lower", "ratio_upper"))
        return self.whole.patients.by_cluster_and_name(table)

    @property
    def compared(self) -> Array:
        """For each profile, whether any hospital is tested in it."""
        return self.verdicts.tested.sum(axis=1) > 0

    @property
    def flags(self) -> set[tuple[str, str]]:
        """Each hospital and direction that is flagged within a profile."""
        names, every = self.whole.patients.group_names, self.verdicts.flag
        return {(names[j], str(every[row, j])) for row, j in zip(*np.nonzero(every != "none"), strict=True)}
