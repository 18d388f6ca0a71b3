"""What a report is made from. It is exact and partly patient-level, so no figure or template of the release has it."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from typing import Any, Protocol

import polars as pl
from numpy.typing import NDArray

from .named_hospitals import Adjustment


@dataclass(frozen=True)
class Columns:
    time: str
    event: str
    continuous: list[str]
    categorical: list[str]
    regressors: dict[str, list[str] | None]
    """The levels of each text regressor, and None for a numeric one."""
    entry: str | None
    strata: str | None
    formula_terms: dict[str, list[str]] | None
    """Where a formula makes the terms, the regressors that each comes from."""


class Comparison(Adjustment, Protocol):
    """How hospitals were compared."""

    @property
    def phi(self) -> float: ...
    def estimates(self, deaths: NDArray[Any], expected: NDArray[Any]) -> pl.DataFrame: ...
    def limits(self, expected: NDArray[Any]) -> pl.DataFrame: ...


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


@dataclass(frozen=True)
class ReportInputs:
    name: str
    created: str
    columns: Columns
    patients: pl.DataFrame
    """The model's columns: a numeric event, categorical columns as text, and the rest as fitted."""
    cluster: pl.Series
    group: pl.Series
    keys: pl.Series
    """From `patient_keys`."""
    fit: dict[str, pl.DataFrame]
    """The exact tables of the fit, by name."""
    curves: pl.DataFrame
    """By `cluster` and `time`: the reference patient's curves and band, and the cluster's `average` and `marginal`."""
    references: list[dict[str, Any]]
    """Each cluster's reference patient."""
    supported: list[dict[str, list[Any]]]
    """For each cluster, each regressor that is not estimable, and its values for which survival is still known."""
    comparison: Comparison
    frailties_from_counts: Callable[[int, NDArray[Any], NDArray[Any]], pl.DataFrame]
    """A cluster's frailties, from given deaths and exposures."""
    monitoring: Monitoring | None
    data_through: date | None
    accepted: str | None
    """Why the office went on with a delivery that failed the comparison with the last."""
    baseline_meaning: str
    coefficients: list[list[float]]
    horizon: float
    time_unit: str
    bootstrap_failed: float | None
    risk_warnings: list[str]
    """Faults of the risk model, which lead the report."""
    warnings: list[tuple[str, int | None]]
    """Each with its count of rows, if it has one."""
    attrition: pl.DataFrame
    quality: pl.DataFrame
    expectations: pl.DataFrame
    code_counts: pl.DataFrame | None
    code_change: pl.DataFrame | None
    steps: dict[str, str]
    """What to call each step of an extract's attrition."""
    lists: dict[str, str]
    """The heading of each code list."""
    settings: dict[str, dict[str, Any]]
    versions: dict[str, str]
    changes: dict[str, Any] | None
    """What differs from the previous run."""
    withdrawn: dict[str, str]
    """The reason for each run that was withdrawn since the previous one was published."""

    @property
    def members(self) -> pl.DataFrame:
        """Each patient's `cluster`, `group` and `key`."""
        return pl.DataFrame({"cluster": self.cluster, "group": self.group, "key": self.keys})
