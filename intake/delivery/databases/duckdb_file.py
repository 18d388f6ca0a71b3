"""A DuckDB database, which is read without SQLAlchemy."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import duckdb

from ....common.user_errors import InputError
from ...database import identifier, literal
from ...formats.source import EXACT_BELOW
from ...settings import InputSettings
from .connection import BATCH_CELLS, Connection, Rows
from .errors import failed_query


class _DuckDB:
    text_is_bytes = False

    def __init__(self, connection: duckdb.DuckDBPyConnection, settings: InputSettings) -> None:
        self.connection, self.schema = connection, settings.db_schema or "main"
        self.timezone = settings.timezone or "UTC"
        self.warnings: list[str] = []

    def tables(self) -> list[str]:
        query = "SELECT table_name FROM information_schema.tables WHERE table_schema = ?"
        return [name for (name,) in self.connection.execute(query, [self.schema]).fetchall()]

    @contextmanager
    def snapshot(self, tables: Sequence[str]) -> Iterator[None]:
        self.connection.execute(f"SET TimeZone = {literal(self.timezone)}; SET enable_progress_bar = false; BEGIN")
        yield

    def types(self, table: str) -> dict[str, str]:
        return {row[0]: row[1] for row in self.connection.execute(f"DESCRIBE {self._name(table)}").fetchall()}

    def exact_below(self, kind: str) -> int | None:
        return EXACT_BELOW.get(kind)

    def may_read(self, table: str, column: str) -> bool:
        return True

    def _name(self, table: str) -> str:
        return f"{identifier(self.schema)}.{identifier(table)}"

    def batches(self, table: str, columns: Sequence[str]) -> Iterator[Rows]:
        types = self.types(table)
        dated = {name for name, kind in types.items() if kind.startswith(("DATE", "TIME"))}
        cells = [f"{identifier(name)}::VARCHAR" if name in dated else identifier(name) for name in columns]
        result = self.connection.execute(f"SELECT {', '.join(cells)} FROM {self._name(table)}")
        while rows := result.fetchmany(BATCH_CELLS // len(columns)):
            yield rows


@contextmanager
def connect_duckdb(path: str, settings: InputSettings) -> Iterator[Connection]:
    config: dict[str, Any] = dict.fromkeys(("autoinstall_known_extensions", "autoload_known_extensions"), False)
    try:
        connection = duckdb.connect(path, read_only=True, config=config | {"memory_limit": "500MB"})
    except duckdb.Error:
        raise InputError(f"{path} is not a DuckDB database, or another program has it open. Close it there.") from None
    try:
        with connection:
            yield _DuckDB(connection, settings)
    except duckdb.Error as error:
        raise failed_query(error) from None
