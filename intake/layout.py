"""Layouts: TOML files that map an office's tables, columns and values onto the native ones."""

import tomllib
from collections.abc import Collection
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from ..common.native_tables import DESCRIPTIVE_TABLES, LONG_TABLES, NATIVE_TABLES
from ..common.suggestions import did_you_mean
from ..common.user_errors import InputError, setting_error
from .settings import ExtractSettings, Positions, Replacements, Texts


class Column(BaseModel):
    """Where a native column comes from."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    names: Texts = Field(default=(), alias="column")
    """Several are joined into one value, except for diagnoses. There `#` in a name stands for any number."""
    aliases: Texts = ()
    """Other names of the column, for a file that lacks the first."""
    optional: bool = False
    constant: str | None = None
    values: Replacements = {}
    """Replacements made before a value is read. `""` stands for a blank, and `*` for every other value."""
    widths: tuple[int, ...] = ()
    """A code of digits is padded with zeros to the next of these lengths, then cut to the first.

    A flag's code is cut before `values` replaces it.
    """
    parts: Texts = ()
    """The year, month and day columns, for where a date is blank or absent."""
    concept: str | None = None
    """A column of concept ids, from which the vocabulary tables give the code."""
    descendants: bool = False
    """A concept in `values` also stands for those below it in the vocabulary tables."""
    prefix: str = ""
    """Text that comes before each code, and is not part of it, such as the D of Denmark's diagnoses."""

    @property
    def every_name(self) -> list[str]:
        """List every column of a file that the line may read."""
        return [name for name in (*self.names, *self.aliases, *self.parts, self.concept) if name]


class RowFilter(BaseModel):
    """Which rows of a file belong to a table, by one column. `*` in a value stands for any text."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    values: Texts
    ignore: Texts = ()
    """Values that are meant to be left out. Any other that no table reads is warned of."""
    descendants: bool = False
    """A concept also stands for those below it in the vocabulary tables."""
    optional: bool = False


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    file: Texts
    """Names without an ending. The first that exists is read; `*` stands for any text."""
    optional: bool = False
    repeats: bool = False
    """A patient may have several rows, which are merged where they agree."""
    wider: bool = False
    """It also has the rows of people outside `patients`, or of no visit. They are counted, and are not errors."""
    where: dict[str, Annotated[RowFilter, BeforeValidator(lambda v: v if isinstance(v, dict) else {"values": v})]] = {}
    positions: Positions = {}
    columns: dict[str, Column]

    @property
    def names(self) -> list[str]:
        """List every column of a file that the table may read."""
        return [*(name for line in self.columns.values() for name in line.every_name), *self.where]


@dataclass(frozen=True)
class Layout:
    tables: dict[str, Table]
    cohort: dict[str, Any]
    """Cohort settings that follow from the format, such as its DRGs. A study's own come first."""
    notes: list[str]
    """What a reader of the report should know about this format."""
    unmissed: frozenset[str] = frozenset()
    """The tables and columns whose absence costs the study nothing."""

    def warning_if_unreadable(self, name: str) -> str | None:
        """Return the warning for an optional table that only adds detail, and may be there for another purpose."""
        table = self.tables.get(name)
        if not table or not table.optional or name not in (*DESCRIPTIVE_TABLES, "observations"):
            return None
        remedy = f"To see the error, make it required by setting file under [extract.tables.{name}]"
        return f"The table {table.file[0]} cannot be read, and is not used. {remedy}"

    def without(self, unused: Collection[str]) -> "Layout":
        """Leave out the tables and columns of these names, which a study does not use."""
        tables = {
            name: table.model_copy(update={"columns": {k: v for k, v in table.columns.items() if k not in unused}})
            for name, table in self.tables.items()
            if name not in unused
        }
        return Layout(tables, self.cohort, self.notes, frozenset(unused))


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
    if "birth_date" not in tables["patients"].columns and "age" not in tables["admissions"].columns:
        raise InputError("The layout needs either a birth_date in the patients table, or an age in the admissions.")
    return Layout({name: _placed(tables[name], tables) for name in NATIVE_TABLES if name in tables}, cohort, notes)


def _placed(table: Table, tables: dict[str, Table]) -> Table:
    """Share the positions of fixed-width columns among the tables that are read from one file."""
    sharing = [other.positions for other in (table, *tables.values()) if other.file[:1] == table.file[:1]]
    return table.model_copy(update={"positions": next(filter(None, sharing), {})})


def _overridden(lines: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Apply a study's changes. A file or column that the study names must exist, even if the layout's is optional."""
    result = {"file": []} | lines | ({"optional": False} if "file" in changes else {})
    for key, value in changes.items():
        if isinstance(value, dict) and key in lines and key not in ("where", "positions"):
            if "column" in value:
                value = {"optional": False, "constant": None, "parts": [], "aliases": [], "concept": None} | value
            value = _spelled_out(lines[key]) | value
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
        if key not in columns and (role.needed or key == "atc" or (key == "admission_id" and name in LONG_TABLES)):
            raise InputError(f'Table {name} of the layout needs a line {key} = "the name of its column".')
    try:
        return Table(columns=columns, **{key: lines[key] for key in options if key in lines})  # pyright: ignore[reportArgumentType]
    except ValidationError as error:
        first = error.errors()[0]
        place = [str(part) for part in first["loc"] if part != "columns"]
        known = RowFilter.model_fields if place[0] == "where" else ["column", *Column.model_fields]
        hint = did_you_mean(place[-1], known) if first["type"] == "extra_forbidden" else ""
        raise InputError(f"Table {name} of the layout, {'.'.join(place)}: {setting_error(first)}.{hint}") from None
