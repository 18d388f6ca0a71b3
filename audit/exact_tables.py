"""Reading a run's exact tables."""

from pathlib import Path

import polars as pl


def read_table(run: Path, name: str) -> pl.DataFrame:
    """All as text."""
    return pl.read_csv(run / "restricted" / f"{name}.csv", infer_schema=False, glob=False)


def read_assignments(run: Path) -> pl.DataFrame:
    """Each fitted patient's `row` of the cohort, from 1, and `cluster`."""
    return read_table(run, "assignments").select("row", "cluster").cast(pl.Int64)
