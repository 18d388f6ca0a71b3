"""The errors whose messages are written for the user."""

from datetime import date
from typing import Any


class UserError(Exception):
    """Its message names a cause and a remedy, and never a patient, so it may be shown and logged.

    The message of any other exception may quote a patient's row.
    """

    exit_status = 2
    details: dict[str, Any] | None = None
    """What `--json` prints beside the message."""


class InputError(UserError):
    """Something is wrong in the user's files or settings."""


def setting_error(error: Any) -> str:
    """Say what is wrong in one entry of a pydantic `ValidationError`, in our validator's words if it has any."""
    return str(error["ctx"]["error"]) if error["type"] == "value_error" else error["msg"]


def iso_date(value: Any) -> Any:
    """Require a date in ISO form. pydantic takes 20200131 as seconds since 1970, and explains 31/01/2020 badly."""
    if not isinstance(value, date) and not (isinstance(value, str) and value[4:5] == "-"):
        raise ValueError("write the date as 2020-01-31")
    return value
