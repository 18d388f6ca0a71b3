"""A ready table's cells as tidy text, after the study's replacements, with the place of each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import polars as pl

from ...common.column_kinds import Kind
from ...common.spellings import fitted_level
from ...common.suggestions import plain
from ...common.user_errors import InputError
from ..cells import Cell, day_cell, refuse_rounded, text_cell
from ..database import Database
from ..formats.source import Shape, Source, trimmed
from ..problems import Problems
from ..settings import TableSettings
from ..values.labels import LABEL_READERS, LabelReader
from ..values.scalars import key, replacing

_LABEL_READERS = {"number": "number", "event": "outcome", "date": "date"}


@dataclass(frozen=True)
class TableText:
    frame: pl.DataFrame
    """The wanted columns, under the names that they were asked for by."""
    origins: pl.DataFrame
    """Each row's `source`, and its `record` there."""
    sources: list[Source]
    labels: dict[str, list[Mapping[str, str]]]
    """By column and source, the codes that were read as their labels."""
    replaced: dict[str, pl.Series]
    """By column, the rows whose text is the study's and not the file's."""

    def place(self, name: str, rows: pl.Series) -> str:
        """Name the file, column and row of the first of some rows."""
        number, record = self.origins.row(rows.arg_true()[0])
        return self.sources[number].place(self.sources[number].find(name)[0], record)

    def only(self, names: Sequence[str], kept: pl.Series | None) -> Self:
        """Keep only some columns and, if `kept` marks them, only some rows. Each row keeps its place in its file."""
        frame = self.frame[list(names)]
        if kept is None:
            return replace(self, frame=frame)
        replaced = {name: rows.filter(kept) for name, rows in self.replaced.items()}
        return replace(self, frame=frame.filter(kept), origins=self.origins.filter(kept), replaced=replaced)


def replacements(settings: TableSettings, name: str) -> dict[str, str]:
    def lines(by_column: Mapping[str, object]) -> list:
        return [line for column, line in by_column.items() if plain(column) == plain(name)]

    values = {old: new for line in lines(settings.values) for old, new in line.items()}
    return values | {value: "" for line in lines(settings.missing) for value in line}


def read_text(db: Database, sources: list[Source], settings: TableSettings, kinds: dict[str, Kind]) -> TableText:
    problems, parts, labels = Problems(), [], {name: [] for name in kinds}
    for number, source in enumerate(sources):
        with problems.noted():
            cells = {name: _cell(db, source, name, kind, settings) for name, kind in kinds.items()}
            parts.append(_rows(db, source, cells, kinds).with_columns(source=number))
            for name, cell in cells.items():
                labels[name].append(cell.labels)
    problems.raise_any()
    rows, columns, replaced = pl.concat(parts), [], {}
    for position, name in enumerate(kinds):
        column = written = rows[f"v{position}"].alias(name)
        if values := replacements(settings, name):
            distinct = written.unique()
            column = written.replace_strict(
                distinct, list(map(replacing(values), distinct)), default=None, return_dtype=pl.String
            )
            replaced[name] = column.ne_missing(written)
        columns.append(column)
    return TableText(pl.DataFrame(columns), rows.select("source", "record"), sources, labels, replaced)


def _rows(db: Database, source: Source, cells: dict[str, Cell], kinds: dict[str, Kind]) -> pl.DataFrame:
    if (broken := db.value(f"SELECT min(record) FROM {source.relation} WHERE shape = {Shape.LONG}")) is not None:
        raise InputError(
            f"{source.place(None, broken)}: the row has more cells than the header. Put quotes around any cell that "
            "contains the separator."
        )
    selected = []
    for position, (name, cell) in enumerate(cells.items()):
        written = f"CAST({cell.sql} AS VARCHAR)"
        text = trimmed(written, keeping=() if isinstance(kinds[name], str) else kinds[name])
        # The apostrophe is how this product's own CSV files keep a formula as text.
        tidied = f"nfc_normalize(regexp_replace({text}, '^''([=+@-])', '\\1'))"
        selected.append(f"CASE WHEN {_is_tidy(written)} THEN {written} ELSE {tidied} END AS v{position}")
    frame = db.frame(
        f"SELECT CAST(record AS BIGINT) AS record, {', '.join(selected)} FROM {source.relation} ORDER BY 1"
    )
    return frame.with_columns(pl.exclude("record").cast(pl.String))


def _is_tidy(text: str) -> str:
    """Return SQL for a cheap test that passes most numbers, and no cell that tidying would change."""
    return f"({text} IN ('0', '1') OR regexp_full_match({text}, '-?[0-9][0-9.,]*'))"


def _cell(db: Database, source: Source, name: str, kind: Kind, settings: TableSettings) -> Cell:
    index, named = source.find(name)[0], replacements(settings, name)
    if kind not in ("any", "number"):  # the last digits of a large quantity do not matter
        refuse_rounded(db, source, index)
    if kind == "event" and (settings.competing is not None or settings.outcome == "readmission"):
        kind = "number"  # a label such as "Dead" would be read as the event
    text = text_cell(db, source, index, _label_reader(db, source, index, kind, named), named)
    return day_cell(db, source, index, text, settings.timezone) if kind == "date" else text


def _label_reader(db: Database, source: Source, index: int, kind: Kind, named: dict[str, str]) -> LabelReader:
    """Choose how to read labels. A regressor holds codes if most values have a label, unless they are 0 and 1."""
    if not isinstance(kind, str):
        by_label = any(fitted_level(label, kind) for label in source.labels.get(index, {}).values())
        return LABEL_READERS["name"] if by_label else LabelReader(lambda _: None)
    if kind == "any" and index in source.labels:
        found = db.rows(f"SELECT DISTINCT {source.text(index)} FROM {source.relation} LIMIT 100000")
        codes = {code for (code,) in found if code and key(code) not in map(key, named)}
        kind = (
            "code" if len(codes & set(source.labels[index])) * 2 > len(codes) and not codes <= {"0", "1"} else "number"
        )
    return LABEL_READERS[_LABEL_READERS.get(kind, "name")]
