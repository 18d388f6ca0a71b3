"""The release's tables. Every count passes through disclosure control here; figures and the page see only these."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import polars as pl

from .disclosure import WITHHELD, DisclosureControl
from .named_hospitals import NamedHospitals
from .report_inputs import Columns, ReportInputs
from .report_settings import ReportSettings
from .tables.cohort_tables import CohortTables
from .tables.hospital_release import hospital_tables

# From this size, a mean shown to two digits cannot give a small count away.
_LARGE_COHORT = 2000
_TABLE_STEPS = {"rows": "Rows in the table", "complete": "With no gaps", "large_hospital": "In a large enough hospital"}


@dataclass(frozen=True)
class Release:
    """What may leave the office. The figures and the page are given this and nothing else."""

    title: str
    synthetic: bool
    created: str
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
    threshold: int
    columns: Columns
    baseline_meaning: str
    coefficients: list[list[float]]
    bootstrap_failed: float | None
    settings: dict[str, dict[str, Any]]
    versions: dict[str, str]

    def label(self, column: str) -> str:
        """What to call a column, or a term such as `sex[M]`."""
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
    def compares_hospitals(self) -> bool:
        return self.tables["clusters"]["hospitals_compared"].any()

    def is_flag(self, column: str) -> bool:
        return self.tables["categorical"].filter(cluster="all", column=column)["level"].to_list() == ["0", "1"]

    @property
    def has_frailty(self) -> bool:
        return self.selected["frailty"] != "none"


def attrition_table(attrition: pl.DataFrame, control: DisclosureControl) -> pl.DataFrame:
    """The last count is exact. Each earlier one is that plus the published removals, so a range after a small one."""
    left = attrition["patients"].to_list()
    removed = [control.count(before - after) for before, after in pairwise(left)]
    totals = [control.total([control.count(left[-1]), *removed[step:]]).label for step in range(len(left))]
    return pl.DataFrame(
        {"step": attrition["step"], "patients": totals, "removed": [None, *(count.label for count in removed)]}
    )


def make_release(inputs: ReportInputs, settings: ReportSettings, names: dict[str, str] | None) -> Release:
    """`names` maps hospitals to pseudonyms."""
    control, fit = DisclosureControl(settings.min_count), dict(inputs.fit)
    control.require_size(min(fit["clusters"]["patients"]))
    for name, table in fit.items():
        if names and "group" in table.columns:
            keys = [key for key in ("variant", "cluster", "group") if key in table.columns]
            fit[name] = table.with_columns(pl.col("group").replace_strict(names, return_dtype=pl.String)).sort(keys)

    cohort = CohortTables(inputs, control)
    categorical = cohort.categorical()
    tables = {
        "attrition": attrition_table(inputs.attrition, control),
        "clusters": _clusters(fit["clusters"], control),
        "continuous": cohort.continuous(),
        "categorical": categorical,
        "plane": cohort.plane(),
        "parameters": _parameters(fit["parameters"], categorical, cohort),
        "curves": inputs.curves,
        "kaplan_meier": cohort.kaplan_meier(),
        **hospital_tables(fit, inputs.comparison, control),
        "performance": fit["performance"].with_columns(
            pl.col("auc", "brier", "brier_skill").round(3), pl.col("calibration_p").round_sig_figs(2)
        ),
        "profile_checks": fit["profile_checks"].with_columns(pl.col("statistic", "p_value").round_sig_figs(2)),
        "quality": _quality(inputs.quality, control),
        "expectations": _expectations(inputs.expectations, inputs.patients.height),
        **{
            name: fit[name]
            for name in ("grid", "trace", "search_path", "starts", "sensitivity", "sensitivity_flags")
            if name in fit
        },
    }
    if inputs.code_counts is not None:
        about = [control.about(count) for count in inputs.code_counts["patients"]]
        tables["codes"] = inputs.code_counts.with_columns(patients=pl.Series(about))
    if inputs.code_change is not None:
        tables["code_change"] = _code_change(inputs.code_change, control)
    warnings = [
        text if rows is None else f"{text} ({control.count(rows).label} rows)" for text, rows in inputs.warnings
    ]
    changes = inputs.changes and _changes(inputs.changes, control, names or {})
    return Release(
        title=settings.title or inputs.name,
        synthetic=settings.synthetic,
        created=inputs.created,
        tables=tables,
        risk_warnings=inputs.risk_warnings,
        warnings=warnings,
        adjusted_for=inputs.comparison.adjusted_for,
        by_date=inputs.comparison.by_date,
        by_profile=inputs.comparison.by_profile,
        phi=round(inputs.comparison.phi, 1),
        references=inputs.references,
        supported=inputs.supported,
        changes=changes,
        labels=settings.labels,
        steps=_TABLE_STEPS | inputs.steps,
        lists=inputs.lists,
        time_unit=inputs.time_unit,
        horizon=inputs.horizon,
        threshold=control.threshold,
        columns=inputs.columns,
        baseline_meaning=inputs.baseline_meaning,
        coefficients=inputs.coefficients,
        bootstrap_failed=inputs.bootstrap_failed,
        settings=inputs.settings,
        versions=inputs.versions,
    )


def _clusters(clusters: pl.DataFrame, control: DisclosureControl) -> pl.DataFrame:
    deaths = [control.deaths(*counts) for counts in clusters.select("patients", "events").rows()]
    table = clusters.with_columns(
        pl.col("cluster").cast(pl.String),
        events=pl.Series([count.label for count in deaths]),
        mortality=pl.when(pl.Series([count.exact for count in deaths])).then("mortality"),
    )
    patients, total = sum(clusters["patients"]), control.total(deaths)
    mortality = total.low / patients if total.exact else None
    whole = pl.DataFrame([{"cluster": "all", "patients": patients, "events": total.label, "mortality": mortality}])
    return pl.concat([table, whole], how="diagonal_relaxed")


def _parameters(parameters: pl.DataFrame, categorical: pl.DataFrame, cohort: CohortTables) -> pl.DataFrame:
    """A probability times its cluster's size is a count, and a standard error nearly gives the deaths at a level."""
    hidden = {(row[0], f"{row[1]}[{row[2]}]") for row in categorical.filter(pl.col("share").is_null()).rows()}
    thin_pairs, thin_terms = cohort.clusters_with_small_pairs(), cohort.terms_with_small_deaths()
    numbers = [name for name, kind in parameters.schema.items() if kind == pl.Float64]

    def rows() -> Iterator[dict[str, Any]]:
        for row in parameters.iter_rows(named=True):
            cluster, block, name = row["cluster"], row["block"], row["parameter"]
            if (block == "categorical" and (str(cluster), name) in hidden) or (
                block == "ising" and cluster in thin_pairs
            ):
                row |= dict.fromkeys(numbers) | {"note": WITHHELD}
            elif block == "regression" and (cluster, name) in thin_terms and row["estimate"] is not None:
                row |= dict.fromkeys(set(numbers) - {"estimate", "hazard_ratio"}) | {
                    "note": "few deaths: interval withheld"
                }
            yield row

    return pl.DataFrame(list(rows()), parameters.schema)


def _quality(quality: pl.DataFrame, control: DisclosureControl) -> pl.DataFrame:
    """Without the rows checked, from which the attrition's ranges could be undone, and without places in files."""
    of_records = pl.col("unit").is_in(["rows", "cells", "deaths", "patients"])
    masked = pl.Series([control.about(count) for count in quality["failed"]], dtype=pl.String)
    return quality.select(
        "rule",
        "table",
        "column",
        pl.when(of_records).then(masked).otherwise(pl.col("failed").cast(pl.String)).alias("failed"),
        *("unit", "threshold", "status", "problem"),
        detail=pl.when(~of_records).then("first"),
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


def _changes(changes: dict[str, Any], control: DisclosureControl, names: dict[str, str]) -> dict[str, Any]:
    before, after = changes["patients"]
    size = (
        f"{control.count(abs(after - before)).label} {'more' if after > before else 'fewer'}"
        if after != before
        else None
    )
    flags, verdicts = (
        [row | {"group": names.get(row["group"], row["group"])} for row in changes[key]]
        for key in ("flags", "verdicts")
    )
    return {
        "previous": changes["runs"][0],
        "inputs": changes["inputs"],
        "settings": [change["key"] for change in changes["settings"]],
        "code": bool(changes["code"]),
        "size": size,
        "model": [change for change in changes["model"] if change["key"] != "bic"],
        "verdicts": sorted(verdicts, key=lambda row: row["group"]),
        "flags": sorted(flags, key=lambda flag: (flag["group"], flag["cluster"] or 0)),
    }
