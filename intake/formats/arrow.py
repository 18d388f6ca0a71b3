"""Arrow's file and stream formats. Feather version 2 is the first of these."""

from pathlib import Path

import polars as pl

from ...common.user_errors import InputError
from ..database import Database
from .parquet import open_parquet, write_columns
from .source import Request, Source, read_header

_END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"
_MAX_STREAM_BYTES = 1_000_000_000  # a stream has no index, so it is read whole


def open_arrow(db: Database, path: Path, label: str, request: Request) -> list[Source]:
    damaged = InputError(f"{label} is damaged, cut short, or not an Arrow file. Copy or export it again.")
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(6)
        file.seek(max(size - len(_END_OF_STREAM), 0))
        tail = file.read()
    try:
        if head == b"ARROW1":
            frame = pl.scan_ipc(path, glob=False, hive_partitioning=False)
        elif head.startswith(b"FEA1"):
            raise InputError(f"{label} is Feather version 1, which cannot be read. Save it as version 2.")
        elif tail != _END_OF_STREAM:
            raise damaged
        elif size > _MAX_STREAM_BYTES:
            raise InputError(f"{label} is an Arrow stream of over {_MAX_STREAM_BYTES:,} bytes. Save it as Parquet.")
        else:
            frame = pl.read_ipc_stream(path.read_bytes()).lazy()
        header = frame.collect_schema().names()
        wanted = frame.select(pl.nth(*read_header(label, header, request.names) or [0]))
        write_columns(wanted, header, copy := db.scratch_file(".parquet"))
        return open_parquet(db, copy, label, request)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        raise damaged from None
