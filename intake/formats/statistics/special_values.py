"""Finding the special missing values of a column, which pyreadstat otherwise gives as blanks."""

from typing import Any

import polars as pl

from .columns import StoredColumn
from .stored_file import StoredFile, as_frame
from .transport import Transport

_SCHEMA = {"record": pl.Int64, "special": pl.String}


def special_values(file: StoredFile, column: StoredColumn) -> pl.DataFrame:
    """List each `record` that has a `special` missing value, written as `is_special_missing` knows it."""
    if file.program == "SPSS":
        found = _declared(file, column)
    elif column.dtype == pl.String:
        found = []
    elif file.ending == ".xpt":
        found = Transport(file).tags(column)
    else:
        found = _tagged(file, column)
    return pl.DataFrame(found, _SCHEMA, orient="row")


def _tagged(file: StoredFile, column: StoredColumn) -> list[tuple[int, str]]:
    """Find the values .a to .z of Stata and SAS, which pyreadstat gives as letters among the numbers."""
    found, start = [], 0
    for cells, described in file.batches([column], user_missing=True):
        values = cells[column.key]
        if described.missing_user_values:
            found += [(record, f".{value}") for record, value in enumerate(values, start) if isinstance(value, str)]
        start += len(values)
    return found


def _declared(file: StoredFile, column: StoredColumn) -> list[tuple[int, str]]:
    """Find the ordinary values that an SPSS file declares to be missing."""
    ranges: list[dict[str, Any]] = file.read(metadataonly=True, user_missing=True)[1].missing_ranges.get(column.key)
    found, start = [], 0
    for cells, _ in file.batches([column], user_missing=True) if ranges else ():
        values, shown = cells[column.key], as_frame(cells, [column]).to_series().cast(pl.String)
        for record, (value, text) in enumerate(zip(values, shown, strict=True), start):
            if value is not None and any(one["lo"] <= value <= one["hi"] for one in ranges):
                found.append((record, f"declared missing {text.removesuffix('.0')}"))
        start += len(values)
    return found
