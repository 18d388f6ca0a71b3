"""Reading a run's exact tables."""

from pathlib import Path

import polars as pl


def read_table(run: Path, name: str) -> pl.DataFrame:
    """All as text."""
    return pl.read_csv(run / "restricted" / f"{name}.csv", infer_schema=False, glob=False)


def read_assignments(run: Path) -> pl.DataFrame:
    """Each fitted patient's `row` of the cohort, from 1, and `cluster`."""
    return read_table(run, "assignments").select("row", "cluster").cast(pl.Int64)


def read_stored(run: Path, name: str) -> pl.DataFrame:
    """A Parquet file that a run keeps for later ones. Given its path, Polars would take some names for patterns."""
    return pl.read_parquet((run / "restricted" / name).read_bytes())
