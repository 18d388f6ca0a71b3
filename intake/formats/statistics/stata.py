"""Stata's files, through pyreadstat, since polars-readstat cuts their accented text and loses some of their dates."""

import re
from pathlib import Path

import polars as pl

from ....common.user_errors import InputError
from ...database import Database
from ...problems import missing_extra
from ..parquet import open_frame
from ..source import Request, Source, read_header
from .conventions import as_labels, damaged, days_from_1960, zero_padded

_BATCH_CELLS = 3_000_000
_TYPES = {"string": pl.String, "float": pl.Float32, "double": pl.Float64}


def open_stata(db: Database, path: Path, label: str, request: Request) -> list[Source]:
    try:
        import pyreadstat
    except ImportError:
        raise missing_extra(f"{label} is a Stata file", "readstat") from None

    _check_whole(path, label)
    (parts := db.scratch / db.name("batches")).mkdir()
    try:
        _, meta = pyreadstat.read_dta(path, metadataonly=True, output_format="dict")
        header = meta.column_names
        wanted = [header[index] for index in read_header(label, header, request.names) or [0]]
        schema = {name: _TYPES.get(meta.readstat_variable_types[name], pl.Int64) for name in wanted}
        formatted = [_as_formatted(label, name, meta.original_variable_types[name] or "") for name in wanted]
        for first in range(0, meta.number_rows or 1, size := _BATCH_CELLS // len(wanted)):
            options = {"usecols": wanted, "row_offset": first, "row_limit": size, "disable_datetime_conversion": True}
            columns, _ = pyreadstat.read_dta(path, output_format="dict", **options)
            pl.DataFrame(columns, schema).select(formatted).write_parquet(parts / f"{first:015}.parquet")
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError):
        raise damaged(label) from None

    frame = pl.scan_parquet(sorted(parts.iterdir()), glob=False, hive_partitioning=False)
    unread = [pl.lit(None, pl.Boolean).alias(name) for name in header if name not in wanted]
    source = open_frame(db, frame.with_columns(unread), label, request)
    for name in set(wanted) & set(meta.variable_value_labels):
        source.labels[source.header.index(name)] = as_labels(meta.variable_value_labels[name])
    return [source]


def _check_whole(path: Path, label: str) -> None:
    """Refuse a file that lacks its end. The labels come last, and the library does not notice if they are absent."""
    with path.open("rb") as file:
        is_tagged = file.read(11) == b"<stata_dta>"
        file.seek(max(path.stat().st_size - 100, 0))
        if is_tagged and b"</stata_dta>" not in file.read():
            raise damaged(label)


def _as_formatted(label: str, name: str, form: str) -> pl.Expr:
    column = pl.col(name)
    if re.match(r"%-?t[wmqh]", form):
        raise InputError(f"{label}, column '{name}': the Stata format {form} does not give a day. Convert it to %td.")
    if re.match(r"%-?t[cC]", form):  # milliseconds; the leap seconds that %tC counts come to under a minute
        return days_from_1960(column.cast(pl.Float64) / 86_400_000).alias(name)
    if re.match(r"%-?t?d", form):
        return days_from_1960(column.cast(pl.Float64)).alias(name)
    width = re.fullmatch(r"%0([0-9]+)\.0f", form)
    return zero_padded(column, int(width[1])) if width else column
