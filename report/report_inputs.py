"""What a report is made from. It is exact and partly patient-level, so only `make_release` is given it."""

from dataclasses import dataclass
from typing import Any

import polars as pl


@dataclass(frozen=True)
class Columns:
    time: str
    event: str
    continuous: list[str]
    categorical: list[str]
    regressors: dict[str, list[str] | None]
    """The levels of each text regressor, and None for a numeric one."""


@dataclass(frozen=True)
class ReportInputs:
    name: str
    created: str
    columns: Columns
    patients: pl.DataFrame
    """The model's columns: a numeric event, categorical columns as text, and the rest as fitted."""
    cluster: pl.Series
    fit: dict[str, pl.DataFrame]
    """The exact tables of the fit, by name."""
    curves: pl.DataFrame
    """By `cluster` and `time`: the baseline's `cumulative`, `hazard`, `survival`, `lower`, `upper`; and `marginal`."""
    baseline_meaning: str
    coefficients: list[list[float]]
    horizon: float
    time_unit: str
    bootstrap_failed: float | None
    warnings: list[tuple[str, int | None]]
    """Each with its count of rows, if it has one."""
    attrition: pl.DataFrame
    quality: pl.DataFrame
    expectations: pl.DataFrame
    code_counts: pl.DataFrame | None
    settings: dict[str, dict[str, Any]]
    versions: dict[str, str]
    changes: dict[str, Any] | None
    """What differs from the previous run."""
