"""A private copy of a database's table, as text, in an order and with a hash that depend on its content alone."""

import gc
import hashlib
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import Any

import polars as pl

from ..database import Database, file_literal, literal
from ..formats.code_pages import decode_cells
from ..formats.parquet import open_parquet, scan
from ..formats.source import EXACT_BELOW, Request, Source
from .databases.connection import Connection

_NUMBERS = (int, float, Decimal)


@dataclass(frozen=True)
class TableCopy:
    label: str
    path: Path
    header: list[str]
    """All the table's columns, although only the wanted ones were copied."""
    copied: list[int]
    numeric: frozenset[int]
    exact_below: dict[int, int]
    text_is_bytes: bool
    sha256: str
    size: int
    """Of the text that was hashed."""

    def open(self, db: Database, request: Request) -> list[Source]:
        (stored,) = open_parquet(db, self.path, self.label, replace(request, names=["c#"]))
        cells = "".join(f", c{position} AS c{index}" for position, index in enumerate(self.copied))
        relation, types = f"(SELECT record, shape{cells} FROM {stored.relation})", ["VARCHAR"] * len(self.header)
        rows = db.value(f"SELECT count(*) FROM {relation}")
        source = Source(self.label, self.header, relation, types, stored.rows_of, {*self.numeric}, self.exact_below)
        if self.text_is_bytes:
            decode_cells(db, source, self.copied, request.encoding)
        return [replace(source, file=self.label, rows=rows)]


def copy_table(
    db: Database, connection: Connection, label: str, header: list[str], copied: list[int], path: Path
) -> TableCopy:
    """Copy a table one batch at a time. SQL gives rows in no order, so DuckDB then sorts them, on disk if need be."""
    names, numeric = [f"c{position}" for position in range(len(copied))], set()
    types, exact_below = connection.types(label), {}
    batches = connection.batches(label, [header[index] for index in copied])
    (parts := db.scratch / db.name("batches")).mkdir()
    pl.DataFrame(schema=dict.fromkeys(names, pl.String)).write_parquet(parts / "0.parquet")
    with _not_collecting():
        for number, rows in enumerate(batches, 1):
            columns = []
            for index, name, values in zip(copied, names, zip(*rows, strict=True), strict=True):
                kinds = set(map(type, values)) - {type(None)}
                numeric |= {index} if kinds & set(_NUMBERS) else set()
                if float in kinds:
                    exact_below[index] = connection.exact_below(types[header[index]]) or EXACT_BELOW["DOUBLE"]
                columns.append(_as_texts(values, kinds).alias(name))
            pl.DataFrame(columns).write_parquet(parts / f"{number}.parquet", compression="snappy")

    every = f"read_parquet({file_literal(parts)} || '/*.parquet', hive_partitioning = false)"
    db.run(f"COPY (FROM {every} ORDER BY ALL) TO {literal(str(path))} (FORMAT parquet)")
    shutil.rmtree(parts)
    digest, size = hashlib.sha256(repr([header[index] for index in copied]).encode()), 0
    for batch in scan(path).collect_batches(chunk_size=100_000):
        text = batch.write_csv(include_header=False, quote_style="non_numeric").encode()
        digest.update(text)
        size += len(text)
    return TableCopy(
        label, path, header, copied, frozenset(numeric), exact_below, connection.text_is_bytes, digest.hexdigest(), size
    )


@contextmanager
def _not_collecting() -> Iterator[None]:
    """Pause Python's collector. Rows hold no cycles, but there are so many that it would take half of the time."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def _as_texts(values: Sequence[Any], kinds: set[type]) -> pl.Series:
    if kinds <= {str}:
        return pl.Series(values, dtype=pl.String)
    return pl.Series([None if value is None else _as_text(value) for value in values], dtype=pl.String)


def _as_text(value: Any) -> str:
    """Write a value as `Source.text` does for a typed file. SQLite may hold values of several types in one column."""
    if isinstance(value, float | Decimal):
        return str(int(value)) if Decimal(value).is_finite() and value == int(value) else str(value)
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, bytes | memoryview):
        return bytes(value).decode(errors="backslashreplace")
    return str(value).lower() if isinstance(value, bool) else str(value)
