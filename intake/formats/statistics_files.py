"""The files of SAS, Stata and SPSS. Their declared missing values are blanks, and their labels go with the source."""

import mmap
import re
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from ...common.user_errors import InputError
from ..database import Database
from ..problems import missing_extra
from .parquet import open_frame
from .source import Request, Source, wanted_columns

_DAYS_BEFORE_1970 = (date(1970, 1, 1) - date(1960, 1, 1)).days
# SAS formats of days and of seconds that the library leaves as numbers.
_SAS_DAYS = r"[BE]8601DA|IS8601DA|\w{3}DF(DD|DE|WDX|WKX)|NLDATE[LMSW]?|DATE|(DDMMYY|MMDDYY|YYMMDD)\w?|W\w+DAT[EX]"
_SAS_SECONDS = r"[BE]8601D[TN]|IS8601D[TN]|\w{3}DFDT|NLDATM\w*|DATETIME|MDYAMPM"
_XPT_RECORD = 80


def open_statistics_file(db: Database, path: Path, label: str, request: Request) -> list[Source]:
    try:
        from polars_readstat import ScanReadstat, scan_readstat
    except ImportError:
        raise missing_extra(f"{label} is a file of SAS, Stata or SPSS", "readstat") from None

    try:
        # One thread keeps the rows in order, in little memory.
        reader = ScanReadstat(str(path), threads=1, catalog=request.catalog and str(request.catalog))
        _check_whole(path, label, reader.metadata)
        header, described = list(reader.schema), reader.metadata_df.rows_by_key("name", named=True, unique=True)
        wanted = [header[index] for index in wanted_columns(request.names, header)]
        columns = [_as_formatted(label, name, reader.schema[name], described[name]["format"] or "") for name in wanted]
        source = open_frame(db, scan_readstat(path, reader=reader).with_columns(columns), label, request)
        in_catalog = reader.catalog_labels or {}
    except (RuntimeError, ValueError, pl.exceptions.PolarsError, pl.exceptions.PanicException):
        raise _damaged(label) from None
    if reader.metadata.get("row_count") not in (None, -1, db.value(f"SELECT count(*) FROM {source.relation}")):
        raise _damaged(label)

    for name in wanted:
        index, column = source.header.index(name), described[name]
        own = zip(column["value_label_codes"] or (), column["value_label_labels"] or (), strict=True)
        if labels := dict(own) or in_catalog.get(name):
            source.labels[index] = {re.sub(r"\.0$", "", str(code)): text.strip() for code, text in labels.items()}
        if source.types[index] == "VARCHAR":
            _check_text(db, source, index)
    return [source]


def _damaged(label: str) -> InputError:
    return InputError(f"{label} is damaged, cut short, or not what its ending says. Copy or export it again.")


def _as_formatted(label: str, name: str, dtype: pl.DataType, form: str) -> pl.Expr:
    """A number's format says whether it is a date, or a code with leading zeros."""
    column, family = pl.col(name), re.sub(r"[0-9]*\.?[0-9]*$", "", form.upper())
    if re.match(r"%-?t[wmqhy]", form):  # the library would take a count of months for one of days
        raise InputError(f"{label}, column '{name}': the Stata format {form} holds no day. Convert it to %td.")
    if not dtype.is_numeric():
        return column
    if re.fullmatch(_SAS_SECONDS, family):
        column = column / 86_400
    elif not re.fullmatch(_SAS_DAYS, family):
        width = re.fullmatch(r"Z([0-9]+)\.?0?|%0([0-9]+)\.0f", form)
        return column.cast(pl.String).str.strip_suffix(".0").str.zfill(int(width[1] or width[2])) if width else column
    return (column.floor() - _DAYS_BEFORE_1970).cast(pl.Int32).cast(pl.Date)


def _check_whole(path: Path, label: str, metadata: dict[str, Any]) -> None:
    """The library reads as far as a file goes, and takes a second data set for more rows of the first."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if content[:11] == b"<stata_dta>" and b"</stata_dta>" not in content[-100:]:
            raise _damaged(label)
        if "xpt_version" not in metadata:
            return
        start = content.find(b"HEADER RECORD*******OBS") + _XPT_RECORD
        size, stated = len(content), content[start - 32 : start - 17].strip()
        last = content[size - (size - start) % metadata["row_length"] :]
    if _has_second_member(path, start):
        raise InputError(f"{label} holds several SAS data sets. Export each to a file of its own.")
    rows = (size - start) // metadata["row_length"]
    if size % _XPT_RECORD or last.strip(b" \0") or (stated.isdigit() and int(stated) > rows):
        raise _damaged(label)


def _has_second_member(path: Path, start: int) -> bool:
    with path.open("rb") as file:
        file.seek(start)
        return any(b"HEADER RECORD*******MEMB" in part for part in iter(lambda: file.read(_XPT_RECORD << 16), b""))


def _check_text(db: Database, source: Source, index: int) -> None:
    """A transport file does not name its encoding, and letters that are not UTF-8 would all become one."""
    record = db.value(f"SELECT min(record) FROM {source.relation} WHERE contains(c{index}, '\ufffd')")
    if record is not None:
        raise InputError(
            f"{source.place(index, record)}: the text is not in the encoding that the file states, or in UTF-8. "
            "Export it again in UTF-8, or as sas7bdat."
        )
