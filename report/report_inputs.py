"""What a report is made from: the facts that anyone may read, and the exact data that need disclosure control."""

from dataclasses import dataclass
from datetime import date
from typing import Any, Protocol

import polars as pl

from ..common.outcome_words import OutcomeWords
from .disclosure import DisclosureControl


@dataclass(frozen=True)
class Columns:
    time: str
    event: str
    continuous: list[str]
    counts: list[str]
    categorical: list[str]
    regressors: dict[str, list[str] | None]
    """The levels of each text regressor, and None for a numeric one."""
    entry: str | None
    strata: str | None
    formula_terms: dict[str, list[str]] | None
    """Where a formula makes the terms, the regressors that each comes from."""
    conditions: list[str]
    """Those of the categorical columns that are known to say whether a patient has a condition."""

    @property
    def measurements(self) -> list[str]:
        """The columns of numbers that describe a cluster."""
        return self.continuous + self.counts


class Monitoring(Protocol):
    """Hospitals in calendar time. `model/hospitals/monitoring.py` describes the frames."""

    @property
    def patients(self) -> pl.DataFrame: ...
    @property
    def hospitals(self) -> pl.DataFrame: ...
    @property
    def signals(self) -> pl.DataFrame: ...
    @property
    def charts(self) -> dict[str, pl.DataFrame]: ...
    @property
    def complete_through(self) -> date: ...
    @property
    def years(self) -> pl.DataFrame: ...


@dataclass(frozen=True)
class PublicFacts:
    """Facts about a run that go into the release unchanged. None may hold a count or a value of one patient."""

    title: str
    synthetic: bool
    created: str
    words: OutcomeWords
    control: DisclosureControl
    columns: Columns
    labels: dict[str, str]
    data_through: date | None
    complete_through: date | None
    admitted: tuple[date, date] | None
    """The first and the last month of admission."""
    months: dict[str, tuple[date, date]]
    """The same for each year that has verdicts of its own."""
    typical_rate: float
    """The adjusted rate of the typical hospital."""
    accepted: str | None
    """Why the office went on with a delivery that failed the comparison with the last."""
    withdrawn: dict[str, str]
    """The reason for each run that was withdrawn since the previous one was published."""
    risk_warnings: list[str]
    """Warnings about the risk model, which lead the report."""
    adjusted_for: list[str]
    by_date: bool
    comorbidity: list[str]
    """The columns by which the depth of coding was checked."""
    unchecked: list[str]
    """A sentence for each check of the records that could not run."""
    period: float
    """The time up to which the verdicts count events."""
    by_episode: bool
    """Whether a person counts once for each of their episodes."""
    from_discharge: bool
    """Whether the clock is known to start at discharge."""
    competing_coefficients: list[list[float]]
    """Each cluster's coefficients for the competing event. The list is empty if there is no such event."""
    compares_within_profiles: bool
    has_shares: bool
    """Whether each patient has a share in each of several clusters, as under EM."""
    references: list[dict[str, Any]]
    """Each cluster's reference patient."""
    supported: list[dict[str, list[Any]]]
    """For each cluster, each regressor that is not estimable, and its values for which survival is still known."""
    baseline_meaning: str
    horizon: float
    time_unit: str
    bootstrap_failed: float | None
    steps: dict[str, str]
    """What to call each step of the attrition."""
    lists: dict[str, str]
    """The heading of each code list."""
    settings: dict[str, dict[str, Any]]
    versions: dict[str, str]


@dataclass(frozen=True)
class ReportInputs:
    """Exact data, some of it about single patients. No figure or template of the release is given this."""

    facts: PublicFacts
    patients: pl.DataFrame
    """The model's columns: a numeric event, categorical columns as text, and the rest as fitted."""
    members: pl.DataFrame
    """Each of those patients' `cluster` and `group`, and their `key` from `patient_keys`."""
    shares: pl.DataFrame | None
    """If the fit has shares, those of the same patients, with a column for each cluster in turn."""
    judged: pl.DataFrame
    """The `group`, `key`, `time`, `cause` and `entry` of all whom the verdicts are about, even with missing values."""
    fit: dict[str, pl.DataFrame]
    curves: pl.DataFrame
    """By `cluster` and `time`: the reference patient's curves and band, and the cluster's `average` and `marginal`."""
    monitoring: Monitoring | None
    phi: float
    coefficients: list[list[float]]
    warnings: list[tuple[str, int | None]]
    """Each with its count of rows, if it has one."""
    model_warnings: list[tuple[str, int | None]]
    """The warnings that only a statistician needs, in the same form. They leave the verdicts as they are."""
    attrition: pl.DataFrame
    quality: pl.DataFrame
    expectations: pl.DataFrame
    code_counts: pl.DataFrame | None
    code_change: pl.DataFrame | None
    changes: dict[str, Any] | None
    """What differs from the previous run."""
