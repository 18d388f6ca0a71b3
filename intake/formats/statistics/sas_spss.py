"""The files of SAS and SPSS, through polars-readstat, which can stream them."""

import mmap
import re
from pathlib import Path
from typing import Any

import polars as pl

from ....common.user_errors import InputError
from ...database import Database
from ...problems import missing_extra
from ..parquet import open_frame
from ..source import Request, Source, wanted_columns
from .conventions import as_labels, damaged, days_from_1960, zero_padded

# SAS formats of days and of seconds that the library leaves as numbers.
_SAS_DAYS = r"[BE]8601DA|IS8601DA|\w{3}DF(DD|DE|WDX|WKX)|NLDATE[LMSW]?|DATE|(DDMMYY|MMDDYY|YYMMDD)\w?|W\w+DAT[EX]"
_SAS_SECONDS = r"[BE]8601D[TN]|IS8601D[TN]|\w{3}DFDT|NLDATM\w*|DATETIME|MDYAMPM"
_SPSS_N = 16  # the format with leading zeros
_XPT_RECORD = 80


def open_sas_or_spss(db: Database, path: Path, label: str, request: Request) -> list[Source]:
    try:
        from polars_readstat import ScanReadstat, scan_readstat
    except ImportError:
        raise missing_extra(f"{label} is a SAS or SPSS file", "readstat") from None

    try:
        # One thread keeps the rows in order, in little memory.
        reader = ScanReadstat(str(path), threads=1, catalog=request.catalog and str(request.catalog))
        if "xpt_version" in reader.metadata:
            _check_transport(path, label, reader.metadata["row_length"])
        header, described = list(reader.schema), reader.metadata_df.rows_by_key("name", named=True, unique=True)
        wanted = [header[index] for index in wanted_columns(request.names, header)]
        columns = [_as_formatted(label, reader.schema[name], described[name] | {"name": name}) for name in wanted]
        source = open_frame(db, scan_readstat(path, reader=reader).with_columns(columns), label, request)
        in_catalog = reader.catalog_labels or {}
    except (RuntimeError, ValueError, pl.exceptions.PolarsError, pl.exceptions.PanicException):
        raise damaged(label) from None
    if reader.metadata.get("row_count") not in (None, -1, db.value(f"SELECT count(*) FROM {source.relation}")):
        raise damaged(label)

    for name in wanted:
        index, column = source.header.index(name), described[name]
        own = zip(column["value_label_codes"] or (), column["value_label_labels"] or (), strict=True)
        if labels := dict(own) or in_catalog.get(name):
            source.labels[index] = as_labels(labels)
        if source.types[index] == "VARCHAR":
            _check_text(db, source, index)
    return [source]


def _as_formatted(label: str, dtype: pl.DataType, described: dict[str, Any]) -> pl.Expr:
    """Read a number as a date, or as a code with leading zeros, if its format says so."""
    column, form = pl.col(name := described["name"]), (described["format"] or "").upper()
    if dtype == pl.Time:  # the library gives a blank for anything past 24 hours
        raise InputError(f"{label}, column '{name}': its format is a time of day. Use a date or number format.")
    if not dtype.is_numeric():
        return column
    family = re.sub(r"[0-9]*\.?[0-9]*$", "", form)
    if re.fullmatch(f"{_SAS_SECONDS}|{_SAS_DAYS}", family):
        return days_from_1960(column / (86_400 if re.fullmatch(_SAS_SECONDS, family) else 1)).alias(name)
    if width := re.fullmatch(r"Z([0-9]+)\.?0?", form):
        return zero_padded(column, int(width[1]))
    return zero_padded(column, described["format_width"]) if described["format_type"] == _SPSS_N else column


def _check_transport(path: Path, label: str, row_length: int) -> None:
    """Refuse a cut file or a second data set. The library would read either without an error."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = content.find(b"HEADER RECORD*******OBS") + _XPT_RECORD
        size, stated = len(content), content[start - 32 : start - 17].strip()
        rows, left = divmod(size - start, row_length)
        last = content[size - left :]
    if _has_second_member(path, start):
        raise InputError(f"{label} holds several SAS data sets. Export each to a file of its own.")
    if size % _XPT_RECORD or last.strip(b" \0") or (stated.isdigit() and int(stated) > rows):
        raise damaged(label)


def _has_second_member(path: Path, start: int) -> bool:
    with path.open("rb") as file:
        file.seek(start)
        return any(b"HEADER RECORD*******MEMB" in part for part in iter(lambda: file.read(_XPT_RECORD << 16), b""))


def _check_text(db: Database, source: Source, index: int) -> None:
    """Refuse letters that are not UTF-8. A transport file names no encoding, so they would all become one letter."""
    record = db.value(f"SELECT min(record) FROM {source.relation} WHERE contains(c{index}, '\ufffd')")
    if record is not None:
        raise InputError(
            f"{source.place(index, record)}: the text is not in the encoding that the file states, or in UTF-8. "
            "Export it again in UTF-8, or as sas7bdat."
        )
