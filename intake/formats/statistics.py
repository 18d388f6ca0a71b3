"""The files of SAS, SPSS and Stata. Their declared missing values are blanks, and their labels go with the source."""

import mmap
import re
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from ...common.user_errors import InputError
from ..database import Database
from ..problems import missing_extra
from .parquet import open_frame
from .source import Request, Source, read_header, wanted_columns

# SAS formats of days and of seconds that polars-readstat leaves as numbers.
_SAS_DAYS = r"[BE]8601DA|IS8601DA|\w{3}DF(DD|DE|WDX|WKX)|NLDATE[LMSW]?|DATE|(DDMMYY|MMDDYY|YYMMDD)\w?|W\w+DAT[EX]"
_SAS_SECONDS = r"[BE]8601D[TN]|IS8601D[TN]|\w{3}DFDT|NLDATM\w*|DATETIME|MDYAMPM"
_SPSS_N = 16  # the format with leading zeros
_XPT_RECORD = 80

_STATA_BATCH_CELLS = 3_000_000
_STATA_TYPES = {"string": pl.String, "float": pl.Float32, "double": pl.Float64}

_DAYS_BEFORE_1970 = (date(1970, 1, 1) - date(1960, 1, 1)).days


def open_sas_or_spss(db: Database, path: Path, label: str, request: Request) -> list[Source]:
    """Read the file through polars-readstat, which can stream it."""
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
        columns = [_sas_or_spss_column(label, reader.schema[name], described[name] | {"name": name}) for name in wanted]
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
            source.labels[index] = _as_labels(labels)
        if source.types[index] == "VARCHAR":
            _check_text(db, source, index)
    return [source]


def _sas_or_spss_column(label: str, dtype: pl.DataType, described: dict[str, Any]) -> pl.Expr:
    """Read a number as a date, or as a code with leading zeros, if its format says so."""
    column, form = pl.col(name := described["name"]), (described["format"] or "").upper()
    if dtype == pl.Time:  # the library gives a blank for anything past 24 hours
        raise InputError(f"{label}, column '{name}': its format is a time of day. Use a date or number format.")
    if not dtype.is_numeric():
        return column
    family = re.sub(r"[0-9]*\.?[0-9]*$", "", form)
    if re.fullmatch(f"{_SAS_SECONDS}|{_SAS_DAYS}", family):
        return _days_from_1960(column / (86_400 if re.fullmatch(_SAS_SECONDS, family) else 1)).alias(name)
    if width := re.fullmatch(r"Z([0-9]+)\.?0?", form):
        return _zero_padded(column, int(width[1]))
    return _zero_padded(column, described["format_width"]) if described["format_type"] == _SPSS_N else column


def _check_transport(path: Path, label: str, row_length: int) -> None:
    """Refuse a cut file or a second data set. The library would read either without an error."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = content.find(b"HEADER RECORD*******OBS") + _XPT_RECORD
        size, stated = len(content), content[start - 32 : start - 17].strip()
        rows, left = divmod(size - start, row_length)
        last = content[size - left :]
        file.seek(start)
        if any(b"HEADER RECORD*******MEMB" in part for part in iter(lambda: file.read(_XPT_RECORD << 16), b"")):
            raise InputError(f"{label} holds several SAS data sets. Export each to a file of its own.")
    if size % _XPT_RECORD or last.strip(b" \0") or (stated.isdigit() and int(stated) > rows):
        raise _damaged(label)


def _check_text(db: Database, source: Source, index: int) -> None:
    """Refuse letters that are not UTF-8. A transport file names no encoding, so they would all become one letter."""
    record = db.value(f"SELECT min(record) FROM {source.relation} WHERE contains(c{index}, '\ufffd')")
    if record is not None:
        raise InputError(
            f"{source.place(index, record)}: the text is not in the encoding that the file states, or in UTF-8. "
            "Export it again in UTF-8, or as sas7bdat."
        )


def open_stata(db: Database, path: Path, label: str, request: Request) -> list[Source]:
    """Read the file through pyreadstat, since polars-readstat cuts its accented text and loses some of its dates."""
    try:
        import pyreadstat
    except ImportError:
        raise missing_extra(f"{label} is a Stata file", "readstat") from None

    _check_stata_end(path, label)
    (parts := db.scratch / db.name("batches")).mkdir()
    try:
        _, meta = pyreadstat.read_dta(path, metadataonly=True, output_format="dict")
        header = meta.column_names
        wanted = [header[index] for index in read_header(label, header, request.names) or [0]]
        schema = {name: _STATA_TYPES.get(meta.readstat_variable_types[name], pl.Int64) for name in wanted}
        formatted = [_stata_column(label, name, meta.original_variable_types[name] or "") for name in wanted]
        for first in range(0, meta.number_rows or 1, size := _STATA_BATCH_CELLS // len(wanted)):
            options = {"usecols": wanted, "row_offset": first, "row_limit": size, "disable_datetime_conversion": True}
            columns, _ = pyreadstat.read_dta(path, output_format="dict", **options)
            pl.DataFrame(columns, schema).select(formatted).write_parquet(parts / f"{first:015}.parquet")
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError):
        raise _damaged(label) from None

    frame = pl.scan_parquet(sorted(parts.iterdir()), glob=False, hive_partitioning=False)
    unread = [pl.lit(None, pl.Boolean).alias(name) for name in header if name not in wanted]
    source = open_frame(db, frame.with_columns(unread), label, request)
    for name in set(wanted) & set(meta.variable_value_labels):
        source.labels[source.header.index(name)] = _as_labels(meta.variable_value_labels[name])
    return [source]


def _check_stata_end(path: Path, label: str) -> None:
    """Refuse a file that lacks its end. The labels come last, and pyreadstat does not notice if they are absent."""
    with path.open("rb") as file:
        is_tagged = file.read(11) == b"<stata_dta>"
        file.seek(max(path.stat().st_size - 100, 0))
        if is_tagged and b"</stata_dta>" not in file.read():
            raise _damaged(label)


def _stata_column(label: str, name: str, form: str) -> pl.Expr:
    column = pl.col(name)
    if re.match(r"%-?t[wmqh]", form):
        raise InputError(f"{label}, column '{name}': the Stata format {form} does not give a day. Convert it to %td.")
    if re.match(r"%-?t[cC]", form):  # milliseconds; the leap seconds that %tC counts come to under a minute
        return _days_from_1960(column.cast(pl.Float64) / 86_400_000).alias(name)
    if re.match(r"%-?t?d", form):
        return _days_from_1960(column.cast(pl.Float64)).alias(name)
    width = re.fullmatch(r"%0([0-9]+)\.0f", form)
    return _zero_padded(column, int(width[1])) if width else column


def _damaged(label: str) -> InputError:
    return InputError(f"{label} is damaged, cut short, or not what its ending says. Copy or export it again.")


def _days_from_1960(days: pl.Expr) -> pl.Expr:
    """Turn day numbers into dates. A number that is too large becomes a date that no rule accepts."""
    whole = days.floor() - _DAYS_BEFORE_1970
    return pl.when(whole.abs() > 3_000_000).then(-1_000_000).otherwise(whole).cast(pl.Int32).cast(pl.Date)


def _zero_padded(column: pl.Expr, width: int) -> pl.Expr:
    """Write a number with its leading zeros, because a number that is shown with them is a code."""
    return column.cast(pl.String).str.strip_suffix(".0").str.zfill(width)


def _as_labels(labels: Mapping[Any, str]) -> dict[str, str]:
    return {re.sub(r"\.0$", "", str(code)): text.strip() for code, text in labels.items()}
