"""What PostgreSQL needs beyond any other server."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import DOMAIN
from sqlalchemy.dialects.postgresql.base import PGInspector

from ...settings import InputSettings
from .errors import changed_meanwhile
from .server import Server

_NAMED = """relname = ANY(:tables)
    AND coalesce(relnamespace = to_regnamespace(quote_ident(:schema)), pg_table_is_visible(oid))"""
_LOCKABLE = f"""SELECT oid::regclass::text FROM pg_class
    WHERE {_NAMED} AND relkind IN ('r', 'p', 'v') AND has_table_privilege(oid, 'SELECT')"""
# These include the tables under a view, and a table's partitions.
_HELD = "oid IN (SELECT relation FROM pg_locks WHERE pid = pg_backend_pid())"
# The snapshot shows the file that a table had when it began, and the function gives the one that it has now.
_REPLACED = f"SELECT relname FROM pg_class WHERE {_HELD} AND relfilenode NOT IN (0, pg_relation_filenode(oid))"
_FOREIGN = f"SELECT relname FROM pg_class WHERE {_HELD} AND relkind = 'f' ORDER BY 1"


class PostgreSQL(Server):
    def __init__(self, connection: sa.Connection, settings: InputSettings) -> None:
        super().__init__(connection, settings)
        if connection.scalar(sa.text("SHOW server_encoding")) == "SQL_ASCII":
            self.text_is_bytes = True
            connection.execute(sa.text("SET client_encoding = 'LATIN1'"))
            connection.commit()

    def tables(self) -> list[str]:
        foreign = cast(PGInspector, sa.inspect(self.connection)).get_foreign_table_names(self.schema)
        return [*super().tables(), *foreign]

    @contextmanager
    def snapshot(self, tables: Sequence[str]) -> Iterator[None]:
        """Lock the tables before the snapshot begins, since a table that is truncated looks empty to an older one."""
        lockable = self.connection.scalars(sa.text(_LOCKABLE), {"tables": list(tables), "schema": self.schema})
        locks = [f"LOCK TABLE {name} IN ACCESS SHARE MODE" for name in lockable]
        self.begin(
            "REPEATABLE READ",
            "SET TRANSACTION READ ONLY",
            "SET LOCAL DateStyle = 'ISO'",
            *locks,
        )
        self.hold(tables)  # those that cannot be locked, such as materialised views
        yield
        if replaced := self.connection.scalar(sa.text(_REPLACED)):
            raise changed_meanwhile(f"The table {replaced}")
        foreign = self.connection.scalars(sa.text(_FOREIGN)).all()
        self.warn_of_no_snapshot(foreign, "a foreign table is kept outside it")

    def types(self, table: str) -> dict[str, Any]:
        return {name: _under_domains(kind) for name, kind in super().types(table).items()}

    def cells(self, table: str, columns: Sequence[str]) -> list[sa.ColumnElement[Any]]:
        types = self.types(table)
        return [_cell(sa.column(name), types[name]) for name in columns]


def _cell(column: sa.ColumnElement[Any], kind: Any) -> sa.ColumnElement[Any]:
    """Select dates as text, because Python has no date for infinity. Select an instant in UTC.

    The session's zone is left as it is, because a view may work out dates in it.
    """
    text = sa.cast(column, sa.Text)
    if isinstance(kind, sa.DateTime) and kind.timezone:
        in_utc = sa.cast(sa.func.timezone("UTC", column), sa.Text) + "+00"
        return sa.case((sa.func.isfinite(column), in_utc), else_=text)
    return text if isinstance(kind, sa.Date | sa.DateTime) else column


def _under_domains(kind: Any) -> Any:
    return _under_domains(kind.data_type) if isinstance(kind, DOMAIN) else kind
