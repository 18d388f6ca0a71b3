"""The model's options on the command line, made from their declarations."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import Field, fields
from typing import Annotated, Any, TypeVar

import typer

from ..model.options import Clusters, ColumnNames, ModelOptions

Command = TypeVar("Command", bound=Callable[..., None])

OPTIONS = {one.name: one for one in (*fields(ColumnNames), *fields(ModelOptions))}
_COLUMNS = (*(one.name for one in fields(ColumnNames)), "strata", "start_column")
_LISTS = (Sequence[str], Sequence[str] | None, Sequence[float] | None)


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
