"""What MariaDB and MySQL need beyond any other server."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects.mysql import INTEGER
from sqlalchemy.exc import DBAPIError

from ...settings import InputSettings
from .errors import changed_meanwhile
from .server import Server

_FLOAT_EXACT_BELOW = 10**6  # the server sends only six digits of a FLOAT
_EPOCH = "1970-01-01 00:00:00"
_ENGINES = """SELECT table_name, table_type = 'VIEW', coalesce(engines.transactions = 'YES', false)
    FROM information_schema.tables AS tables LEFT JOIN information_schema.engines AS engines USING (engine)
    WHERE table_schema = coalesce(:schema, database())"""
_COLUMNS = """SELECT column_name, data_type FROM information_schema.columns
    WHERE table_schema = coalesce(:schema, database()) AND table_name = :table ORDER BY ordinal_position"""
_IS_IN_UTC = "SELECT unix_timestamp('1971-01-01') = 31536000 AND unix_timestamp('2021-07-01') = 1625097600"


class MySQL(Server):
    def __init__(self, connection: sa.Connection, settings: InputSettings) -> None:
        super().__init__(connection, settings)
        if not connection.dialect.supports_server_side_cursors:
            self.warnings.append(
                f"The driver {connection.dialect.driver} holds each table whole in memory. To read a large database, "
                "begin the url with mysql+pymysql://"
            )
        # A TIMESTAMP comes in the session's zone. That may be the office's own, but the study's goes before it.
        # The session's zone is left as it is, because a view may work out dates in it.
        self.in_utc = bool(settings.timezone or connection.scalar(sa.text(_IS_IN_UTC)))

    @contextmanager
    def snapshot(self, tables: Sequence[str]) -> Iterator[None]:
        """Take a snapshot, and compare checksums for the tables of engines such as MyISAM, which have none."""
        described = self.connection.execute(sa.text(_ENGINES), {"schema": self.schema}).all()
        views = [name for name, is_view, _ in described if is_view and name in tables]
        unsafe = [name for name, is_view, has_transactions in described if not (is_view or has_transactions)]
        if unsafe:
            self.warn_of_no_snapshot(views, "a view may read a table whose engine has no transactions, such as MyISAM")
        before = {name: self._checksum(name) for name in tables if name in unsafe}
        unchecked = [name for name, checksum in before.items() if checksum is None]
        self.warn_of_no_snapshot(unchecked, "its engine has no transactions, and this user cannot get its checksum")

        self.begin("REPEATABLE READ", "START TRANSACTION READ ONLY")
        self.hold(tables)  # RENAME TABLE and TRUNCATE pass through a snapshot, unless the table has been touched
        yield
        for name, checksum in before.items():
            if checksum is not None and self._checksum(name) != checksum:
                raise changed_meanwhile(f"The table {name}")

    def _checksum(self, table: str) -> int | None:
        quoted = self.connection.dialect.identifier_preparer.format_table(sa.table(table, schema=self.schema))
        try:
            return self.connection.exec_driver_sql(f"CHECKSUM TABLE {quoted}", ()).one()[1]
        except DBAPIError as error:
            if error.connection_invalidated:
                raise
            return None

    def types(self, table: str) -> dict[str, Any]:
        """Ask the catalog, because SQLAlchemy's own way fails for a user who may read only some of the columns."""
        described = self.connection.execute(sa.text(_COLUMNS), {"schema": self.schema, "table": table})
        return {name: kind.decode() if isinstance(kind, bytes) else kind for name, kind in described}

    def exact_below(self, kind: str) -> int | None:
        return _FLOAT_EXACT_BELOW if kind == "float" else None

    def cells(self, table: str, columns: Sequence[str]) -> list[sa.ColumnElement[Any]]:
        types = self.types(table)
        return [self._cell(name, types[name]) for name in columns]

    def _cell(self, name: str, kind: str) -> sa.ColumnElement[Any]:
        column, text = sa.column(name), sa.cast(sa.column(name), sa.CHAR)
        if kind == "bit":
            return sa.cast(column, INTEGER(unsigned=True))
        if kind == "timestamp" and self.in_utc:
            instant = sa.func.timestampadd(sa.text("SECOND"), sa.func.floor(sa.func.unix_timestamp(column)), _EPOCH)
            return sa.case((text.startswith("0000"), text), else_=sa.func.concat(instant, "+00:00"))
        if kind == "timestamp":
            self.warnings.append(
                f"Column '{name}' was dated in the time zone of the database server. If that is not your own zone, "
                'set timezone, such as "Europe/Rome"'
            )
        # As text, because some drivers give a zero date as a blank.
        return text if kind in ("date", "datetime", "timestamp") else column
