"""Each hospital's records, measured so that they can be set beside its peers'."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from ..data.patients import Patients
from ..numerics.arrays import Array
from .risk_terms import CaseMixTerms


class Share(NamedTuple):
    """For each hospital, the number of patients who have something, and the number who could have it."""

    having: Array
    among: Array

    @property
    def value(self) -> Array:
        return self.having / np.where(self.among > 0, self.among, np.nan)


class Adjusted(NamedTuple):
    """Each hospital's total of something, over the total that its patients' other columns predict."""

    ratio: Array
    """It is scaled so that the median hospital has 1."""
    se: Array


class Records:
    def __init__(self, patients: Patients, case_mix: CaseMixTerms, tested: Array) -> None:
        self.patients, self.case_mix, self.tested = patients, case_mix, tested
        self.facts = {name: values[patients.rows] for name, values in patients.stays.columns.items()}
        self.comorbidity_columns = [name for name in case_mix.columns if name in patients.case_mix.comorbidity]

    def sums(self, values: Array) -> Array:
        return np.bincount(self.patients.group, values, len(self.tested))

    def share(self, values: Array, among: Array | bool = True) -> Share:
        """Add up the values that are known, among the marked patients."""
        known = ~np.isnan(values) & among
        return Share(self.sums(np.where(known, values, 0)), self.sums(known))

    def median(self, values: Array) -> float:
        """Return the value of the median hospital, among those that are judged."""
        known = values[self.tested & ~np.isnan(values)]
        return float(np.median(known)) if len(known) else np.nan

    @cached_property
    def blanks(self) -> dict[str, Array]:
        """For each column of the risk model that has missing values, which patients lack it."""
        found = {name: np.isnan(values) for name, values in self.patients.case_mix.with_dates.items()}
        return {name: blank for name, blank in found.items() if blank.any()}

    @cached_property
    def any_blank(self) -> Array:
        return np.any([np.zeros(len(self.patients), dtype=bool), *self.blanks.values()], axis=0)

    @cached_property
    def without_outcome(self) -> Share:
        lost = np.array([self.patients.stays.without_outcome[name] for name in self.patients.group_names])
        return Share(lost, lost + np.bincount(self.patients.group))

    @cached_property
    def comorbidity(self) -> Adjusted | None:
        """The coded conditions, with each column counted in its own SDs."""
        if not self.comorbidity_columns:
            return None
        columns = [self.patients.case_mix.amount(name) for name in self.comorbidity_columns]
        scaled = np.array([column / (np.nanstd(column) or 1) for column in columns])
        # A blank counts as the average here, since blanks have a rule of their own.
        burden = np.where(np.isnan(scaled), np.nanmean(scaled, axis=1)[:, None], scaled).sum(axis=0)
        known = np.asarray(~np.isnan(scaled).all(axis=0))
        return self._adjusted(burden, known, self.case_mix.without(self.comorbidity_columns).design)

    @cached_property
    def discharge(self) -> Array | None:
        """Each patient's time of discharge, or NaN. A stay of 0 is moved to the least time, as an event at 0 is.

        It is known only in a study of deaths, since the clock of another outcome need not start at admission.
        """
        stays = self.facts.get("length_of_stay") if self.patients.outcome.words.is_death else None
        return None if stays is None else np.maximum(stays, self.patients.outcome.time.min())

    @cached_property
    def after_discharge(self) -> Share | None:
        """The events that came after discharge, if such events can be known."""
        outcome = self.patients.outcome
        if self.discharge is None or outcome.words.in_hospital:
            return None
        return self.share(np.where(np.isnan(self.discharge), np.nan, outcome.time > self.discharge), outcome.event)

    @cached_property
    def length_of_stay(self) -> Adjusted | None:
        """The lengths of stay of the survivors only, because the event cuts the other stays short."""
        if (days := self.facts.get("length_of_stay")) is None:
            return None
        return self._adjusted(days, ~np.isnan(days) & ~self.patients.outcome.event, self.case_mix.terms.design)

    def _adjusted(self, values: Array, known: Array, design: Array) -> Adjusted | None:
        """Predict the values by least squares within hospitals, so that no hospital's habits enter the slopes."""
        if not values[known].any():
            return None
        group, y, x, size = self.patients.group[known], values[known], design[known], len(self.tested)
        patients = np.maximum(np.bincount(group, minlength=size), 1)
        y_sums = np.bincount(group, y, size)
        x_sums = np.array([np.bincount(group, column, size) for column in x.T]).reshape(-1, size)
        cross = x.T @ y - x_sums @ (y_sums / patients)
        slopes = np.linalg.lstsq(x.T @ x - (x_sums / patients) @ x_sums.T, cross, rcond=1e-9)[0]
        variance = max(y @ y - y_sums @ (y_sums / patients) - slopes @ cross, 0) / max(len(y) - size - len(slopes), 1)
        predicted = np.bincount(group, np.maximum((x - x.mean(axis=0)) @ slopes + y.mean(), y.mean() / 20), size)
        predicted[predicted == 0] = np.nan
        predicted *= self.median(y_sums / predicted) or 1
        return Adjusted(y_sums / predicted, np.sqrt(variance * patients) / predicted)

    def table(self) -> pl.DataFrame:
        """Return a row for each hospital, with the measures that the table of patients allows."""
        outcome, facts, patients = self.patients.outcome, self.facts, np.bincount(self.patients.group)
        means = {name: self.share(values).value for name, values in facts.items()}
        if (received := self.patients.stays.received) is not None:
            from_others = np.array([received[name] for name in self.patients.group_names]) / patients
            means["transferred_in"] = means.get("transferred_in", 0) + from_others
        columns = {
            "patients": patients,
            "secondary_diagnoses": means.get("secondary_diagnoses"),
            "comorbidity_ratio": self.comorbidity and self.comorbidity.ratio,
            "no_history": means.get("no_history"),
            "missing_among_patients": self.share(self.any_blank).value,
            "missing_among_events": self.share(self.any_blank, outcome.event).value,
            "no_outcome": self.without_outcome.value if self.without_outcome.having.any() else None,
            **{
                name: means.get(name)
                for name in ("transferred_in", "transferred_out", "length_of_stay", "not_followed", "planned_return")
            },
            "events_after_discharge": self.after_discharge and self.after_discharge.value,
        }
        return pl.DataFrame({name: one for name, one in columns.items() if one is not None}, nan_to_null=True)
