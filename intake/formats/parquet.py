"""Parquet files. DuckDB reads them where they lie, and the readers of other typed formats write one for it."""

import re
from collections.abc import Sequence
from pathlib import Path

import duckdb
import polars as pl

from ...common.user_errors import InputError
from ..database import Database, file_literal, identifier
from .source import EXACT_BELOW, Request, Source, counting_from, read_header

INSTANT = "TIMESTAMP WITH TIME ZONE"
_UTC = (None, "UTC", "Etc/UTC", "GMT", "+00:00")


def open_parquet(db: Database, path: Path, label: str, request: Request) -> list[Source]:
    scan = f"read_parquet({file_literal(path)}, hive_partitioning = false, file_row_number = true)"
    try:
        described = db.rows(f"DESCRIBE SELECT * EXCLUDE (file_row_number) FROM {scan}")
        stored = db.rows(f"SELECT name, type FROM parquet_schema({file_literal(path)})")
    except duckdb.IOException:
        raise
    except duckdb.Error:
        raise InputError(f"{label} is damaged, or is not a Parquet file. Copy or export it again.") from None
    header, types = [row[0] for row in described], [row[1] for row in described]
    selected, zones = ["file_row_number AS record", "0 AS shape"], {}
    for index in read_header(label, header, request.names):
        cell = identifier(header[index])
        if (header[index], "INT96") in stored:  # Spark's instants, in UTC
            cell, types[index] = f"CAST({cell} AS TIMESTAMPTZ)", INSTANT
        elif types[index] == INSTANT and (zone := _zone(path, index)) not in _UTC:
            zones[index] = zone
        selected.append(f"{cell} AS c{index}")
    numeric = {index for index, kind in enumerate(types) if re.match(r"U?\w*INT(EGER)?$|DOUBLE|FLOAT|DECIMAL", kind)}
    relation = f"(SELECT {', '.join(selected)} FROM {scan})"
    exact_below = {index: EXACT_BELOW[kind] for index, kind in enumerate(types) if kind in EXACT_BELOW}
    return [Source(label, header, relation, types, counting_from(1), numeric, exact_below, zones=zones)]


def _zone(path: Path, index: int) -> str | None:
    """Look for a column's time zone in Arrow's metadata, because Parquet itself has no zones."""
    return getattr(scan(path).collect_schema().dtypes()[index], "time_zone", None)


def scan(paths: Path | list[Path]) -> pl.LazyFrame:
    """Open files in Polars, without taking their paths for patterns or partitions."""
    return pl.scan_parquet(paths, glob=False, hive_partitioning=False)


def write_columns(frame: pl.LazyFrame, header: Sequence[str], target: Path) -> None:
    """Stream a frame into a Parquet file. The header's other columns are left empty, for the sake of their names."""
    present = frame.collect_schema()
    columns = [
        pl.nth(present.names().index(name)) if name in present else pl.lit(None, pl.Boolean).alias(name)
        for name in header
    ]
    frame.select(columns).sink_parquet(target, compression="snappy")
