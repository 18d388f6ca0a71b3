"""Reading a run's exact tables and its other restricted files."""

import json
from pathlib import Path
from typing import Any

import polars as pl


def read_table(run: Path, name: str) -> pl.DataFrame:
    """Read one of a run's restricted tables, with every column as text."""
    return pl.read_csv(run / "restricted" / f"{name}.csv", infer_schema=False, glob=False)


def read_assignments(run: Path) -> pl.DataFrame:
    """Read each fitted patient's `cluster` and `row` in the cohort. Rows are counted from 1."""
    table = read_table(run, "assignments")
    row = "cohort_row" if "cohort_row" in table.columns else "row"  # they differ if a ready table's `where` was used
    return table.select(row=row, cluster="cluster").cast(pl.Int64)


def read_judged_rows(run: Path) -> pl.Series:
    """Read the rows that the verdicts are about. In a run that has no file of risks, they are the fitted ones."""
    has_risks = (run / "restricted" / "risks.parquet").is_file()
    return (read_stored(run, "risks.parquet") if has_risks else read_assignments(run))["row"]


def read_stored(run: Path, name: str) -> pl.DataFrame:
    """Read a Parquet file that a run keeps for later runs. Polars gets bytes, as it takes some paths for patterns."""
    return pl.read_parquet((run / "restricted" / name).read_bytes())


def read_json(run: Path, name: str) -> Any:
    return json.loads((run / "restricted" / name).read_bytes())
