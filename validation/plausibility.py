"""The Great Expectations suite: plausible ranges, and drift since the previous run."""

import os
from typing import Any, NamedTuple

import polars as pl

from ..common.rule_count import RuleCount
from .settings import ValidationSettings

Profile = dict[str, Any]
"""A cohort in brief: `patients`, and the `mean` and `sd` of each of its numeric `columns`."""


class Plausibility(NamedTuple):
    counts: list[RuleCount]
    table: pl.DataFrame
    """A row an expectation: `rule`, `column`, `lower`, `upper`, `observed` and `success`."""
    suite: dict[str, Any]
    results: dict[str, Any]


def profile(cohort: pl.DataFrame) -> Profile:
    numeric = [column.drop_nulls() for column in cohort if column.dtype.is_numeric()]
    moments = {column.name: {"mean": column.mean(), "sd": column.std(ddof=0)} for column in numeric if column.len()}
    return {"patients": cohort.height, "columns": moments}


def assess(
    cohort: pl.DataFrame, ranges: dict[str, tuple[float, float]], previous: Profile | None, settings: ValidationSettings
) -> Plausibility:
    bounds: list[tuple[str, str | None, float, float]] = [("ranges", name, *ends) for name, ends in ranges.items()]
    if previous:
        size, slack = previous["patients"], settings.max_size_drift
        bounds.append(("drift", None, max(round(size * (1 - slack)), 0), round(size * (1 + slack))))
        for name, was in previous["columns"].items():
            if name in cohort.columns and cohort[name].dtype.is_numeric():
                slack = settings.max_mean_drift * was["sd"]
                bounds.append(("drift", name, was["mean"] - slack, was["mean"] + slack))
    suite, results = _validate(cohort, bounds)

    outcomes = {result["expectation_config"]["meta"]["number"]: result for result in results["results"]}
    rows, counts = [], []
    for number, (rule, name, low, high) in enumerate(bounds):
        success, label = outcomes[number]["success"], name or "patients"
        rows.append((rule, label, low, high, outcomes[number]["result"].get("observed_value"), success))
        counts.append(RuleCount(rule, "cohort", label, 1, int(not success), "" if success else f"cohort, {label}"))
    numbers = dict.fromkeys(("lower", "upper", "observed"), pl.Float64)
    schema = {"rule": pl.String, "column": pl.String, **numbers, "success": pl.Boolean}
    return Plausibility(counts, pl.DataFrame(rows, schema, orient="row"), suite, results)


def _validate(cohort: pl.DataFrame, bounds: list[tuple[str, str | None, float, float]]) -> tuple[Any, Any]:
    os.environ["GX_ANALYTICS_ENABLED"] = "false"
    import great_expectations as gx
    import pandas as pd
    from great_expectations.data_context.types import base
    from great_expectations.expectations.core.expect_column_mean_to_be_between import ExpectColumnMeanToBeBetween
    from great_expectations.expectations.core.expect_table_row_count_to_be_between import ExpectTableRowCountToBeBetween

    config = base.DataContextConfig(
        store_backend_defaults=base.InMemoryStoreBackendDefaults(init_temp_docs_sites=False),
        analytics_enabled=False,
        progress_bars=base.ProgressBarsConfig(globally=False),
    )
    context = gx.get_context(mode="ephemeral", project_config=config)
    expectations: list[Any] = []
    for number, (rule, name, low, high) in enumerate(bounds):
        options: dict[str, Any] = {
            "min_value": low,
            "max_value": high,
            "meta": {"rule": rule, "number": number},
            "severity": "warning",
        }
        expectations.append(
            ExpectColumnMeanToBeBetween(column=name, **options) if name else ExpectTableRowCountToBeBetween(**options)
        )
    suite = gx.ExpectationSuite(name="cohort", expectations=expectations)
    # Only the columns that are judged are handed over, so no id can reach the stored results.
    frame = pd.DataFrame(
        {name: cohort[name].to_numpy() for _, name, _, _ in bounds if name}, index=range(cohort.height)
    )
    asset = context.data_sources.add_pandas("frailmix").add_dataframe_asset("cohort")
    batch = asset.add_batch_definition_whole_dataframe("all").get_batch({"dataframe": frame})
    return suite.to_json_dict(), batch.validate(suite).to_json_dict()
