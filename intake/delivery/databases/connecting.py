"""Opening a connection with the driver and the class that a url needs."""

import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.exc import ArgumentError, DBAPIError

from ....common.user_errors import InputError
from ...problems import missing_extra
from ...settings import PASSWORD_VARIABLE, InputSettings
from .connection import Connection
from .duckdb_file import connect_duckdb
from .errors import failed_connection, failed_query
from .mysql import MySQL
from .postgresql import PostgreSQL
from .server import Server

_CONNECT_SECONDS = 20
_SERVERS = {"postgresql": PostgreSQL, "mysql": MySQL, "mariadb": MySQL}
_EXTRAS = {"psycopg": ("PostgreSQL", "postgres"), "pymysql": ("MariaDB or MySQL", "mysql")}
# What each driver is given, unless the url says otherwise.
_DRIVER_OPTIONS: dict[str, dict[str, Any]] = {
    "psycopg": {"connect_timeout": _CONNECT_SECONDS, "client_encoding": "utf8"},
    "pymysql": {"connect_timeout": _CONNECT_SECONDS},
}


def connect(settings: InputSettings) -> AbstractContextManager[Connection]:
    assert settings.url
    try:
        address = sa.make_url(settings.url)
    except (ArgumentError, ValueError):
        raise InputError("The url cannot be read. Write it like postgresql://user@host:5432/database.") from None
    system, database = address.get_backend_name(), address.database or ""
    if system in ("sqlite", "duckdb") and not Path(database).is_file():
        raise InputError(f"{database} does not exist. Correct the url.")
    return connect_duckdb(database, settings) if system == "duckdb" else _connect_server(address, settings)


@contextmanager
def _connect_server(address: sa.URL, settings: InputSettings) -> Iterator[Connection]:
    password = os.environ.get(PASSWORD_VARIABLE)
    try:
        connection = _engine(address, password).connect()
    except DBAPIError as error:
        raise failed_connection(error.orig, password) from None
    try:
        with connection:
            yield _SERVERS.get(connection.dialect.name, Server)(connection, settings)
    except DBAPIError as error:
        if error.connection_invalidated:
            raise ConnectionError("The connection to the database was lost while it was being read.") from None
        raise failed_query(error.orig) from None


def _engine(address: sa.URL, password: str | None) -> sa.Engine:
    if address.get_backend_name() == "sqlite":
        read_only = sqlite_uri(Path(address.database or "").resolve().as_uri())
        return sa.create_engine(
            "sqlite://", creator=lambda: sqlite3.connect(read_only, uri=True), poolclass=sa.NullPool
        )
    address = address.set(drivername=_with_driver(address.drivername), password=password)
    driver = address.drivername.partition("+")[2]
    options = {key: value for key, value in _DRIVER_OPTIONS.get(driver, {}).items() if key not in address.query}
    try:
        return sa.create_engine(address, poolclass=sa.NullPool, connect_args=options)
    except ImportError as error:
        if driver in _EXTRAS:
            system, extra = _EXTRAS[driver]
            raise missing_extra(f"The url names a {system} database", extra) from None
        raise InputError(f"The url needs the driver '{error.name}'. Install it with pip.") from None
    except ArgumentError:
        raise InputError(f"No SQLAlchemy driver is installed for '{address.drivername}'. Install one.") from None


def sqlite_uri(file_uri: str) -> str:
    """Make a file's URI read-only. SQLite allows no host in it, so a network share becomes part of the path."""
    return re.sub(r"^file://(?!/)", "file:////", file_uri) + "?mode=ro"


def _with_driver(scheme: str) -> str:
    """Choose a driver for a url that names none. SQLAlchemy's own choice for MySQL stays if it is installed."""
    if scheme in ("postgres", "postgresql"):
        return "postgresql+psycopg"
    return f"{scheme}+pymysql" if scheme in ("mysql", "mariadb") and not find_spec("MySQLdb") else scheme
