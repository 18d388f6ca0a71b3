"""The release's tables. Every count passes through disclosure control here; figures and the page see only these."""

from dataclasses import dataclass
from datetime import date
from functools import cached_property
from itertools import pairwise
from math import log
from typing import Any

import polars as pl

from ..common.caution_words import CAUTIONS, CautionWords, cautions_in
from ..common.outcome_words import OutcomeWords, event_changes
from ..common.record_columns import EPISODES
from .disclosure import DisclosureControl, Rounding, about
from .named_hospitals import NamedHospitals
from .report_inputs import PublicFacts, ReportInputs
from .tables.cohort_tables import CohortTables
from .tables.hospital_release import hospital_tables, trend_tables
from .tables.incidences import outcome_counts
from .tables.parameter_release import parameter_table
from .tables.record_release import median_hospital

# From this size, a mean shown to two digits cannot give a small count away.
_LARGE_COHORT = 2000
_NO_AND_YES = {("0", "1"), ("no", "yes"), ("n", "y"), ("false", "true")}
UNITS_OF_RECORDS = ("rows", "cells", "dates", "deaths", "patients")
"""A data-quality finding in one of these units is rounded."""


@dataclass(frozen=True)
class Release(PublicFacts):
    """What may leave the office. The figures and the page are given this and nothing else."""

    tables: dict[str, pl.DataFrame]
    warnings: list[str]
    model_warnings: list[str]
    changes: dict[str, Any] | None
    phi: float
    coefficients: list[list[float]]
    judged: dict[str, Any] | None
    """The `outcome_counts` of the verdicts, if they cover more patients than the profiles do."""

    def label(self, column: str) -> str:
        """Return what to call a column, or a term such as `sex[M]`."""
        if column in (self.columns.formula_terms or ()) and {"(", ":"} & set(column):
            return self.labels.get(column, column)
        name, bracket, level = column.partition("[")
        return self.labels.get(column) or (f"{self.labels.get(name, name)} {level[:-1]}" if bracket else column)

    @property
    def all_warnings(self) -> list[str]:
        return [*self.risk_warnings, *self.warnings, *self.model_warnings]

    @property
    def years(self) -> dict[str, str]:
        """What to call each year that has verdicts of its own. Part of a year is called by its months."""
        return {year: months_of_year(*months) for year, months in self.months.items()}

    @property
    def horizon_text(self) -> str:
        return f"{self.horizon:.3g} {self.time_unit}"

    @property
    def selected(self) -> dict[str, Any]:
        return self.tables["grid"].row(by_predicate=pl.col("selected"), named=True)

    @property
    def headline(self) -> dict[str, Any]:
        patients = self.judged["patients"] if self.judged else self.tables["clusters"]["patients"][-1]
        size = {"patients": patients, "hospitals": self.tables["hospitals"].height}
        return size | {key: self.selected[key] for key in ("clusters", "baseline", "frailty", "bic")}

    @property
    def clusters(self) -> range:
        return range(1, self.selected["clusters"] + 1)

    @property
    def named(self) -> NamedHospitals:
        return NamedHospitals.of(self.tables)

    @property
    def flagged_years(self) -> list[dict[str, Any]]:
        """The `group`, `period` and `flag` of each year's flag that the hospital does not have for the whole period."""
        if (years := self.tables.get("hospital_years")) is None:
            return []
        flagged = years.filter(pl.col("flag") != "none").select("group", "period", "flag")
        return flagged.join(self.tables["hospitals"], ["group", "flag"], "anti", maintain_order="left").rows(named=True)

    @cached_property
    def cautions(self) -> dict[str, dict[str, Any]]:
        """The row of `hospital_records` for each hospital with a caution."""
        return {row["group"]: row for row in self.tables["hospital_records"].drop_nulls("caution").rows(named=True)}

    @property
    def kinds_of_caution(self) -> list[CautionWords]:
        found = {words for row in self.cautions.values() for words in cautions_in(row["caution"])}
        return [words for words in CAUTIONS.values() if words in found]

    @cached_property
    def median_records(self) -> dict[str, Any]:
        return median_hospital(self.tables["hospital_records"])

    @property
    def median_detectable(self) -> float | None:
        """The rate ratio that the median hospital would probably be flagged for, or None if there is none."""
        ratios = self.tables["hospitals"]["detectable_ratio"].sort(nulls_last=True)
        return ratios[ratios.len() // 2]

    @property
    def signals(self) -> list[dict[str, Any]]:
        return self.tables["signals"].rows(named=True) if "signals" in self.tables else []

    @property
    def compares_hospitals(self) -> bool:
        return self.tables["clusters"]["hospitals_compared"].any()

    def bare_ratio(self, row: dict[str, Any]) -> float | None:
        """Return a ratio to show without its interval. If few events are expected, rounding alone could double it."""
        return row["ratio"] if row["flag"] != "none" or (row["expected"] or 0) >= self.control.step else None

    def is_flag(self, column: str) -> bool:
        return self.yes_level(column) == "1"

    def yes_level(self, column: str) -> str | None:
        """Return the level that means yes, if the column has only a yes and a no."""
        levels = self.tables["categorical"].filter(cluster="all", column=column)["level"].to_list()
        return levels[1] if tuple(level.lower() for level in levels) in _NO_AND_YES else None

    @property
    def has_frailty(self) -> bool:
        return self.selected["frailty"] != "none"


def months_of_year(first: date, last: date) -> str:
    if (first.month, last.month) == (1, 12):
        return str(first.year)
    return f"{last:%b %Y}" if first == last else f"{first:%b} to {last:%b %Y}"


def attrition_table(attrition: pl.DataFrame, cohort: Rounding) -> pl.DataFrame:
    """Round the attrition. Each earlier count is the last one plus the shown removals, so it reveals nothing more."""
    removed: list[int] = []
    labels: list[str | None] = [None]
    for step, (before, after) in zip(attrition["step"][1:], pairwise(attrition["patients"]), strict=True):
        shown = cohort.count(step, abs(before - after))
        removed.append(-shown.value if step == EPISODES else shown.value)
        labels.append(None if step == EPISODES else shown.label)
    totals = [max(cohort.patients.value + sum(removed[step:]), 0) for step in range(attrition.height)]
    return attrition.select("step", patients=pl.Series(map(str, totals)), removed=pl.Series(labels, dtype=pl.String))


def make_release(inputs: ReportInputs, estimated: dict[str, pl.DataFrame], names: dict[str, str]) -> Release:
    """Apply disclosure control. `names` maps hospitals to pseudonyms, and is empty if the study has none.

    `estimated` has the tables of `hospital_counts` with the model's estimates beside them, and the `funnel_limits`.
    """
    control = inputs.facts.control
    control.require_size(min(inputs.fit["clusters"]["patients"]))
    cohort, tables = control.among(inputs.members["key"]), _tables(inputs, estimated)
    if names:  # the details of these name a hospital, or a file that may be named after one
        tables["quality"] = tables["quality"].with_columns(
            pl.when(~pl.col("unit").is_in(["hospitals", "files"])).then("detail")
        )
    for name, table in tables.items():
        if names and "group" in table.columns:
            keys = [key for key in ("variant", "cluster", "group", "period") if key in table.columns]
            tables[name] = table.with_columns(pl.col("group").replace_strict(names, return_dtype=pl.String)).sort(keys)
    return Release(
        **vars(inputs.facts),
        tables=tables,
        warnings=_with_rows(inputs.warnings, cohort),
        model_warnings=_with_rows(inputs.model_warnings, cohort),
        changes=inputs.changes and _shown_changes(inputs.changes, cohort, names, inputs.facts.words),
        phi=round(inputs.phi, 1),
        coefficients=[[float(f"{value:.4g}") for value in row] for row in inputs.coefficients],
        judged=_judged(inputs) if inputs.judged.height > inputs.members.height else None,
    )


def _with_rows(warnings: list[tuple[str, int | None]], cohort: Rounding) -> list[str]:
    return [
        text if rows is None else f"{text} ({about(cohort.count(text, rows).label)} rows)" for text, rows in warnings
    ]


def _judged(inputs: ReportInputs) -> dict[str, Any]:
    return outcome_counts(inputs.facts.control.among(inputs.judged["key"]), inputs.judged, inputs.facts)


def _tables(inputs: ReportInputs, estimated: dict[str, pl.DataFrame]) -> dict[str, pl.DataFrame]:
    fit, cohort = inputs.fit, CohortTables(inputs)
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
        **hospital_tables(inputs, estimated),
        **trend_tables(inputs, estimated),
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
        tables["code_change"] = _code_change(inputs.code_change, cohort.control)
    return tables


def _quality(quality: pl.DataFrame, cohort: Rounding) -> pl.DataFrame:
    """Round the findings. Drop places in files, and the rows checked, which would undo the attrition's rounding."""
    of_records = pl.col("unit").is_in(UNITS_OF_RECORDS)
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
    """Give the shares to two digits, without their counts. Withhold a share that rests on few stays or none."""
    shares = {
        f"share_{side}": pl.when(pl.col(f"found_{side}") >= control.threshold)
        .then(pl.col(f"found_{side}") / pl.col(f"stays_{side}"))
        .round_sig_figs(2)
        for side in ("before", "after")
    }
    return change.select("list", "condition", **shares, shifted="shifted")


def _expectations(expectations: pl.DataFrame, patients: int) -> pl.DataFrame:
    """Round the observed means. Drop the bounds on drift, because they give the previous run's exact means."""
    ranges = pl.col("rule") == "ranges"
    observed = pl.col("observed").round_sig_figs(2).round(2)
    return expectations.with_columns(
        pl.when(ranges).then(pl.col("lower", "upper")),
        observed=pl.when(ranges & (patients >= _LARGE_COHORT)).then(observed),
    )


def _shown_changes(
    changes: dict[str, Any], cohort: Rounding, names: dict[str, str], words: OutcomeWords
) -> dict[str, Any]:
    """Keep those changes since the last run that may be published. `names` maps hospitals to any pseudonyms."""
    flags, verdicts = (
        [row | {"group": names.get(row["group"], row["group"])} for row in changes[key]]
        for key in ("flags", "verdicts")
    )
    renamed = changes["renamed"]
    if names:  # a pseudonym does not change with the name
        mergers = [one for one in renamed if one["merged"] and {one["before"], one["after"]} <= names.keys()]
        renamed = [one | {side: names[one[side]] for side in ("before", "after")} for one in mergers]
    inputs = [f"{file['path']} {file['change']}" for file in changes["inputs"]]
    return {
        "previous": changes["runs"][0],
        "data_through": changes["data_through"],
        # A file may be named after its hospital.
        "inputs": ["some changed"] if names and inputs else inputs,
        "settings": [change["key"] for change in changes["settings"]],
        "code": bool(changes["code"] or changes["libraries"]),
        "patients": None if changes["turnover"] is None else _turnover(changes["turnover"], cohort, words),
        "erased": changes["erased"],
        "other_outcome": changes["other_outcome"],
        "renamed": sorted(renamed, key=lambda one: one["before"]),
        "model": [change for change in changes["model"] if change["key"] != "bic"],
        "causes": changes["causes"],
        "verdicts": sorted(verdicts, key=lambda row: row["group"]),
        "flags": sorted(flags, key=lambda flag: (flag["group"], flag["cluster"] or 0)),
    }


def _turnover(turnover: list[dict[str, Any]], cohort: Rounding, words: OutcomeWords) -> list[dict[str, Any]]:
    """Round the turnover. Every kind of event is always listed, since a row that appeared would reveal one."""
    gained, undone = event_changes(words.name)
    kinds = [(gained, "new"), (gained, "late"), (gained, "on_joining"), (undone, "corrected")]
    if words.competing:
        kinds += [("competing", "added"), ("competing", "removed")]
    counts = {(row["change"], row["reason"]): row["patients"] for row in turnover}
    moves = [kind for kind in counts if kind not in kinds]
    return [
        {"change": kind[0], "reason": kind[1], "patients": cohort.change(" ".join(kind), counts.get(kind, 0))}
        for kind in (*moves, *kinds)
    ]
