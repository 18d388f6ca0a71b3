"""A native column of one source. Each distinct value is read once, in Python; SQL then only looks the result up."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from typing import Any

import polars as pl

from ...common.native_tables import EARLIEST, LATEST, NativeColumn
from ...common.user_errors import InputError
from ..database import Database, literal
from ..formats.source import Source, trimmed
from ..layout import Column
from ..problems import Problems
from ..values.dates import TIME_OF_DAY, Ambiguous
from ..values.scalars import key, tidy

_MAX_DISTINCT = 2_000_000
EVENT_DATES = ("admission_date", "discharge_date", "visit_date", "dispensing_date", "death_date")


@dataclass
class Field:
    db: Database
    source: Source
    relation: str
    name: str
    role: NativeColumn
    column: Column
    index: int | None
    """The source's column, or the first of several."""
    raw: str
    """SQL for the value as the file has it, as text or as a date."""
    is_date: bool = False
    counts: dict[str | None, int] = field(default_factory=dict)
    """Rows by raw value."""
    values: dict[str | None, Any] = field(default_factory=dict)
    """What each raw value was read as. An unreadable one is absent."""

    def counting(self) -> str:
        """The query for `counts`."""
        raw = self.raw
        if self.is_date and not self.column.values and self.name not in EVENT_DATES:
            # Nothing asks for the day of a sound birth date, and a file has tens of thousands. One stands for them all.
            raw = f"CASE WHEN {raw} BETWEEN '{EARLIEST}' AND '{LATEST}' THEN DATE '{EARLIEST}' ELSE {raw} END"
        counted = f"SELECT {raw} AS raw, count(*) AS n FROM {self.relation} GROUP BY 1"
        return f"SELECT CAST(raw AS VARCHAR), n FROM ({counted}) LIMIT {_MAX_DISTINCT + 1}"

    @cached_property
    def texts(self) -> dict[str | None, str | None]:
        """Each raw value, tidied and put through the layout's replacements."""
        replacements = {key(old): new for old, new in self.column.values.items()}

        def replaced(text: str | None) -> str | None:
            return None if text is None else tidy(replacements.get(key(text), replacements.get("*", text)))

        tidied = map(tidy, self.counts)
        return dict(zip(self.counts, map(replaced, tidied) if replacements else tidied, strict=True))

    def read(self, reader: Callable[[str | None], Any]) -> None:
        doubts: dict[str | None, str] = {}
        for raw, text in self.texts.items():
            try:
                self.values[raw] = reader(text)
            except Ambiguous as doubt:
                doubts[raw] = str(doubt)
            except ValueError:
                continue
        if doubts:
            raise InputError(f"{self.place(list(doubts))}: {min(doubts.values())}.")

    def unreadable(self) -> list[str | None]:
        return [raw for raw in self.counts if raw not in self.values]

    def blanks(self) -> list[str | None]:
        return [raw for raw, value in self.values.items() if value is None]

    def filled(self) -> list[str | None]:
        return list(compress(self.texts, self.texts.values()))

    def rows(self, raws: list[str | None]) -> int:
        return sum(map(self.counts.__getitem__, raws))

    def holds(self, raws: list[str | None]) -> str:
        """SQL that is true for rows with one of the raw values."""
        self.db.store(table := self.db.name("chosen"), pl.DataFrame({"raw": raws}, {"raw": pl.String}))
        return f"coalesce(CAST({self.raw} AS VARCHAR) IN (FROM {table} WHERE raw IS NOT NULL), {None in raws})"

    def place(self, raws: list[str | None] | None = None) -> str:
        """The file, column and first row with one of the raw values."""
        record = self.db.value(f"SELECT min(record) FROM {self.relation} WHERE {self.holds(raws) if raws else 'true'}")
        return self.source.place(self.index, record or 0)

    def lookup(self, values: dict[str | None, Any], dtype: pl.DataType, sql_type: str) -> str:
        """SQL for what `values` holds under the raw value."""
        known = {raw: values.get(raw) for raw in self.counts if raw is not None}
        if not known:
            return f"CAST(NULL AS {sql_type})"
        return self.db.lookup(f"CAST({self.raw} AS VARCHAR)", known, dtype)


def count_values(db: Database, fields: list[Field], problems: Problems) -> None:
    for one, rows in zip(fields, db.rows_of_each(one.counting() for one in fields), strict=True):
        one.counts = dict(rows)
        if len(rows) > _MAX_DISTINCT:
            problems.messages.append(
                f"{one.place()}: over {_MAX_DISTINCT:,} distinct values cannot be {one.name}. Check the layout."
            )


def locate(
    db: Database, source: Source, relation: str, name: str, role: NativeColumn, column: Column, remedy: str
) -> list[Field]:
    """What a line of the layout finds in a source: nothing if optional and absent, several fields for diagnoses."""

    def made(index: int | None, raw: str, is_date: bool = False) -> Field:
        return Field(db, source, relation, name, role, column, index, raw, is_date)

    if column.constant is not None:
        return [made(None, f"CAST({literal(column.constant)} AS VARCHAR)")]
    found = [index for one in column.names for index in source.find(one)]
    if column.parts:
        return [made(*_from_parts(source, column, found, remedy))]
    if column.optional and not found:
        return []
    numbered = [one for one in column.names if "#" in one]
    for one in column.names or (name,):
        if one not in numbered or not any(source.find(other) for other in numbered):
            source.require(one, remedy)

    if role.kind == "icd9cm":
        return [made(index, source.text(index)) for index in found]
    if len(found) > 1:
        return [made(found[0], " || ':' || ".join(f"({trimmed(source.text(index))})" for index in found))]
    if role.kind != "date":
        return [made(found[0], source.text(found[0]))]
    if source.types[found[0]].startswith(("DATE", "TIMESTAMP")):
        return [made(found[0], f"CAST(c{found[0]} AS DATE)", is_date=True)]
    return [made(found[0], _without_time(source.text(found[0])))]


def _without_time(text: str) -> str:
    """A time of day would make every value distinct."""
    return f"CASE WHEN strlen({text}) > 13 THEN regexp_replace({text}, {literal(TIME_OF_DAY)}, '') ELSE {text} END"


def _from_parts(source: Source, column: Column, whole: list[int], remedy: str) -> tuple[int, str]:
    """The whole date where there is one, else year, month and day. A blank month is July, and a blank day the 15th."""
    if len(column.parts) != 3:
        raise InputError("In a layout, parts names three columns: the year, the month and the day.")
    year = source.find(column.parts[0]) if whole else source.require(column.parts[0], remedy)
    cells = [[trimmed(source.text(index)) for index in source.find(part)] for part in column.parts]
    filled = [
        f"coalesce({', '.join([*cell, default])})" for cell, default in zip(cells, ("NULL", "'7'", "'15'"), strict=True)
    ]
    options = [*(trimmed(_without_time(source.text(index))) for index in whole), " || '-' || ".join(filled)]
    return (whole or year)[0], f"coalesce({', '.join(options)})"
