"""Layouts: TOML files that map an office's tables, columns and values onto the native ones."""

import tomllib
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from ..common.native_tables import NATIVE_TABLES
from ..common.suggestions import did_you_mean
from ..common.user_errors import InputError
from .input_settings import ExtractSettings

_Texts = Annotated[
    tuple[str, ...], BeforeValidator(lambda v: [str(item) for item in (v if isinstance(v, list) else [v])])
]


class Column(BaseModel):
    """Where a native column comes from."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    names: _Texts = Field(default=(), alias="column")
    """Several are joined into one value, except for diagnoses. There `#` in a name stands for any number."""
    optional: bool = False
    constant: str | None = None
    values: dict[str, Annotated[str, BeforeValidator(str)]] = {}
    """Replacements made before a value is read. `*` stands for every other value that is not blank."""
    widths: tuple[int, ...] = ()
    """A code of digits is padded with zeros to the next of these lengths, then cut to the first."""
    parts: _Texts = ()
    """The year, month and day columns, for where a date is blank or absent."""


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    file: _Texts
    """Names without an ending. The first that exists is read; `*` stands for any text."""
    optional: bool = False
    repeats: bool = False
    """A patient may have several rows, which are merged where they agree."""
    where: dict[str, _Texts] = {}
    columns: dict[str, Column]


@dataclass(frozen=True)
class Layout:
    tables: dict[str, Table]
    cohort: dict[str, Any]
    """Cohort settings that follow from the format, such as its DRGs. A study's own come first."""
    notes: list[str]
    """What a reader of the report should know about this format."""


def layout_names() -> list[str]:
    return sorted(item.name.removesuffix(".toml") for item in (resources.files(str(__package__)) / "layouts").iterdir())


def layout_text(layout: str) -> str:
    if layout.endswith(".toml") and Path(layout).is_file():
        return Path(layout).read_text(encoding="utf-8-sig")
    if layout not in (names := layout_names()):
        raise InputError(
            f"There is no layout '{layout}'.{did_you_mean(layout, names)} Use {', '.join(names)} or a .toml file."
        )
    return (resources.files(str(__package__)) / "layouts" / f"{layout}.toml").read_text(encoding="utf-8")


def load_layout(settings: ExtractSettings) -> Layout:
    try:
        stored = tomllib.loads(layout_text(settings.layout))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{settings.layout} is not valid TOML in UTF-8: {error}.") from None
    cohort, notes = stored.pop("cohort", {}), stored.pop("notes", [])
    tables = {}
    for name in stored | settings.tables:
        if name not in NATIVE_TABLES or not isinstance(stored.get(name, {}), dict):
            raise InputError(
                f"A layout has no table '{name}'.{did_you_mean(name, NATIVE_TABLES)} Use {', '.join(NATIVE_TABLES)}."
            )
        lines = _overridden(stored.get(name, {"file": name}), settings.tables.get(name, {}))
        if lines["file"] is not False:
            tables[name] = _table(name, lines)
    if missing := [name for name in ("patients", "admissions") if name not in tables or tables[name].optional]:
        raise InputError(f"The layout needs a {missing[0]} table that is not optional.")
    return Layout({name: tables[name] for name in NATIVE_TABLES if name in tables}, cohort, notes)


def _overridden(lines: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """A file or column that the study names must exist, even where the layout's own is optional."""
    result = {"file": []} | lines | ({"optional": False} if "file" in changes else {})
    for key, value in changes.items():
        if isinstance(value, dict) and key in lines and key != "where":
            replaced = {"optional": False, "constant": None, "parts": []} if "column" in value else {}
            value = _spelled_out(lines[key]) | replaced | value
        result[key] = value
    return result


def _spelled_out(line: Any) -> dict[str, Any]:
    return line if isinstance(line, dict) else {"column": line}


def _table(name: str, lines: dict[str, Any]) -> Table:
    roles, options = NATIVE_TABLES[name], [key for key in Table.model_fields if key != "columns"]
    for key in lines:
        if key not in roles and key not in options:
            hint = did_you_mean(key, [*roles, *options]) or f" Its keys are {', '.join([*roles, *options])}."
            raise InputError(f"Table {name} of the layout has no key '{key}'.{hint}")
    columns = {key: _spelled_out(lines[key]) for key in roles if lines.get(key, False) is not False}
    for key, role in roles.items():
        if key not in columns and (role.needed or key in ("admission_id", "atc")):
            raise InputError(f'Table {name} of the layout needs a line {key} = "the name of its column".')
    try:
        return Table(columns=columns, **{key: lines[key] for key in options if key in lines})  # pyright: ignore[reportArgumentType]
    except ValidationError as error:
        fault = error.errors()[0]
        place = [str(part) for part in fault["loc"] if part != "columns"]
        hint = did_you_mean(place[-1], ["column", *Column.model_fields]) if fault["type"] == "extra_forbidden" else ""
        raise InputError(f"Table {name} of the layout, {'.'.join(place)}: {fault['msg']}.{hint}") from None
