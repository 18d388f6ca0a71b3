"""The release's tables. Every count passes through disclosure control here; figures and the page see only these."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import polars as pl

from .cohort_tables import CohortTables
from .disclosure import WITHHELD, DisclosureControl, ShownCount
from .report_inputs import Columns, ReportInputs
from .report_settings import ReportSettings

# With gamma frailty, a caseload's mean and variance give its deaths exactly, and its interval gives them nearly.
_CASELOAD_ESTIMATES = [
    "mean",
    "variance",
    "lower",
    "upper",
    "median",
    "p_above_1",
    "q_value",
    "expected",
    "plugin_lower",
    "plugin_upper",
]
# From this size, a mean shown to two digits cannot give a small count away.
_LARGE_COHORT = 2000


@dataclass(frozen=True)
class Release:
    """What may leave the office. The figures and the page are given this and nothing else."""

    title: str
    synthetic: bool
    created: str
    tables: dict[str, pl.DataFrame]
    warnings: list[str]
    changes: dict[str, Any] | None
    labels: dict[str, str]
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
    def compared(self) -> list[int]:
        """The clusters in which hospitals can be compared."""
        return [g for g in self.clusters if self.has_frailty and self.tables["clusters"]["hospitals_compared"][g - 1]]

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
    frailties, caseloads = _frailties(fit["frailties"], control)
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
        "frailties": frailties,
        "hospitals": _hospitals(fit["hospitals"], caseloads, fit["clusters"], control),
        "quality": _quality(inputs.quality, control),
        "expectations": _expectations(inputs.expectations, inputs.patients.height),
        **{name: fit[name] for name in ("grid", "trace", "starts", "sensitivity", "sensitivity_flags") if name in fit},
    }
    if inputs.code_counts is not None:
        about = [control.about(count) for count in inputs.code_counts["patients"]]
        tables["codes"] = inputs.code_counts.with_columns(patients=pl.Series(about))
    warnings = [
        text if rows is None else f"{text} ({control.count(rows).label} rows)" for text, rows in inputs.warnings
    ]
    changes = inputs.changes and _changes(inputs.changes, control, names or {})
    return Release(
        title=settings.title or inputs.name,
        synthetic=settings.synthetic,
        created=inputs.created,
        tables=tables,
        warnings=warnings,
        changes=changes,
        labels=settings.labels,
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


Caseloads = dict[str, list[tuple[ShownCount, ShownCount]]]
"""Each hospital's patients and deaths, cluster by cluster."""


def _frailties(frailties: pl.DataFrame, control: DisclosureControl) -> tuple[pl.DataFrame, Caseloads]:
    parts = frailties.partition_by("cluster", maintain_order=True)
    shown = [
        caseload
        for part in parts
        for caseload in control.caseloads(part["patients"].to_list(), part["events"].to_list())
    ]
    caseloads: Caseloads = {}
    for group, caseload in zip(frailties["group"], shown, strict=True):
        caseloads.setdefault(group, []).append(caseload)
    published = pl.Series([patients.exact for patients, _ in shown])
    table = frailties.with_columns(
        *(pl.when(published).then(name).round_sig_figs(5).alias(name) for name in _CASELOAD_ESTIMATES),
        patients=pl.Series([patients.label for patients, _ in shown]),
        events=pl.Series([deaths.label for _, deaths in shown]),
        withheld=~published,
    )
    return table, caseloads


def _hospitals(
    hospitals: pl.DataFrame, caseloads: Caseloads, clusters: pl.DataFrame, control: DisclosureControl
) -> pl.DataFrame:
    rows, sizes = [], clusters["patients"].to_list()
    # Then the rates rest on another grouping than the published caseloads, in effect on a hospital's total.
    regrouped = not clusters["hospitals_compared"].any()
    for row in hospitals.iter_rows(named=True):
        own = caseloads[row["group"]]
        patients, deaths = (control.total(counts) for counts in zip(*own, strict=True))
        bounded = all(not count.withheld for count, _ in own)
        # Rounded, and resting mostly on published caseloads, the standardised rate cannot give a hidden one away.
        safe = (
            sum(size for size, (count, _) in zip(sizes, own, strict=True) if count.exact and count.low)
            >= sum(sizes) / 2
        )
        safe = safe and (deaths.exact or not regrouped)
        rates = [
            round(row[n], 2) if safe and row[n] is not None else None
            for n in ("standardised_mortality", "lower", "upper")
        ]
        labels = (patients.label, deaths.label) if bounded else (WITHHELD, WITHHELD)
        # Each survivor adds the same to the expected deaths, so those of a hidden caseload must stay vague too.
        expected = round(row["expected"], 1 if patients.exact else 0)
        drawn = bounded and patients.low >= (1 if patients.exact else 2 * control.threshold)
        funnel = (deaths.low, deaths.high, expected) if drawn else (None, None, None)
        rows.append((row["group"], *labels, *funnel, *rates))
    schema = {"group": pl.String, "patients": pl.String, "events": pl.String}
    schema |= {"events_low": pl.Int64, "events_high": pl.Int64}
    return pl.DataFrame(
        rows, schema | dict.fromkeys(("expected", "standardised_mortality", "lower", "upper"), pl.Float64), orient="row"
    )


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
    of_records = pl.col("unit").is_in(["rows", "cells"])
    masked = pl.Series([control.about(count) for count in quality["failed"]], dtype=pl.String)
    return quality.select(
        "rule",
        "table",
        "column",
        pl.when(of_records).then(masked).otherwise(pl.col("failed").cast(pl.String)).alias("failed"),
        *("unit", "threshold", "status", "problem"),
        detail=pl.when(~of_records).then("first"),
    )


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
    flags = [flag | {"group": names.get(flag["group"], flag["group"])} for flag in changes["flags"]]
    return {
        "previous": changes["runs"][0],
        "inputs": changes["inputs"],
        "settings": [change["key"] for change in changes["settings"]],
        "code": bool(changes["code"]),
        "size": size,
        "model": [change for change in changes["model"] if change["key"] != "bic"],
        "flags": sorted(flags, key=lambda flag: (flag["group"], flag["cluster"] or 0)),
    }
