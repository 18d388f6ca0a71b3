"""The release's tables. Every count passes through disclosure control here; figures and the page see only these."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import polars as pl

from .cohort_tables import CohortTables
from .disclosure import WITHHELD, Control, Count
from .material import Material
from .settings import ReportSettings

# With gamma frailty, a cell's mean and variance give its deaths exactly, and its interval gives them nearly.
_CELL_ESTIMATES = [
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


class ReleaseError(Exception):
    exit_status = 2


@dataclass(frozen=True)
class Release:
    """What may leave the office."""

    tables: dict[str, pl.DataFrame]
    warnings: list[str]
    changes: dict[str, Any] | None
    labels: dict[str, str]
    time_unit: str
    horizon: float
    threshold: int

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


def attrition_table(attrition: pl.DataFrame, control: Control) -> pl.DataFrame:
    """The last count is exact. Each earlier one is that plus the published removals, so a range after a small one."""
    left = attrition["patients"].to_list()
    removed = [control.count(before - after) for before, after in pairwise(left)]
    totals = [control.total([control.count(left[-1]), *removed[step:]]).label for step in range(len(left))]
    return pl.DataFrame(
        {"step": attrition["step"], "patients": totals, "removed": [None, *(count.label for count in removed)]}
    )


def release(material: Material, settings: ReportSettings, names: dict[str, str] | None) -> Release:
    """`names` maps hospitals to pseudonyms."""
    control, fit = Control(settings.min_count), dict(material.fit)
    if min(fit["clusters"]["patients"]) < 2 * control.threshold:
        raise ReleaseError(
            f"A cluster has fewer than {2 * control.threshold} patients, too few for a report that may leave the "
            "office. Widen the cohort, raise min_cluster_patients, or use frailmix fit, which writes exact tables only."
        )
    for name, table in fit.items():
        if names and "group" in table.columns:
            keys = [key for key in ("variant", "cluster", "group") if key in table.columns]
            fit[name] = table.with_columns(pl.col("group").replace_strict(names, return_dtype=pl.String)).sort(keys)

    cohort = CohortTables(material, control)
    frailties, cells = _frailties(fit["frailties"], control)
    categorical = cohort.categorical()
    tables = {
        "attrition": attrition_table(material.attrition, control),
        "clusters": _clusters(fit["clusters"], control),
        "continuous": cohort.continuous(),
        "categorical": categorical,
        "plane": cohort.plane(),
        "parameters": _parameters(fit["parameters"], categorical, cohort),
        "curves": material.curves,
        "kaplan_meier": cohort.kaplan_meier(),
        "frailties": frailties,
        "hospitals": _hospitals(fit["hospitals"], cells, fit["clusters"], control),
        "quality": _quality(material.quality, control),
        "expectations": _expectations(material.expectations, material.patients.height),
        **{name: fit[name] for name in ("grid", "trace", "starts", "sensitivity", "sensitivity_flags") if name in fit},
    }
    if material.code_counts is not None:
        about = [control.about(count) for count in material.code_counts["patients"]]
        tables["codes"] = material.code_counts.with_columns(patients=pl.Series(about))
    warnings = [
        text if rows is None else f"{text} ({control.count(rows).label} rows)" for text, rows in material.warnings
    ]
    # The model's clusters are the report's profiles. A name in quotes is the user's, and stays.
    words = {"cluster": "profile", "Cluster": "Profile"}
    warnings = [re.sub(r"(?<!')\b[Cc]luster(?=s?\b)", lambda word: words[word[0]], text) for text in warnings]
    changes = material.changes and _changes(material.changes, control, names or {})
    return Release(tables, warnings, changes, settings.labels, material.time_unit, material.horizon, control.threshold)


def _clusters(clusters: pl.DataFrame, control: Control) -> pl.DataFrame:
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


Cells = dict[str, list[tuple[Count, Count]]]
"""Each hospital's patients and deaths, cluster by cluster."""


def _frailties(frailties: pl.DataFrame, control: Control) -> tuple[pl.DataFrame, Cells]:
    parts = frailties.partition_by("cluster", maintain_order=True)
    shown = [cell for part in parts for cell in control.cells(part["patients"].to_list(), part["events"].to_list())]
    cells: Cells = {}
    for group, cell in zip(frailties["group"], shown, strict=True):
        cells.setdefault(group, []).append(cell)
    published = pl.Series([patients.exact for patients, _ in shown])
    table = frailties.with_columns(
        *(pl.when(published).then(name).round_sig_figs(5).alias(name) for name in _CELL_ESTIMATES),
        patients=pl.Series([patients.label for patients, _ in shown]),
        events=pl.Series([deaths.label for _, deaths in shown]),
        withheld=~published,
    )
    return table, cells


def _hospitals(hospitals: pl.DataFrame, cells: Cells, clusters: pl.DataFrame, control: Control) -> pl.DataFrame:
    rows, sizes = [], clusters["patients"].to_list()
    # Then the rates rest on another grouping than the published cells, in effect on a hospital's total.
    regrouped = not clusters["hospitals_compared"].any()
    for row in hospitals.iter_rows(named=True):
        own = cells[row["group"]]
        patients, deaths = (control.total(counts) for counts in zip(*own, strict=True))
        bounded = all(count.label != WITHHELD for count, _ in own)
        # Rounded, and resting mostly on published cells, the standardised rate cannot be worked back to a hidden one.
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
        # Each survivor adds the same to the expected deaths, so those of a hidden cell must stay vague too.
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


def _quality(quality: pl.DataFrame, control: Control) -> pl.DataFrame:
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


def _changes(changes: dict[str, Any], control: Control, names: dict[str, str]) -> dict[str, Any]:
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
