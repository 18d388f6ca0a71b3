"""Reading the tables of an office's database, without the right to change them, as they were at one moment."""

import os
import sqlite3
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, Protocol

import duckdb
import sqlalchemy as sa
from sqlalchemy.exc import ArgumentError, DBAPIError, SAWarning

from ...common.user_errors import InputError
from ..database import identifier
from ..problems import missing_extra
from ..settings import PASSWORD_VARIABLE

Rows = Sequence[Sequence[Any]]

_BATCH_CELLS = 300_000
_CONNECT_SECONDS = 20
# The level at which each system shows one moment to a whole transaction. Any other gets the standard's.
_SNAPSHOT_LEVELS = dict.fromkeys(("postgresql", "mysql", "mariadb"), "REPEATABLE READ") | {"mssql": "SNAPSHOT"}
_FIRST_STATEMENTS = {
    "postgresql": ("SET TRANSACTION READ ONLY", "SET LOCAL TimeZone = 'UTC'", "SET LOCAL DateStyle = 'ISO'"),
    **dict.fromkeys(("mysql", "mariadb"), ("START TRANSACTION READ ONLY",)),
    "oracle": ("SET TRANSACTION READ ONLY",),
    "sqlite": ("BEGIN",),
}


class Connection(Protocol):
    def tables(self) -> list[str]:
        """List the tables and the views."""
        ...

    def begin(self, tables: Sequence[str]) -> None:
        """Make every later query see these tables as they are now."""

    def types(self, table: str) -> dict[str, Any]: ...

    def may_read(self, table: str, column: str) -> bool:
        """Tell whether the user has the right to read a column. Ask before `begin`, as it may end a transaction."""
        ...

    def batches(self, table: str, columns: Sequence[str]) -> Iterator[Rows]: ...


def connect(url: str, schema: str | None) -> AbstractContextManager[Connection]:
    try:
        address = sa.make_url(url)
    except (ArgumentError, ValueError):
        raise InputError("The url cannot be read. Write it like postgresql://user@host:5432/database.") from None
    system = address.get_backend_name()
    if system in ("sqlite", "duckdb") and not Path(address.database or "").is_file():
        raise InputError(f"{address.database} does not exist. Correct the url.")
    return _connect_duckdb(address, schema) if system == "duckdb" else _connect_sqlalchemy(address, schema)


class _DuckDB:
    def __init__(self, connection: duckdb.DuckDBPyConnection, schema: str) -> None:
        self.connection, self.schema = connection, schema

    def tables(self) -> list[str]:
        query = "SELECT table_name FROM information_schema.tables WHERE table_schema = ?"
        return [name for (name,) in self.connection.execute(query, [self.schema]).fetchall()]

    def begin(self, tables: Sequence[str]) -> None:
        self.connection.execute("SET TimeZone = 'UTC'; SET enable_progress_bar = false; BEGIN")

    def types(self, table: str) -> dict[str, str]:
        return {row[0]: row[1] for row in self.connection.execute(f"DESCRIBE {self._name(table)}").fetchall()}

    def may_read(self, table: str, column: str) -> bool:
        return True

    def _name(self, table: str) -> str:
        return f"{identifier(self.schema)}.{identifier(table)}"

    def batches(self, table: str, columns: Sequence[str]) -> Iterator[Rows]:
        types = self.types(table)
        dated = {name for name, kind in types.items() if kind.startswith(("DATE", "TIME"))}
        cells = [f"{identifier(name)}::VARCHAR" if name in dated else identifier(name) for name in columns]
        result = self.connection.execute(f"SELECT {', '.join(cells)} FROM {self._name(table)}")
        while rows := result.fetchmany(_BATCH_CELLS // len(columns)):
            yield rows


@contextmanager
def _connect_duckdb(address: sa.URL, schema: str | None) -> Iterator[Connection]:
    config: dict[str, Any] = dict.fromkeys(("autoinstall_known_extensions", "autoload_known_extensions"), False)
    try:
        connection = duckdb.connect(address.database or "", read_only=True, config=config | {"memory_limit": "500MB"})
    except duckdb.Error:
        raise InputError(
            f"{address.database} is not a DuckDB database, or another program has it open. Close it there."
        ) from None
    try:
        with connection:
            yield _DuckDB(connection, schema or "main")
    except duckdb.Error as error:
        raise _failed_query(error) from None


class _Server:
    def __init__(self, connection: sa.Connection, schema: str | None) -> None:
        self.connection, self.schema, self.system = connection, schema, connection.dialect.name

    def tables(self) -> list[str]:
        inspector = sa.inspect(self.connection)
        stored = inspector.get_materialized_view_names(self.schema) if self.system == "postgresql" else []
        return [*inspector.get_table_names(self.schema), *inspector.get_view_names(self.schema), *stored]

    def begin(self, tables: Sequence[str]) -> None:
        locks = self._locks(tables) if self.system == "postgresql" else []
        self.connection.rollback()
        if self.system not in ("sqlite", "oracle"):
            self.connection.execution_options(isolation_level=_SNAPSHOT_LEVELS.get(self.system, "SERIALIZABLE"))
        for statement in (*_FIRST_STATEMENTS.get(self.system, ()), *locks):
            self.connection.exec_driver_sql(statement, execution_options={"no_parameters": True})

    def _locks(self, tables: Sequence[str]) -> list[str]:
        """Lock the tables so that a reload waits. A table that is truncated would look empty to an older snapshot."""
        query = """SELECT oid::regclass::text FROM pg_class WHERE relname = ANY(:tables) AND relkind IN ('r', 'p', 'v')
            AND coalesce(relnamespace = to_regnamespace(quote_ident(:schema)), pg_table_is_visible(oid))
            AND has_table_privilege(oid, 'SELECT')"""
        names = self.connection.scalars(sa.text(query), {"tables": list(tables), "schema": self.schema})
        return [f"LOCK TABLE {name} IN ACCESS SHARE MODE" for name in names]

    def types(self, table: str) -> dict[str, Any]:
        with warnings.catch_warnings(action="ignore", category=SAWarning):  # of types that it does not know
            described = sa.inspect(self.connection).get_columns(table, self.schema)
        return {column["name"]: column["type"] for column in described}

    def may_read(self, table: str, column: str) -> bool:
        query = sa.select(sa.column(column)).select_from(sa.table(table, schema=self.schema)).where(sa.false())
        try:
            self.connection.execute(query).close()
        except DBAPIError as error:
            if error.connection_invalidated:
                raise
            self.connection.rollback()
            return False
        return True

    def batches(self, table: str, columns: Sequence[str]) -> Iterator[Rows]:
        # Python has no date for PostgreSQL's infinity, so its dates come as text.
        types = self.types(table) if self.system == "postgresql" else {}
        dated = {name for name, kind in types.items() if isinstance(kind, sa.Date | sa.DateTime)}
        cells = [sa.cast(sa.column(name), sa.Text) if name in dated else sa.column(name) for name in columns]
        query = sa.select(*cells).select_from(sa.table(table, schema=self.schema))
        with self.connection.execute(query.execution_options(yield_per=_BATCH_CELLS // len(columns))) as result:
            yield from result.partitions()


@contextmanager
def _connect_sqlalchemy(address: sa.URL, schema: str | None) -> Iterator[Connection]:
    password = os.environ.get(PASSWORD_VARIABLE)
    try:
        connection = _engine(address, password).connect()
    except DBAPIError as error:
        raise _no_connection(error, password) from None
    try:
        with connection:
            yield _Server(connection, schema)
    except DBAPIError as error:
        if error.connection_invalidated:
            raise ConnectionError("The connection to the database was lost while it was being read.") from None
        raise _failed_query(error.orig) from None


def _engine(address: sa.URL, password: str | None) -> sa.Engine:
    if address.get_backend_name() == "sqlite":
        read_only = f"{Path(address.database or '').resolve().as_uri()}?mode=ro"
        return sa.create_engine(
            "sqlite://", creator=lambda: sqlite3.connect(read_only, uri=True), poolclass=sa.NullPool
        )
    if address.drivername in ("postgres", "postgresql"):
        address = address.set(drivername="postgresql+psycopg")
    if address.drivername == "postgresql+psycopg" and "connect_timeout" not in address.query:
        address = address.update_query_dict({"connect_timeout": str(_CONNECT_SECONDS)})
    try:
        return sa.create_engine(address.set(password=password), poolclass=sa.NullPool)
    except ImportError as error:
        if address.drivername == "postgresql+psycopg":
            raise missing_extra("The url names a PostgreSQL database", "postgres") from None
        raise InputError(f"The url needs the driver '{error.name}'. Install it with pip.") from None
    except ArgumentError:
        raise InputError(f"No SQLAlchemy driver is installed for '{address.drivername}'. Install one.") from None


def _no_connection(error: Any, password: str | None) -> Exception:
    """Explain a failed connection. The driver's message is safe to show, because no record has been read yet."""
    reason = str(error.orig).strip().partition("\n")[0].rstrip(".")
    reason = reason.replace(password, "***") if password else reason
    if any(word in reason.lower() for word in ("password", "authenticat", "login", "denied", "does not exist")):
        return InputError(f"The database refused the connection: {reason}. Check the url and {PASSWORD_VARIABLE}.")
    return ConnectionError(f"The database cannot be reached: {reason}.")


def _failed_query(error: BaseException | None) -> InputError:
    """Explain a failed query without the driver's message, which may quote a patient's value."""
    return InputError(
        f"The database refused a query with the error {type(error).__name__}. Check that the url names the right kind "
        "of database, that the user may read its tables, and that each view works."
    )
