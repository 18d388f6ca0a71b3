"""The options that say how a table is read, for `fit` and `predict`."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from ..common.user_errors import InputError, setting_fault

if TYPE_CHECKING:
    from ..intake.settings import TableSettings

Decimal = Annotated[
    Literal[".", ","] | None, typer.Option(help="The decimal mark, if the file does not make it clear.")
]
Missing = Annotated[
    list[str] | None,
    typer.Option(metavar="COL=A,B", help="Treat these values as missing, as in age=999. You can repeat this option."),
]
Recode = Annotated[
    list[str] | None,
    typer.Option(metavar="COL=OLD:NEW,...", help="Replace values, as in status=1:0,2:1. You can repeat this option."),
]


def table_settings(missing: list[str] | None, recode: list[str] | None, **settings: Any) -> "TableSettings":
    from pydantic import ValidationError

    from ..intake.settings import TableSettings

    values = {
        column: dict(_split(pair, ":", "--recode status=1:0,2:1") for pair in pairs)
        for column, pairs in _by_column(recode, "--recode status=1:0,2:1").items()
    }
    try:
        return TableSettings(values=values, missing=_by_column(missing, "--missing age=999,-9"), **settings)  # pyright: ignore[reportArgumentType]
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{' '.join([*map(str, first['loc']), setting_fault(first)])}.") from None


def listed(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


def _by_column(options: list[str] | None, example: str) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for option in options or ():
        column, items = _split(option, "=", example)
        found.setdefault(column, []).extend(listed(items))
    return found


def _split(text: str, mark: str, example: str) -> tuple[str, str]:
    before, found, after = text.partition(mark)
    if not found:
        raise InputError(f"'{text}' has no '{mark}'. Write it like {example}.")
    return before.strip(), after.strip()
