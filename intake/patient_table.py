"""A ready patient table, read with the same tolerance as an extract."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import polars as pl

from ..common.user_errors import InputError
from .database import Database
from .formats.files import files_in, open_file, rows_by_file
from .formats.source import Shape, Source, trimmed
from .input_settings import TableSettings
from .problems import Problems
from .values.dates import Ambiguous, orders_shown, read_date
from .values.scalars import read_flag

Kind = Literal["number", "event", "label", "level", "date", "any"]
"""A `label` stays text. A `level` is a number if all its values are plain ones. `any` is a number if most are.

A `date` is a date, or a number if all its values are numbers and not all are dates.
"""

_EXPONENT = r"([eE][+-]?\d+)?"
_NUMBER = {
    ".": rf"^[+-]?(\d+\.?\d*|\.\d+|[1-9]\d{{0,2}}([, ']\d{{3}})+(\.\d*)?){_EXPONENT}$",
    ",": rf"^[+-]?(\d+,?\d*|,\d+|[1-9]\d{{0,2}}([. ']\d{{3}})+(,\d*)?){_EXPONENT}$",
}


@dataclass(frozen=True)
class PatientTable:
    frame: pl.DataFrame
    """The wanted columns, under the names that they were asked for by."""
    origins: pl.DataFrame
    """Each row's `source`, and its `row` there."""
    sources: list[Source]

    @property
    def rows_by_file(self) -> dict[str, int]:
        return rows_by_file(self.sources)

    def place(self, name: str, row: int) -> str:
        """The file, column and row of a cell of the frame, whose rows count from 0."""
        number, line = self.origins.row(row)
        source = self.sources[number]
        return f"{source.label}, column '{source.header[source.find(name)[0]].strip()}', row {line}"


def read_table(
    db: Database, settings: TableSettings, kinds: dict[str, Kind], optional: Sequence[str] = ()
) -> PatientTable:
    problems, sources = Problems(), []
    for path in files_in(settings.path):
        with problems.noted():
            sources += open_file(db, path, settings.path, list(kinds), settings.encoding)
    kinds = {name: kind for name, kind in kinds.items() if name not in optional or all(s.find(name) for s in sources)}
    for source in sources:
        for name in kinds:
            with problems.noted():
                source.require(name, "Check the name.")
    problems.raise_any()

    parts = [_text(db, source, list(kinds)) for source in sources]
    origins = pl.concat(
        [
            pl.DataFrame({"source": [n] * len(rows), "row": rows}, {"source": pl.Int64, "row": pl.Int64})
            for n, (_, rows) in enumerate(parts)
        ]
    )
    table = PatientTable(pl.concat([text for text, _ in parts]), origins, sources)
    if table.frame.is_empty():
        raise InputError(f"{settings.path.name} has a header and no rows. Export it again.")
    columns = []
    for name, kind in kinds.items():
        with problems.noted():
            columns.append(_typed(table, name, kind, settings.decimal))
    problems.raise_any()
    return PatientTable(pl.DataFrame(columns), origins, sources)


def _text(db: Database, source: Source, names: list[str]) -> tuple[pl.DataFrame, list[int]]:
    if (broken := db.value(f"SELECT min(record) FROM {source.relation} WHERE shape = {Shape.LONG}")) is not None:
        raise InputError(
            f"{source.place(None, broken)}: the row has more cells than the header. Quote any cell that "
            "holds the delimiter."
        )
    # The apostrophe is how this product's own CSV files keep a formula as text.
    cells = [f"regexp_replace({trimmed(source.text(source.find(name)[0]))}, '^''([=+@-])', '\\1')" for name in names]
    selected = ", ".join(f"nfc_normalize({cell}) AS v{i}" for i, cell in enumerate(cells))
    frame = db.frame(f"SELECT record, {selected} FROM {source.relation} ORDER BY record")
    return frame.select(pl.col(f"v{i}").cast(pl.String).alias(name) for i, name in enumerate(names)), source.rows_of(
        frame["record"].to_list()
    )


def _typed(table: PatientTable, name: str, kind: Kind, decimal: str | None) -> pl.Series:
    text = table.frame[name]
    if kind == "label":
        return text
    if kind == "date" and (dates := _dates(table, text)) is not None:
        return dates
    if kind == "event" or text.str.to_lowercase().drop_nulls().is_in(["true", "false", "vero", "falso"]).all():
        return _flags(table, text)
    numeric = _reads_as(text, ".") | _reads_as(text, ",")
    if kind == "level" and (not numeric.all() or text.str.contains(r"^0\d").any()):
        return _levels(table, text)
    if kind == "any" and numeric.sum() <= text.count() / 2:
        return _levels(table, text)
    if not numeric.all():
        raise InputError(f"{table.place(name, (~numeric).arg_true()[0])}: not a number. Correct it, or leave it blank.")
    numbers = [_numbers(table, text, number, decimal) for number in range(len(table.sources))]
    return pl.concat(numbers)


def _dates(table: PatientTable, text: pl.Series) -> pl.Series | None:
    """None for a column of other numbers, such as days from the study's start."""
    distinct, read = text.drop_nulls().unique(maintain_order=True), {}
    if len(orders := orders_shown(distinct)) > 1:
        row = text.is_in([value for value in distinct if orders_shown([value]) == {"mdy"}]).arg_true()[0]
        raise InputError(
            f"{table.place(text.name, row)}: the month comes first here, and the day in other rows. Write dates as "
            "2020-12-31."
        )
    for value in distinct:
        try:
            read[value] = read_date(value, min(orders, default=None))
        except (Ambiguous, ValueError) as error:
            ambiguous = isinstance(error, Ambiguous)
            if not ambiguous and (_reads_as(text, ".") | _reads_as(text, ",")).all():
                return None
            fault = "the date can be read in more than one way" if ambiguous else "not a date"
            place = table.place(text.name, (text == value).arg_true()[0])
            raise InputError(f"{place}: {fault}. Write dates as 2020-12-31.") from None
    return text.replace_strict(read, default=None, return_dtype=pl.Date)


def _levels(table: PatientTable, text: pl.Series) -> pl.Series:
    spellings = text.drop_nulls().unique(maintain_order=True)
    if (twins := spellings.filter(spellings.str.to_lowercase().is_duplicated())).len():
        place = table.place(text.name, (text == twins[-1]).arg_true()[0])
        raise InputError(f"{place}: two levels differ only in case, so they would be fitted apart. Spell each one way.")
    return text


def _flags(table: PatientTable, text: pl.Series) -> pl.Series:
    read = {}
    for value in text.drop_nulls().unique(maintain_order=True):
        try:
            read[value] = int(bool(read_flag(value)))
        except ValueError:
            raise InputError(
                f"{table.place(text.name, (text == value).arg_true()[0])}: an event must be 1, true or yes for a "
                "death, and 0, false or no for a censored time. Recode the column; in R's 1/2 coding, 2 is a death."
            ) from None
    return text.replace_strict(read, default=None, return_dtype=pl.Int64)


def _reads_as(text: pl.Series, mark: str) -> pl.Series:
    return text.str.replace_all("[\u00a0\u202f]", " ").str.replace("−", "-").str.contains(_NUMBER[mark])


def _marks_shown(text: pl.Series) -> set[str]:
    """The decimal marks that some value proves."""
    point, comma = _reads_as(text, "."), _reads_as(text, ",")
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


def _numbers(table: PatientTable, column: pl.Series, number: int, stated: str | None) -> pl.Series:
    """One file's part of a column. Its decimal mark comes from the column, else from the file's other columns."""
    source, own = table.sources[number], table.origins["source"] == number
    text, rows = column.filter(own), own.arg_true()
    marked = text.str.contains("[.,]")
    if source.find(column.name)[0] in source.numeric or not marked.any():
        marks = {"."}
    elif stated:
        marks = {stated}
    else:
        marks = _marks_shown(text) or {mark for other in table.frame.filter(own) for mark in _marks_shown(other)}
        if not marks and source.delimiter != ";" and not text.str.contains(",").any():
            marks = {"."}
    if len(marks) != 1:
        raise InputError(
            f"{table.place(column.name, rows[marked.arg_true()[0]])}: it is not clear whether the decimal mark is "
            "a point or a comma. Give --decimal, or under [table] set decimal."
        )
    mark = marks.pop()
    if (wrong := ~_reads_as(text, mark)).any():
        raise InputError(
            f"{table.place(column.name, rows[wrong.arg_true()[0]])}: not a number with decimal mark "
            f"'{mark}'. Correct it."
        )
    return text.str.replace("−", "-").str.replace_all(rf"[^\deE+\-{mark}]", "").str.replace(",", ".").cast(pl.Float64)
