"""A private DuckDB session whose spilled data does not outlive it."""

import errno
import glob
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import duckdb
import polars as pl
from filelock import FileLock

from ..common.user_errors import InputError
from .settings import DatabaseSettings

_PREFIX = "frailmix-spill-"
_MOST_WRITTEN_OUT = 5


class Database:
    def __init__(self, connection: duckdb.DuckDBPyConnection, scratch: Path) -> None:
        self.connection, self.scratch, self._names = connection, scratch, 0
        self._lookups: dict[object, str] = {}
        self._threads: int = self.value("SELECT current_setting('threads')")

    def name(self, stem: str) -> str:
        """Make a name that nothing in the session has yet."""
        self._names += 1
        return f"{stem}_{self._names}"

    def run(self, statement: str) -> None:
        self.connection.execute(statement)

    def rows(self, query: str) -> list[tuple[Any, ...]]:
        return self.connection.execute(query).fetchall()

    def rows_of_each(self, queries: Iterable[str]) -> Iterator[list[tuple[Any, ...]]]:
        """Run queries side by side, since a small one leaves cores idle. They cannot use variables."""

        def rows(query: str) -> list[tuple[Any, ...]]:
            with self.connection.cursor() as cursor:
                return cursor.execute(f"SET enable_progress_bar = false; {query}").fetchall()

        with ThreadPoolExecutor(min(self._threads, 4)) as pool:
            yield from pool.map(rows, queries)

    def value(self, query: str) -> Any:
        return self.rows(query)[0][0]

    def frame(self, query: str) -> pl.DataFrame:
        return pl.DataFrame(self.connection.sql(query))

    def store(self, name: str, frame: pl.DataFrame) -> None:
        """Copy a frame into a table."""
        self.connection.register("incoming", _Stream(frame))
        self.run(f"CREATE OR REPLACE TABLE {name} AS FROM incoming")
        self.connection.unregister("incoming")

    def lookup(self, text: str, values: dict[str, Any], dtype: pl.DataType) -> str:
        """Return SQL for the value under a text. A cast to an enum finds its position in a list, without a join."""
        content = dtype, frozenset(values.items())  # the files of one table often hold the same values
        if (name := self._lookups.get(content)) is None:
            name = self._lookups[content] = self.name("lookup")
            columns = {"raw": list(values), "value": list(values.values())}
            self.store(name, pl.DataFrame(columns, {"raw": pl.String, "value": dtype}))
            self.run(f"CREATE TYPE {name}_raw AS ENUM (SELECT raw FROM {name})")
            self.run(f"SET VARIABLE {name} = (SELECT list(value ORDER BY CAST(raw AS {name}_raw)) FROM {name})")
        return f"getvariable('{name}')[CAST(enum_code(TRY_CAST({text} AS {name}_raw)) AS BIGINT) + 1]"

    def mapped(self, text: str, values: dict[str, str]) -> str:
        """Return SQL for the value under a text, or NULL. It is slower than `lookup`, but `rows_of_each` can run it."""
        columns = {"old": list(values), "new": list(values.values())}
        self.store(name := self.name("mapping"), pl.DataFrame(columns, dict.fromkeys(columns, pl.String)))
        return f"(SELECT new FROM {name} WHERE old = {text})"

    def is_among(self, text: str, values: list[str]) -> str:
        """Return SQL that tests whether a text is one of the values. A few are written out, which saves a table."""
        if len(values) <= _MOST_WRITTEN_OUT and all(map(str.isprintable, values)):
            return f"{text} IN ({', '.join(map(literal, values))})" if values else "false"
        self.store(name := self.name("chosen"), pl.DataFrame({"raw": values}, {"raw": pl.String}))
        return f"{text} IN (FROM {name})"

    def scratch_file(self, ending: str) -> Path:
        return self.scratch / f"{self.name('copy')}{ending}"


class _Stream:
    """Shows DuckDB a frame's Arrow stream alone. Given the frame itself, it asks for pyarrow."""

    def __init__(self, frame: pl.DataFrame) -> None:
        self.__arrow_c_stream__ = frame.__arrow_c_stream__


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def file_literal(path: Path) -> str:
    """Quote a path so that DuckDB takes it as that one file, and not as a pattern or an address."""
    return literal(glob.escape(str(path.resolve())))


@contextmanager
def open_database(settings: DatabaseSettings, default_spill: Path | None = None) -> Iterator[Database]:
    with scratch_folder(settings.spill_folder or default_spill) as scratch:
        config: dict[str, Any] = {
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "python_enable_replacements": False,
            "checkpoint_threshold": "1TB",  # the database is thrown away, so tidying it is wasted time
            "temp_directory": str(scratch / "duckdb"),
        }
        config |= settings.model_dump(include={"memory_limit", "threads"}, exclude_none=True)
        with duckdb.connect(config=config) as connection:
            connection.execute("SET enable_progress_bar = false")
            connection.execute("SET GLOBAL TimeZone = 'UTC'; SET GLOBAL parquet_metadata_cache = true")
            with explaining_duckdb():
                yield Database(connection, scratch)


@contextmanager
def explaining_duckdb() -> Iterator[None]:
    """Turn DuckDB's input and output errors into the system's, so that a temporary one can be tried again."""
    try:
        yield
    except duckdb.OutOfMemoryException:
        raise InputError("DuckDB ran out of memory. Under [resources], raise memory_limit or lower threads.") from None
    except duckdb.IOException as error:
        # DuckDB gives no number, but its message has the system's wording. The rest of it may quote a row.
        known = [number for number in errno.errorcode if os.strerror(number) in str(error)]
        number = max(known, key=lambda number: len(os.strerror(number)), default=errno.EIO)
        raise OSError(number, f"DuckDB could not read or write a file: {os.strerror(number)}") from error


@contextmanager
def scratch_folder(parent: Path | None) -> Iterator[Path]:
    """Make a private folder, and remove it afterwards. Also remove any that a killed process left behind."""
    parent = parent or Path(tempfile.gettempdir())
    parent.mkdir(parents=True, exist_ok=True)
    for folder in parent.glob(f"{_PREFIX}*/"):
        with suppress(OSError), _holding(folder):
            pass
    with _holding(parent / f"{_PREFIX}{uuid.uuid4().hex}") as folder:
        folder.mkdir(mode=0o700)
        yield folder


@contextmanager
def _holding(folder: Path) -> Iterator[Path]:
    lock = folder.with_suffix(".lock")
    with FileLock(lock, timeout=0):
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)
            with suppress(OSError):  # Windows will not remove an open file, and filelock removes it there itself
                lock.unlink()
