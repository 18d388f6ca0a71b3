"""A native column of one source. Each distinct value is read once, in Python; SQL then only looks the result up."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import compress
from typing import Any

import polars as pl

from ...common.native_tables import EARLIEST, LATEST, OUTCOME_DATES, NativeColumn
from ...common.spellings import one_spelling
from ...common.user_errors import InputError
from ..database import Database
from ..formats.source import Source
from ..layout import Column
from ..problems import Problems
from ..values.dates import Ambiguous
from ..values.scalars import cut_code, is_special_missing, replacing, tidy

_MAX_DISTINCT = 2_000_000
_FEW_ROWS = 10_000  # for fewer, a thread's own connection costs more than its query
EVENT_DATES = ("admission_date", "discharge_date", "visit_date", "dispensing_date", "death_date")

SQL_TYPES = {
    "date": "DATE",
    "age": "INTEGER",
    "flag": "BOOLEAN",
    "version": "BOOLEAN",
    "diagnosis": "VARCHAR[]",
    "drg": "VARCHAR[]",
}
"""Any other kind is VARCHAR."""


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
    labels: Mapping[str, str] = field(default_factory=dict)
    """The codes that `raw` replaces by their labels."""
    is_icd10: str | None = None
    """SQL, where the vocabulary tells a diagnosis's system."""
    system: str = "icd9cm"
    """Of diagnoses. A column that has both is two fields, each with its own rows as its relation."""
    counts: dict[str | None, int] = field(default_factory=dict)
    """Rows by raw value."""
    values: dict[str | None, Any] = field(default_factory=dict)
    """What each raw value was read as. An unreadable one is absent."""

    def counting(self) -> str:
        """Return the query for `counts`."""
        raw = self.raw
        if self.is_date and not self.column.values and self.name not in EVENT_DATES:
            # Nothing asks for the day of a sound birth date, and a file has tens of thousands. One stands for them all.
            raw = f"CASE WHEN {raw} BETWEEN '{EARLIEST}' AND '{LATEST}' THEN DATE '{EARLIEST}' ELSE {raw} END"
        counted = f"SELECT {raw} AS raw, count(*) AS n FROM {self.relation} GROUP BY 1"
        return f"SELECT CAST(raw AS VARCHAR), n FROM ({counted}) LIMIT {_MAX_DISTINCT + 1}"

    @cached_property
    def texts(self) -> dict[str | None, str | None]:
        """Tidy each raw value, and apply the layout's replacements to it."""
        tidied = map(tidy, self.counts)
        if self.column.prefix:
            prefix = re.compile(rf"(?i)(?<![\w.]){re.escape(self.column.prefix)}")  # a cell may hold several codes
            tidied = (text and tidy(prefix.sub("", text)) for text in tidied)
        replace = replacing(self.column.values)
        if self.column.widths and self.role.kind == "flag":
            replace = partial(_replace_start, replace, self.column.widths)
        replaced = map(replace, tidied) if self.column.values else tidied
        return dict(zip(self.counts, replaced, strict=True))

    @property
    def stored_as_number(self) -> bool:
        return self.index in self.source.numeric and not self.labels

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

    def special(self) -> list[str | None]:
        """List the unreadable values that are special missing values. Only a date of an outcome has any."""
        return [raw for raw in self.unreadable() if self.name in OUTCOME_DATES and is_special_missing(self.texts[raw])]

    def malformed(self) -> list[str | None]:
        """List the other unreadable values."""
        special = set(self.special())
        return [raw for raw in self.unreadable() if raw not in special]

    def blanks(self) -> list[str | None]:
        return [raw for raw, value in self.values.items() if value is None]

    def filled(self) -> list[str | None]:
        return list(compress(self.texts, self.texts.values()))

    def rows(self, raws: list[str | None]) -> int:
        return sum(map(self.counts.__getitem__, raws))

    def holds(self, raws: list[str | None]) -> str:
        """Return SQL that is true for rows with one of the raw values."""
        is_among = self.db.is_among(f"CAST({self.raw} AS VARCHAR)", [raw for raw in raws if raw is not None])
        return f"CASE WHEN {self.raw} IS NULL THEN {None in raws} ELSE {is_among} END"

    def place(self, raws: list[str | None] | None = None) -> str:
        """Name the file, the column and the first row with one of the raw values."""
        record = self.db.value(f"SELECT min(record) FROM {self.relation} WHERE {self.holds(raws) if raws else 'true'}")
        return self.source.place(self.index, record or 0)

    def lookup(self, values: dict[str | None, Any], dtype: pl.DataType, sql_type: str) -> str:
        """Return SQL for what `values` holds under the raw value."""
        known = {raw: values.get(raw) for raw in self.counts if raw is not None}
        text = f"CAST({self.raw} AS VARCHAR)"
        if self.texts.get(None):  # the layout replaces a blank
            known[""], text = values.get(None), f"coalesce({text}, '')"
        return self.db.lookup(text, known, dtype) if known else f"CAST(NULL AS {sql_type})"


def _replace_start(
    replace: Callable[[str | None], str | None], widths: tuple[int, ...], text: str | None
) -> str | None:
    """Replace a code by what its first characters mean. A code of the wrong length is kept, to be reported later."""
    try:
        return replace(text and cut_code(one_spelling(text), widths))
    except ValueError:
        return text


def count_values(db: Database, fields: list[Field], problems: Problems, side_by_side: bool = True) -> None:
    queries = [one.counting() for one in fields]
    side_by_side = side_by_side and any(one.source.rows > _FEW_ROWS for one in fields)
    for one, rows in zip(fields, db.rows_of_each(queries) if side_by_side else map(db.rows, queries), strict=True):
        one.counts = dict(rows)
        if len(rows) > _MAX_DISTINCT:
            problems.messages.append(
                f"{one.place()}: the column has over {_MAX_DISTINCT:,} different values, which is too many for "
                f"{one.name}. Check that the layout names the right column."
            )


def clean_sql(fields: list[Field], is_icd10: str = "false") -> str:
    """Return SQL for one native column, from its fields in one source."""
    field, kind = fields[0], fields[0].role.kind
    if kind == "diagnosis":
        icd9, icd10 = ([one for one in fields if one.system == system] for system in ("icd9cm", "icd10"))
        if icd9 and icd10:
            return f"CASE WHEN {is_icd10} THEN {_diagnoses_sql(icd10)} ELSE {_diagnoses_sql(icd9)} END"
        return _diagnoses_sql(fields)
    if kind == "version" or not field.role.blank_is_no:
        return field.lookup(field.values, pl.Boolean(), "BOOLEAN")
    if kind == "atc":
        # Several drugs in one cell stay in one value, with spaces between. That spares the largest table a list a row.
        joined = {raw: " ".join(codes.valid) for raw, codes in field.values.items()}
        return field.raw if _already_clean(field) else field.lookup(joined, pl.String(), "VARCHAR")
    if kind == "date":
        return _date_sql(field)
    if kind == "age":
        return field.lookup(field.values, pl.Int32(), "INTEGER")
    if kind == "flag":
        return f"coalesce({field.lookup(field.values, pl.Boolean(), 'BOOLEAN')}, false)"
    same = all(field.values.get(raw) == raw for raw in field.counts)
    text = field.raw if same else field.lookup(field.values, pl.String(), "VARCHAR")
    return f"[{text}]" if kind == "drg" else text


def _diagnoses_sql(fields: list[Field]) -> str:
    """Return SQL for a list whose first item is the principal diagnosis, or else matches nothing."""
    if fields[0].system == "icd9cm" and all(map(_already_clean, fields)):
        return f"[{', '.join(one.raw for one in fields)}]"
    first, *others = (
        one.lookup({raw: codes.valid or None for raw, codes in one.values.items()}, pl.List(pl.String), "VARCHAR[]")
        for one in fields
    )
    lists = ", ".join([f"coalesce({first}, [''])", *others])
    return f"flatten([{lists}])"


def _date_sql(field: Field) -> str:
    plain = not field.unreadable() and set(field.blanks()) <= {None, ""}
    if field.is_date and not field.column.values:
        return field.raw if plain else f"CASE WHEN {field.raw} BETWEEN '{EARLIEST}' AND '{LATEST}' THEN {field.raw} END"
    if plain and all(day is None or day.isoformat() == raw for raw, day in field.values.items()):
        return f"CAST(nullif(CAST({field.raw} AS VARCHAR), '') AS DATE)"
    return field.lookup(field.values, pl.Date(), "DATE")


def _already_clean(field: Field) -> bool:
    """Tell whether the codes need no change. A blank or malformed one can stay, since it equals no valid code."""
    return all(codes.valid in ((raw,), ()) for raw, codes in field.values.items())
