"""Options of the commands that use the model: its own, made from their declarations, and how a table is read."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import Field, fields
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar

import typer

from ..common.user_errors import InputError, setting_error
from ..model.options import Clusters, ColumnNames, ModelOptions

if TYPE_CHECKING:
    from ..intake.settings import TableSettings

Command = TypeVar("Command", bound=Callable[..., None])

OPTIONS = {one.name: one for one in (*fields(ColumnNames), *fields(ModelOptions))}
_COLUMNS = ("time", "event", "person", "group", "admitted", "entry", "strata", "start_column")
_LISTS = (Sequence[str], Sequence[str] | None, Sequence[float] | None)

Decimal = Annotated[
    Literal[".", ","] | None, typer.Option(help="The decimal mark, if the file does not make it clear.")
]
Encoding = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="The code page of any text that is not UTF-8, such as cp1250. It is cp1252 by default."
    ),
]
Missing = Annotated[
    list[str] | None,
    typer.Option(metavar="COL=A,B", help="Treat these values as missing, as in age=999. You can repeat this option."),
]
Recode = Annotated[
    list[str] | None,
    typer.Option(metavar="COL=OLD:NEW,...", help="Replace values, as in status=1:0,2:1. You can repeat this option."),
]
Where = Annotated[
    list[str] | None,
    typer.Option(
        metavar="COL=A,B",
        help="Keep only the rows with one of these values, as in ward=acute. You can repeat this option.",
    ),
]


def with_options(*names: str) -> Callable[[Command], Command]:
    """Give a command these options of the model, after its required ones. It receives them in its `**options`."""

    def add(command: Command) -> Command:
        own = list(inspect.signature(command).parameters.values())[:-1]
        required = [one for one in own if one.default is one.empty]
        optional = [one.replace(kind=one.KEYWORD_ONLY) for one in own[len(required) :]]
        added = [_parameter(OPTIONS[name]) for name in names]
        vars(command)["__signature__"] = inspect.Signature([*required, *added, *optional])
        return command

    return add


def _parameter(option: Field[Any]) -> inspect.Parameter:
    """Make an option's parameter, with its default as a user would type it."""
    default: Any = option.default
    kind, metavar = option.type, "COL" if option.name in _COLUMNS else None
    if kind == Clusters:
        kind, default, metavar = str, f"{default[0]}-{default[-1]}", "G"
    elif kind in _LISTS:
        kind, default, metavar = str | None, None if default is None else ",".join(default), "A,B"
    # Naming the flag keeps Typer from adding --no-centre beside --centre.
    flag, text = f"--{option.name.replace('_', '-')}", option.metadata["description"].replace("`", "")
    annotation = Annotated[kind, typer.Option(flag, metavar=metavar, help=f"{text}.")]
    return inspect.Parameter(option.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def table_settings(
    missing: list[str] | None, recode: list[str] | None, where: list[str] | None = None, **settings: Any
) -> "TableSettings":
    from pydantic import ValidationError

    from ..intake.settings import TableSettings

    values = {
        column: dict(_split(pair, ":", "--recode status=1:0,2:1") for pair in pairs)
        for column, pairs in _by_column(recode, "--recode status=1:0,2:1").items()
    }
    settings["where"] = _by_column(where, "--where ward=acute")
    settings = {name: value for name, value in settings.items() if value is not None}  # as if not written in a study
    try:
        return TableSettings(values=values, missing=_by_column(missing, "--missing age=999,-9"), **settings)  # pyright: ignore[reportArgumentType]
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{' '.join([*map(str, first['loc']), setting_error(first)])}.") from None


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
