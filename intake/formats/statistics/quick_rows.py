"""A quicker way to the rows of a large SAS or SPSS file.

polars-readstat streams rows up to ten times as fast as pyreadstat reads them, but it misreads some files. For example,
it keeps deleted rows, and takes some numbers for dates. Its rows are therefore used only if they agree with
pyreadstat's in their number and in their first cells. It also guesses at encodings, so only its ASCII text is used.
"""

from collections.abc import Sequence
from pathlib import Path

import polars as pl
from polars_readstat import scan_readstat

from ..parquet import scan, write_columns
from .columns import StoredColumn
from .stored_file import StoredFile, as_frame

_COMPARED_CELLS = 30_000


def copy_quickly(file: StoredFile, columns: Sequence[StoredColumn], target: Path) -> list[str]:
    """Copy the columns into a Parquet file, and name those that can be trusted. A small file is not copied."""
    if file.program == "Stata":  # the library cuts accented text, and loses some dates
        return []
    compared = _COMPARED_CELLS // len(columns) + 1
    first = as_frame(file.read(usecols=[column.key for column in columns], row_limit=compared)[0], columns)
    if first.height < compared:
        return []
    try:
        rows = scan_readstat(file.path, threads=1)  # one thread keeps the rows in order, in little memory
        types = rows.collect_schema()
        rows = rows.select(
            pl.col(column.name).cast(pl.Date) if types[column.name].is_temporal() else column.values()
            for column in columns
        )
        write_columns(rows, [column.name for column in file.columns], target)
    except (RuntimeError, ValueError, KeyError, pl.exceptions.PolarsError, pl.exceptions.PanicException):
        return []
    copy = scan(target).select(first.columns)
    if copy.collect_schema() != first.schema or file.described.number_rows not in (None, _height(copy)):
        return []
    doubtful = _with_accents(copy)
    trusted = [name for name in first.columns if name not in doubtful]
    blanks = pl.col(pl.String).fill_null("")  # a blank text is null in only one of the two libraries
    own, other = (rows.select(trusted).with_columns(blanks) for rows in (copy.head(compared).collect(), first))
    return trusted if own.equals(other) else []


def _with_accents(copy: pl.LazyFrame) -> set[str]:
    text = pl.col(pl.String)
    accents = copy.select((text.str.len_bytes() > text.str.len_chars()).any()).collect(engine="streaming")
    return {column.name for column in accents if column.item()}


def _height(rows: pl.LazyFrame) -> int:
    return rows.select(pl.len()).collect().item()
