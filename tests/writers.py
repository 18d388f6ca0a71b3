"""Writers of a Polars frame in each format. Most use another library than the reader does."""

import gzip
import shutil
import sqlite3
import struct
import subprocess
import zipfile
from contextlib import closing
from datetime import date
from urllib.parse import quote

import duckdb
import polars as pl
import pyreadstat
import pytest
import xlsxwriter

WIDTH = 30
SPECIAL = date(2222, 2, 2)
_SPECIAL_DAY = (SPECIAL - date(1960, 1, 1)).days
# That day as each format stores it, and the format's value .d. A transport file has IBM's floats, of base 16.
_SPECIAL_BYTES = {
    ".dta": (struct.pack("<d", _SPECIAL_DAY), struct.pack("<Q", 0x7FE0040000000000)),
    ".sas7bdat": (struct.pack("<d", _SPECIAL_DAY), bytes([0, 0, 0, 0, 0, 255 - ord("D"), 255, 255])),
    ".xpt": (b"\x45" + (_SPECIAL_DAY << 36).to_bytes(7), b"D" + bytes(7)),
}


def plain(frame):
    """A pandas frame, without pyarrow."""
    import pandas as pd

    return pd.DataFrame(frame.with_columns(pl.col(pl.String).fill_null("")).to_dict(as_series=False))


def as_day_numbers(frame, origin=date(1960, 1, 1)):
    return frame.with_columns((pl.col(pl.Date) - origin).dt.total_days().cast(pl.Float64))


def write_xlsx(frame, path):
    with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yyyy"}) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate([frame.columns, *frame.rows()]):
            sheet.write_row(number, 0, row)


def write_zip(frame, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export/first.csv", frame[:3].write_csv())
        archive.writestr("export/second.csv", frame[3:].write_csv())
        archive.writestr("__MACOSX/export/._first.csv", "\0")


def write_partitions(frame, folder):
    name = "hospital_id" if "hospital_id" in frame.columns else "sex" if "sex" in frame.columns else frame.columns[-1]
    for (value,), rows in frame.group_by(name):
        part = folder / f"{name}={'__HIVE_DEFAULT_PARTITION__' if value is None else quote(value, safe='')}"
        part.mkdir(parents=True)
        rows.drop(name).write_parquet(part / "part-0.snappy.parquet")
    (folder / "_SUCCESS").touch()


def write_fixed_width(frame, path):
    rows = frame.cast(pl.String).fill_null("").rows()
    path.write_text("".join("".join(cell.ljust(WIDTH) for cell in row) + "\n" for row in rows), encoding="cp1252")


def positions(frame):
    spans = (f"{name} = [{n * WIDTH + 1}, {(n + 1) * WIDTH}]" for n, name in enumerate(frame.columns))
    return f"positions = {{ {', '.join(spans)} }}"


def write_dta(frame, path):
    dated = [name for name, kind in frame.schema.items() if kind == pl.Date]
    pyreadstat.write_dta(plain(as_day_numbers(frame)), path, variable_format=dict.fromkeys(dated, "%tdDD/NN/CCYY"))


def write_sas7bdat(frame, path):
    """ReadStat's converter keeps no formats, so dates are day numbers."""
    if not shutil.which("readstat"):
        pytest.skip("there is no readstat command to write the file; install Debian's readstat")
    pyreadstat.write_dta(plain(as_day_numbers(frame)), between := path.with_name(f".{path.stem}.dta"))
    subprocess.run(["readstat", between, path], check=True, capture_output=True)
    between.unlink()


FILE_WRITERS = {
    ".csv": lambda frame, path: frame.write_csv(path),
    ".csv.gz": lambda frame, path: path.write_bytes(gzip.compress(frame.write_csv().encode())),
    ".parquet": lambda frame, path: frame.write_parquet(path),
    ".xlsx": write_xlsx,
    ".arrow": lambda frame, path: frame.write_ipc(path),
    ".arrows": lambda frame, path: frame.write_ipc_stream(path),
    ".xpt": lambda frame, path: pyreadstat.write_xport(plain(frame), path),
    ".sas7bdat": write_sas7bdat,
    ".dta": write_dta,
    ".sav": lambda frame, path: pyreadstat.write_sav(plain(frame), path),
    ".zsav": lambda frame, path: pyreadstat.write_sav(plain(frame), path, compress=True),
    ".zip": write_zip,
    ".dat": write_fixed_width,
    "": write_partitions,
}


def load_tables(connection, frames, mark):
    """Into any database, in reverse, since a database promises no order."""
    for name, frame in frames.items():
        kinds = {pl.Date: "DATE", pl.Int64: "BIGINT", pl.Float64: "DOUBLE PRECISION"}
        columns = ", ".join(f'"{column}" {kinds.get(kind, "TEXT")}' for column, kind in frame.schema.items())
        connection.execute(f'CREATE TABLE "{name}" ({columns})')
        rows = frame.reverse().with_columns(pl.col(pl.Date).cast(pl.String)).rows()
        values = ", ".join([f"({', '.join([mark] * frame.width)})"] * len(rows))
        connection.execute(f'INSERT INTO "{name}" VALUES {values}', [cell for row in rows for cell in row])


def write_sqlite(frames, path):
    with closing(sqlite3.connect(path)) as connection, connection:
        load_tables(connection, frames, "?")


def write_duckdb(frames, path):
    with duckdb.connect(path) as connection:
        load_tables(connection, frames, "?")


def write_postgres(frames, postgres):
    with postgres.connect() as connection:
        load_tables(connection, frames, "%s")


def write_mariadb(frames, mariadb):
    with mariadb.connect() as connection, connection.cursor() as cursor:
        load_tables(cursor, frames, "%s")


def special_as_text(frame):
    """Write each special missing value as Stata exports it."""
    special = [one.name for one in frame if one.dtype in (pl.Date, pl.String) and (one.cast(str) == str(SPECIAL)).any()]
    return frame.with_columns(pl.col(special).cast(pl.String).replace(str(SPECIAL), ".d"))


def write_with_special_values(frame, path, write):
    """Write a frame in which the date SPECIAL stands for a special missing value, in the format's own bytes."""
    dated = [one.name for one in frame if one.dtype == pl.Date and (one == SPECIAL).any()]
    if path.suffix == ".sav":
        seconds = (SPECIAL - date(1582, 10, 14)).days * 86400.0
        pyreadstat.write_sav(plain(frame), path, missing_ranges={name: [seconds] for name in dated})
    elif path.suffix in _SPECIAL_BYTES:
        write(frame, path)
        old, new = _SPECIAL_BYTES[path.suffix]
        assert (old in path.read_bytes()) == bool(dated)
        path.write_bytes(path.read_bytes().replace(old, new))
    else:
        write(special_as_text(frame), path)


def typed(rows):
    """A native table's rows, with dates and flags as such wherever every value allows it."""
    frame = pl.DataFrame(rows, dict.fromkeys(rows[0], pl.String)).select(pl.all().replace("", None))
    for column in frame:
        if column.name.endswith("_date"):
            read = column.str.to_date("%Y-%m-%d", strict=False)
        else:
            read = (
                column.cast(pl.Int64, strict=False) if column.name in ("covid", "transfer", "drg", "died") else column
            )
        frame = frame.with_columns(read) if read.null_count() == column.null_count() else frame
    return frame
