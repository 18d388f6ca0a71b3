"""Explaining a driver's errors. They are told apart by their codes, since a server may answer in any language."""

import re
from typing import Any

from ....common.user_errors import InputError
from ...settings import PASSWORD_VARIABLE

# SQLSTATE's classes for a refused login, an unknown database and a missing right.
_REFUSED_STATES = ("28", "3D", "42")
# The same for drivers that give only their own numbers: MySQL's, SQL Server's and Oracle's.
_REFUSED_NUMBERS = (1044, 1045, 1049, 1130, 1698, 4060, 18456, 1017, 28000)
# The class for a deadlock or a failed snapshot, and MySQL's numbers for those and for a table that was replaced.
_CHANGED_STATES, _CHANGED_NUMBERS = ("40",), (1205, 1213, 1412)
_SNAPSHOTS_ARE_OFF = "(3952)"  # SQL Server's number, which ODBC puts into the message


def _codes(error: Any) -> tuple[str, int | None]:
    """Return an error's SQLSTATE and the server's own number, from wherever its driver keeps them."""
    first = error.args[0] if error.args else None
    first = first[0] if isinstance(first, tuple) else getattr(first, "code", first)
    in_arguments = first if isinstance(first, str) and re.fullmatch("[0-9A-Z]{5}", first) else ""
    return getattr(error, "sqlstate", None) or in_arguments, first if isinstance(first, int) else None


def failed_connection(error: Any, password: str | None) -> Exception:
    """Explain a failed connection. The driver's message is safe to show, because no record has been read yet."""
    reason = str(error).strip().partition("\n")[0].rstrip(".")
    reason = reason.replace(password, "***") if password else reason
    state, number = _codes(error)
    # PostgreSQL's driver has no SQLSTATE for a connection, but it knows whether the server asked for a password.
    asked = any(getattr(getattr(error, "pgconn", None), name, False) for name in ("needs_password", "used_password"))
    if asked or state.startswith(_REFUSED_STATES) or number in _REFUSED_NUMBERS:
        return InputError(f"The database refused the connection: {reason}. Check the url and {PASSWORD_VARIABLE}.")
    return ConnectionError(f"No connection to the database could be made: {reason}.")


def failed_query(error: Any) -> Exception:
    """Explain a failed query without the driver's message, which may quote a patient's value."""
    state, number = _codes(error)
    if state.startswith(_CHANGED_STATES) or number in _CHANGED_NUMBERS:
        return changed_meanwhile("A table")
    if number == 3952 or (state == "42000" and _SNAPSHOTS_ARE_OFF in str(error)):
        return InputError(
            "This SQL Server database does not allow snapshots, so its tables cannot be read as they were at one "
            "moment. Ask its administrator to run ALTER DATABASE ... SET ALLOW_SNAPSHOT_ISOLATION ON."
        )
    codes = [*([f"SQLSTATE {state}"] if state else []), *([f"number {number}"] if number else [])]
    return InputError(
        f"The database refused a query with the error {', '.join([type(error).__name__, *codes])}. Check that the url "
        "names the right kind of database, that the user may read its tables, and that each view works."
    )


def changed_meanwhile(table: str) -> ConnectionError:
    return ConnectionError(f"{table} changed while the database was being read. Try again when no load is running.")
