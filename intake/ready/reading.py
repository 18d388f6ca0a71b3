"""A ready patient table. Its files are found, opened and read by the same code as an extract's."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from ...common.column_kinds import Kind
from ...common.rule_count import RuleCount
from ...common.suggestions import plain
from ...common.user_errors import InputError
from ..database import Database
from ..delivery.tables import Delivery, Wanted, rows_by_file
from ..formats.source import Request, Source, cut_files, line_ends
from ..problems import Problems
from ..settings import TableSettings
from .chosen_rows import ChosenRows, choose_rows
from .columns import ColumnReader
from .spare_columns import SpareColumns
from .text import TableText, read_text
from .times import days_between, heap_warnings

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
    chosen: ChosenRows | None
    """Which of the input's rows the frame has. It is None if the settings have no `where`."""
    made_from: dict[str, str]
    """For a column that was worked out, the input's column that messages name in its place."""

    def place(self, name: str, row: int) -> str:
        """Name the file, column and row of a cell of the frame, whose rows count from 0."""
        name = self.made_from.get(name, name)
        for source, lines in self.places:
            if row < len(lines):
                return f"{source.label}, column '{source.header[source.find(name)[0]].strip()}', row {lines[row]}"
            row -= len(lines)
        raise IndexError(row)


def wanted_table(settings: TableSettings, kinds: dict[str, Kind], spare: Sequence[str] = ()) -> dict[str, Wanted]:
    names = list(_with_filters(_stored(kinds, settings), settings))
    return {TABLE: Wanted([settings.db_table or ""], names, False, "Correct db_table.", spare_columns=spare)}


def read_table(
    db: Database,
    settings: TableSettings,
    delivery: Delivery,
    kinds: dict[str, Kind],
    optional: Sequence[str] = (),
    spare: Sequence[str] = (),
) -> PatientTable:
    """Read the columns in `kinds`, of which the `optional` ones may be absent, from the rows that `where` keeps.

    A `spare` column that is not in `kinds` is added as text, if the table has it and it can be read.
    """
    kinds, problems = _stored(kinds, settings), Problems()
    names = list(_with_filters(kinds, settings))
    request = Request(
        names,
        settings.stated_encoding,
        settings.positions,
        keep_special_missing=[name for name, kind in kinds.items() if kind == "event"],
        may_hold_names=[name for name in names if name != "patient_id"],
    )
    sources = list(delivery.open(db, TABLE, request, problems))
    kinds = {
        name: _as_declared(name, kind, settings)
        for name, kind in kinds.items()
        if name not in optional or all(source.find(name) for source in sources)
    }
    declared = [*settings.where, *settings.values, *settings.missing, *settings.codes, *settings.quantities]
    for source in sources:
        for name in [*kinds, *declared]:
            with problems.noted():
                source.require(name, "Check the name.")
    problems.raise_any()

    whole = read_text(db, sources, settings, _with_filters(kinds, settings))
    if whole.frame.is_empty():
        raise InputError(f"{settings.name} has a header and no rows. Export it again.")
    chosen = _chosen_rows(whole, settings)
    text = whole.only(list(kinds), chosen.kept if chosen else None)
    frame, notes = _read_columns(text, kinds, settings)
    spare_names = [name for name in spare if name not in kinds]
    columns, unread = SpareColumns(db, settings, delivery, TABLE, request, whole).read(spare_names)
    frame = frame.with_columns(column.filter(chosen.kept) if chosen else column for column in columns)

    # Rows are numbered now, while the copies that some readers count them in are still there.
    places = [(one, one.rows_of(text.origins.filter(source=n)["record"].to_list())) for n, one in enumerate(sources)]
    notes = [*delivery.notes, *(note for source in sources for note in source.notes), *notes, *unread]
    return PatientTable(
        frame=frame,
        places=places,
        notes=list(dict.fromkeys(notes)),
        counts=tuple(cut_files(TABLE, sources)),
        rows_by_file=rows_by_file(sources),
        line_ends=line_ends(sources),
        chosen=chosen,
        made_from={settings.time: settings.ended} if settings.ended else {},
    )


def _stored(kinds: dict[str, Kind], settings: TableSettings) -> dict[str, Kind]:
    """Return the columns that the table must have for these. With `ended`, that column takes the place of the time."""
    if settings.ended is None:
        return kinds
    stored = {name: kind for name, kind in kinds.items() if name != settings.time}
    if settings.ended in stored:
        raise InputError(
            f"Column '{settings.ended}' is used for 'ended', so it cannot have another use. Check the names."
        )
    if settings.time in (settings.admitted, settings.event, settings.group):
        raise InputError(
            f"The setting 'ended' makes a new column '{settings.time}'. Rename the table's own column of that name."
        )
    return stored | {settings.ended: "date"}


def _with_filters(kinds: dict[str, Kind], settings: TableSettings) -> dict[str, Kind]:
    """Add the columns that only `where` uses. They stay text, in which a listed value such as NA is not a blank."""
    return kinds | {name: values for name, values in settings.where.items() if name not in kinds}


def _chosen_rows(text: TableText, settings: TableSettings) -> ChosenRows | None:
    for name in settings.where:
        ColumnReader(text, settings).read(name, "id")  # a formula error does not say whether its row should be kept
    return choose_rows(text, settings.where, settings.name) if settings.where else None


def _read_columns(text: TableText, kinds: dict[str, Kind], settings: TableSettings) -> tuple[pl.DataFrame, list[str]]:
    """Return the typed columns, with the time if it comes from two dates, and the warnings of reading them."""
    reader, problems, columns = ColumnReader(text, settings), Problems(), []
    for name, kind in kinds.items():
        with problems.noted():
            columns.append(reader.read(name, kind))
    problems.raise_any()
    frame = pl.DataFrame(columns)
    if settings.ended:
        frame = frame.with_columns(days_between(frame, text, settings))
        reader.notes += heap_warnings(frame, settings)
        if frame[settings.time].has_nulls():
            reader.notes.append(
                f"Some rows have no date in '{settings.admitted}' or '{settings.ended}', so their '{settings.time}' is "
                "missing"
            )
    return frame, reader.notes


def _as_declared(name: str, kind: Kind, settings: TableSettings) -> Kind:
    if kind in ("any", "level") and plain(name) in map(plain, settings.codes):
        return "code"
    return "number" if kind == "any" and plain(name) in map(plain, settings.quantities) else kind
