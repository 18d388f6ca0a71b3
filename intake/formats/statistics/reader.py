"""Opening a file of SAS, Stata or SPSS as a source, with its labels and in its real encoding."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import polars as pl

from ....common.user_errors import InputError
from ...database import Database
from ..code_pages import decode_cells
from ..parquet import open_parquet, scan, write_columns
from ..source import Request, Source, read_header, wanted_columns
from .columns import StoredColumn
from .quick_rows import copy_quickly
from .special_values import special_values
from .stored_file import READ_ERRORS, StoredFile, as_frame, read_catalog
from .transport import Transport


def open_statistics(db: Database, path: Path, label: str, request: Request, ending: str) -> Source:
    try:
        file = StoredFile(path, ending, request.encoding)
        _check_whole(file, label)
        return _open(db, file, label, request)
    except READ_ERRORS:
        raise _damaged(label) from None
    except UnicodeError:
        raise InputError(
            f"{label} has a long text (strL) that is not UTF-8. Convert it with Stata's command unicode translate."
        ) from None


def _open(db: Database, file: StoredFile, label: str, request: Request) -> Source:
    header = [column.name for column in file.columns]
    wanted = {index: file.columns[index] for index in read_header(label, header, request.names)}
    for column in wanted.values():
        column.check(label)
    source = _with_rows(db, file, list(wanted.values()) or file.columns[:1], label, request)

    catalog = read_catalog(request.catalog) if request.catalog else {}
    with_special_values = wanted_columns(request.keep_special_missing, header)
    for index, column in wanted.items():
        if column.exact_below and not column.clock:
            source.exact_below[index] = column.exact_below
        if labels := _by_code(file.labels(column, catalog), column, index in with_special_values):
            source.labels[index] = labels
        if index in with_special_values:
            _put_back(db, source, index, special_values(file, column))
    return source


def _with_rows(db: Database, file: StoredFile, columns: Sequence[StoredColumn], label: str, request: Request) -> Source:
    """Copy the columns to Parquet. pyreadstat reads those that polars-readstat cannot be trusted with."""
    header = [column.name for column in file.columns]
    # In an SPSS file polars-readstat drops a last letter that is not UTF-8, and leaves no trace of it.
    names = [file.columns[index] for index in wanted_columns(request.may_hold_names, header) if file.program == "SPSS"]
    plain = [column for column in columns if column not in names or column.dtype != pl.String]
    copy = db.scratch_file(".parquet")
    trusted = copy_quickly(file, plain, copy) if plain else []
    if others := [column for column in columns if column.name not in trusted]:
        (parts := db.scratch / db.name("batches")).mkdir()
        for number, (cells, _) in enumerate(file.batches(others)):
            as_frame(cells, others).write_parquet(parts / f"{number:015}.parquet", compression="snappy")
        rows = scan(sorted(parts.iterdir()))
        if trusted:
            rows = pl.concat([rows, scan(copy).select(map(pl.col, trusted))], how="horizontal")
        write_columns(rows, header, copy := db.scratch_file(".parquet"))
    (source,) = open_parquet(db, copy, label, request)
    if file.described.number_rows not in (None, db.value(f"SELECT count(*) FROM {source.relation}")):
        raise _damaged(label)
    # Stata's long texts have no width, and pyreadstat always reads them as UTF-8.
    as_bytes = {column.name for column in others if column.dtype == pl.String and file.width(column.key)}
    wanted = wanted_columns(request.names, header)
    decode_cells(db, source, [index for index in wanted if header[index] in as_bytes], file.code_page)
    return source


def _by_code(labels: dict[Any, str], column: StoredColumn, with_special_values: bool) -> dict[str, str]:
    """Write the labels' codes as text. In a numeric column, a code that is a letter is a special missing value."""
    by_code = {}
    for code, text in labels.items():
        if column.dtype == pl.String or not isinstance(code, str):
            by_code[re.sub(r"\.0$", "", str(code))] = text.strip()
        elif with_special_values:
            by_code[f".{code}"] = text.strip()
    return by_code


def _put_back(db: Database, source: Source, index: int, found: pl.DataFrame) -> None:
    """Turn a column into text, with its special missing values in place of the blanks that they were read as."""
    if found.is_empty():
        return
    db.store(table := db.name("special"), found)
    cell = f"coalesce(special, {source.text(index)}) AS c{index}"
    source.relation = (
        f"(SELECT * EXCLUDE (special) REPLACE ({cell}) FROM {source.relation} LEFT JOIN {table} USING (record))"
    )
    source.types[index] = "VARCHAR"


def _check_whole(file: StoredFile, label: str) -> None:
    """Refuse a file that lacks its end, in the formats where pyreadstat would not notice."""
    if not file.columns:
        raise _damaged(label)
    if file.ending == ".xpt":
        transport = Transport(file)
        transport.refuse_second_data_set(label)
        if transport.is_cut:
            raise _damaged(label)
    elif file.program == "Stata":  # its labels come last
        with file.path.open("rb") as stream:
            is_tagged = stream.read(11) == b"<stata_dta>"
            stream.seek(max(file.path.stat().st_size - 100, 0))
            if is_tagged and b"</stata_dta>" not in stream.read():
                raise _damaged(label)


def _damaged(label: str) -> InputError:
    return InputError(f"{label} is damaged, cut short, or not what its ending says. Copy or export it again.")
