"""Any database that SQLAlchemy can read. A system with needs of its own has a subclass."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import sqlalchemy as sa
from sqlalchemy.exc import DBAPIError, SAWarning

from ...formats.source import EXACT_BELOW
from ...settings import InputSettings
from .connection import BATCH_CELLS, Rows

# These two show one moment to a transaction that begins so. The others need a level of isolation.
_FIRST_STATEMENTS = {"oracle": "SET TRANSACTION READ ONLY", "sqlite": "BEGIN"}


class Server:
    text_is_bytes = False

    def __init__(self, connection: sa.Connection, settings: InputSettings) -> None:
        self.connection, self.schema, self.system = connection, settings.db_schema, connection.dialect.name
        self.warnings: list[str] = []

    def tables(self) -> list[str]:
        inspector = sa.inspect(self.connection)
        names = [*inspector.get_table_names(self.schema), *inspector.get_view_names(self.schema)]
        with suppress(NotImplementedError):
            names += inspector.get_materialized_view_names(self.schema)
        return names

    @contextmanager
    def snapshot(self, tables: Sequence[str]) -> Iterator[None]:
        if self.system in _FIRST_STATEMENTS:
            self.begin(None, _FIRST_STATEMENTS[self.system])
        elif self.system == "mssql":
            self.begin("SNAPSHOT")
        else:
            self.begin("SERIALIZABLE")
            self.warn_of_no_snapshot(tables, f"frailmix does not know how to ask {self.system} for one")
        yield

    def begin(self, level: str | None, *statements: str) -> None:
        self.connection.rollback()
        if level:
            self.connection.execution_options(isolation_level=level)
        for statement in statements:
            self.connection.exec_driver_sql(statement, execution_options={"no_parameters": True})

    def hold(self, tables: Sequence[str]) -> None:
        """Touch each table, so that a load which replaces or truncates it has to wait until the transaction ends."""
        for table in tables:
            self.connection.execute(self._no_rows(table, sa.literal_column("1"))).all()

    def warn_of_no_snapshot(self, tables: Sequence[str], reason: str) -> None:
        if tables:
            self.warnings.append(
                f"The database may not give a snapshot of {', '.join(tables)}, because {reason}. A load during the "
                "copy could mix two deliveries, so read the database only when no load is running"
            )

    def types(self, table: str) -> dict[str, Any]:
        with warnings.catch_warnings(action="ignore", category=SAWarning):  # of types that it does not know
            described = sa.inspect(self.connection).get_columns(table, self.schema)
        return {column["name"]: column["type"] for column in described}

    def exact_below(self, kind: Any) -> int | None:
        is_short = type(kind).__name__ in ("REAL", "BINARY_FLOAT") and self.system != "sqlite"
        return EXACT_BELOW["FLOAT"] if is_short else None

    def may_read(self, table: str, column: str) -> bool:
        try:
            self.connection.execute(self._no_rows(table, sa.column(column))).all()
        except DBAPIError as error:
            if error.connection_invalidated:
                raise
            self.connection.rollback()
            return False
        return True

    def _no_rows(self, table: str, cell: sa.ColumnElement[Any]) -> sa.Select[Any]:
        return sa.select(cell).select_from(sa.table(table, schema=self.schema)).where(sa.false())

    def cells(self, table: str, columns: Sequence[str]) -> list[sa.ColumnElement[Any]]:
        """Return what to select for each column."""
        return [sa.column(name) for name in columns]

    def batches(self, table: str, columns: Sequence[str]) -> Iterator[Rows]:
        query = sa.select(*self.cells(table, columns)).select_from(sa.table(table, schema=self.schema))
        with self.connection.execute(query.execution_options(yield_per=BATCH_CELLS // len(columns))) as result:
            yield from result.partitions()
