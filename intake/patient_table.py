"""A ready patient table. Its files are found, opened and read by the same code as an extract's."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from ..common.column_kinds import Kind
from ..common.rule_count import RuleCount
from ..common.suggestions import plain
from ..common.user_errors import InputError
from .database import Database
from .delivery.tables import Delivery, Wanted, rows_by_file
from .formats.source import Request, Source, cut_files, line_ends
from .problems import Problems
from .settings import TableSettings
from .table_columns import ColumnReader
from .table_text import read_text

TABLE = "table"
"""Its name in a delivery."""


@dataclass(frozen=True)
class PatientTable:
    frame: pl.DataFrame
    """The wanted columns, under the names that they were asked for by."""
    places: list[tuple[Source, list[int]]]
    """Each source, and the row there of each of its patients."""
    notes: list[str]
    counts: tuple[RuleCount, ...]
    rows_by_file: dict[str, int]
    line_ends: dict[str, bool]

    def place(self, name: str, row: int) -> str:
        """Name the file, column and row of a cell of the frame, whose rows count from 0."""
        for source, lines in self.places:
            if row < len(lines):
                return f"{source.label}, column '{source.header[source.find(name)[0]].strip()}', row {lines[row]}"
            row -= len(lines)
        raise IndexError(row)


def wanted_table(settings: TableSettings, names: Sequence[str]) -> dict[str, Wanted]:
    return {TABLE: Wanted([settings.db_table or ""], names, False, "Correct db_table.")}


def read_table(
    db: Database, settings: TableSettings, delivery: Delivery, kinds: dict[str, Kind], optional: Sequence[str] = ()
) -> PatientTable:
    problems = Problems()
    sources = list(delivery.open(db, TABLE, Request(list(kinds), settings.encoding, settings.positions), problems))
    kinds = {
        name: _as_declared(name, kind, settings)
        for name, kind in kinds.items()
        if name not in optional or all(source.find(name) for source in sources)
    }
    declared = [*settings.values, *settings.missing, *settings.codes, *settings.quantities]
    for source in sources:
        for name in [*kinds, *declared]:
            with problems.noted():
                source.require(name, "Check the name.")
    problems.raise_any()

    text = read_text(db, sources, settings, kinds)
    if text.frame.is_empty():
        raise InputError(f"{settings.name} has a header and no rows. Export it again.")
    reader, columns = ColumnReader(text, settings), []
    for name, kind in kinds.items():
        with problems.noted():
            columns.append(reader.read(name, kind))
    problems.raise_any()
    # Rows are numbered now, while the copies that some readers count them in are still there.
    places = [(one, one.rows_of(text.origins.filter(source=n)["record"].to_list())) for n, one in enumerate(sources)]
    notes = list(dict.fromkeys([*(note for source in sources for note in source.notes), *reader.notes]))
    counts = tuple(cut_files(TABLE, sources))
    return PatientTable(pl.DataFrame(columns), places, notes, counts, rows_by_file(sources), line_ends(sources))


def _as_declared(name: str, kind: Kind, settings: TableSettings) -> Kind:
    if kind in ("any", "level") and plain(name) in map(plain, settings.codes):
        return "code"
    return "number" if kind == "any" and plain(name) in map(plain, settings.quantities) else kind
