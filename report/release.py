"""The release's tables. Every count passes through disclosure control here; figures and the page see only these."""

from dataclasses import dataclass
from datetime import date
from itertools import pairwise
from math import log
from typing import Any

import polars as pl

from .disclosure import DisclosureControl, Rounding, about
from .named_hospitals import NamedHospitals
from .report_inputs import Columns, ReportInputs
from .settings import ReportSettings
from .tables.change_release import shown_changes
from .tables.cohort_tables import CohortTables
from .tables.hospital_release import hospital_tables
from .tables.parameter_release import parameter_table
from .tables.trend_release import trend_tables

# From this size, a mean shown to two digits cannot give a small count away.
_LARGE_COHORT = 2000
_TABLE_STEPS = {"rows": "Rows in the table", "complete": "With no gaps", "large_hospital": "In a large enough hospital"}


@dataclass(frozen=True)
class Release:
    """What may leave the office. The figures and the page are given this and nothing else."""

    title: str
    synthetic: bool
    created: str
    data_through: date | None
    complete_through: date | None
    accepted: str | None
    withdrawn: dict[str, str]
    tables: dict[str, pl.DataFrame]
    risk_warnings: list[str]
    warnings: list[str]
    adjusted_for: list[str]
    by_date: bool
    by_profile: bool
    phi: float
    references: list[dict[str, Any]]
    supported: list[dict[str, list[Any]]]
    changes: dict[str, Any] | None
    labels: dict[str, str]
    steps: dict[str, str]
    lists: dict[str, str]
    time_unit: str
    horizon: float
    control: DisclosureControl
    columns: Columns
    baseline_meaning: str
    coefficients: list[list[float]]
    bootstrap_failed: float | None
    settings: dict[str, dict[str, Any]]
    versions: dict[str, str]

    def label(self, column: str) -> str:
        """What to call a column, or a term such as `sex[M]`."""
        if column in (self.columns.formula_terms or ()) and {"(", ":"} & set(column):
            return self.labels.get(column, column)
        name, bracket, level = column.partition("[")
        return self.labels.get(column) or (f"{self.labels.get(name, name)} {level[:-1]}" if bracket else column)

    @property
    def selected(self) -> dict[str, Any]:
        return self.tables["grid"].row(by_predicate=pl.col("selected"), named=True)

    @property
    def clusters(self) -> range:
        return range(1, self.selected["clusters"] + 1)

    @property
    def named(self) -> NamedHospitals:
        return NamedHospitals.of(self.tables)

    @property
    def signals(self) -> list[dict[str, Any]]:
        return self.tables["signals"].rows(named=True) if "signals" in self.tables else []

    @property
    def compares_hospitals(self) -> bool:
        return self.tables["clusters"]["hospitals_compared"].any()

    def is_flag(self, column: str) -> bool:
        return self.tables["categorical"].filter(cluster="all", column=column)["level"].to_list() == ["0", "1"]

    @property
    def has_frailty(self) -> bool:
        return self.selected["frailty"] != "none"


def attrition_table(attrition: pl.DataFrame, cohort: Rounding) -> pl.DataFrame:
    """Each earlier count is the last one plus the shown removals, so it tells no more than they do."""
    left = pairwise(attrition["patients"])
    removed = [cohort.count(step, a - b) for step, (a, b) in zip(attrition["step"][1:], left, strict=True)]
    totals = [cohort.patients.value + sum(count.value for count in removed[step:]) for step in range(attrition.height)]
    return attrition.select(
        "step",
        patients=pl.Series(map(str, totals)),
        removed=pl.Series([None, *(n.label for n in removed)], dtype=pl.String),
    )


def make_release(inputs: ReportInputs, settings: ReportSettings, names: dict[str, str] | None) -> Release:
    """`names` maps hospitals to pseudonyms."""
    control = DisclosureControl(settings.min_count)
    control.require_size(min(inputs.fit["clusters"]["patients"]))
    cohort, tables = control.among(inputs.keys), _tables(inputs, control)
    if names:  # the details of these name a hospital, or a file that may be named after one
        tables["quality"] = tables["quality"].with_columns(
            pl.when(~pl.col("unit").is_in(["hospitals", "files"])).then("detail")
        )
    for name, table in tables.items():
        if names and "group" in table.columns:
            keys = [key for key in ("variant", "cluster", "group", "period") if key in table.columns]
            tables[name] = table.with_columns(pl.col("group").replace_strict(names, return_dtype=pl.String)).sort(keys)
    return Release(
        title=settings.title or inputs.name,
        synthetic=settings.synthetic,
        created=inputs.created,
        data_through=inputs.data_through,
        complete_through=inputs.monitoring.complete_through if inputs.monitoring else None,
        accepted=inputs.accepted,
        withdrawn=inputs.withdrawn,
        tables=tables,
        risk_warnings=inputs.risk_warnings,
        warnings=[
            text if rows is None else f"{text} ({about(cohort.count(text, rows).label)} rows)"
            for text, rows in inputs.warnings
        ],
        adjusted_for=inputs.comparison.adjusted_for,
        by_date=inputs.comparison.by_date,
        by_profile=inputs.comparison.by_profile,
        phi=round(inputs.comparison.phi, 1),
        references=inputs.references,
        supported=inputs.supported,
        changes=inputs.changes and shown_changes(inputs.changes, cohort, names or {}),
        labels=settings.labels,
        steps=_TABLE_STEPS | inputs.steps,
        lists=inputs.lists,
        time_unit=inputs.time_unit,
        horizon=inputs.horizon,
        control=control,
        columns=inputs.columns,
        baseline_meaning=inputs.baseline_meaning,
        coefficients=[[float(f"{value:.4g}") for value in row] for row in inputs.coefficients],
        bootstrap_failed=inputs.bootstrap_failed,
        settings=inputs.settings,
        versions=inputs.versions,
    )


def _tables(inputs: ReportInputs, control: DisclosureControl) -> dict[str, pl.DataFrame]:
    fit, cohort = inputs.fit, CohortTables(inputs, control)
    whole, categorical = cohort.rounding["all"], cohort.categorical()
    tables = {
        "attrition": attrition_table(inputs.attrition, whole),
        "clusters": cohort.clusters(),
        "continuous": cohort.continuous(),
        "categorical": categorical,
        "plane": cohort.plane(),
        "parameters": parameter_table(fit["parameters"], categorical, cohort),
        "curves": inputs.curves.with_columns(pl.exclude("cluster", "time").round_sig_figs(4)),
        "kaplan_meier": cohort.kaplan_meier(),
        **hospital_tables(inputs, control),
        **trend_tables(inputs, control),
        "performance": fit["performance"].with_columns(
            pl.col("auc", "brier", "brier_skill").round(3), pl.col("calibration_p").round_sig_figs(2)
        ),
        "profile_checks": fit["profile_checks"].with_columns(pl.col("statistic", "p_value").round_sig_figs(2)),
        "quality": _quality(inputs.quality, whole),
        "expectations": _expectations(inputs.expectations, inputs.patients.height),
        **{
            name: fit[name].with_columns(pl.col(pl.Float64).round(2))
            for name in ("grid", "trace", "search_path", "starts", "sensitivity", "sensitivity_flags")
            if name in fit
        },
    }
    # Beside the log likelihood, the exact BIC would give the exact number of patients.
    to_shown_size = pl.col("parameters") * log(inputs.patients.height / whole.patients.value)
    tables["grid"] = tables["grid"].with_columns((fit["grid"]["bic"] + to_shown_size).round(2).alias("bic"))
    if "sensitivity" in tables:
        tables["sensitivity"] = tables["sensitivity"].with_columns(pl.col("bic_change").round())
    if (codes := inputs.code_counts) is not None:
        counts = (whole.count(str(row["code"]), row["patients"]) for row in codes.iter_rows(named=True))
        tables["codes"] = codes.with_columns(
            patients=pl.Series([about(count.label) for count in counts], dtype=pl.String)
        )
    if inputs.code_change is not None:
        tables["code_change"] = _code_change(inputs.code_change, control)
    return tables


def _quality(quality: pl.DataFrame, cohort: Rounding) -> pl.DataFrame:
    """Without the rows checked, from which the attrition's rounding could be undone, and without places in files."""
    of_records = pl.col("unit").is_in(["rows", "cells", "deaths", "patients"])
    rounded = [about(cohort.count(rule, n).label) if n else "0" for rule, n in quality["rule", "failed"].rows()]
    return quality.select(
        "rule",
        "table",
        "column",
        pl.when(of_records)
        .then(pl.Series(rounded, dtype=pl.String))
        .otherwise(pl.col("failed").cast(str))
        .alias("failed"),
        *("unit", "threshold", "status", "problem"),
        detail=pl.when(~of_records, pl.col("rule") != "cut_file").then("first"),
    )


def _code_change(change: pl.DataFrame, control: DisclosureControl) -> pl.DataFrame:
    """Shares to two digits, without the counts. One of few stays, or none, is withheld."""
    shares = {
        f"share_{side}": pl.when(pl.col(f"found_{side}") >= control.threshold)
        .then(pl.col(f"found_{side}") / pl.col(f"stays_{side}"))
        .round_sig_figs(2)
        for side in ("before", "after")
    }
    return change.select("list", "condition", **shares, shifted="shifted")


def _expectations(expectations: pl.DataFrame, patients: int) -> pl.DataFrame:
    """The bounds on drift are left out: they give the previous run's exact means."""
    ranges = pl.col("rule") == "ranges"
    observed = pl.col("observed").round_sig_figs(2).round(2)
    return expectations.with_columns(
        pl.when(ranges).then(pl.col("lower", "upper")),
        observed=pl.when(ranges & (patients >= _LARGE_COHORT)).then(observed),
    )
