"""Delimited text, as people save it. DuckDB reads the rows, all as text; this only settles how."""

import csv
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import duckdb

from ...common.user_errors import InputError
from ..database import Database, file_literal, literal
from .source import MAX_COLUMNS, MAX_TITLE_ROWS, SPACES, Request, Shape, Source, header_score, read_header
from .text_bytes import CutShort, explaining_bytes, in_one_encoding, rewrite, survey_bytes, text_of

_DELIMITERS = (",", ";", "\t", "|", "~")
_SPARE_CELLS = 4  # room to notice a row with too many cells
_QUOTING = "Put quotes around any cell that contains the separator, and write a quote inside a cell twice."


class _Header(NamedTuple):
    cells: list[str]
    delimiter: str
    line: int
    """The number of lines up to the header's last."""


def open_text(db: Database, path: Path, label: str, request: Request) -> list[Source]:
    with explaining_bytes(label, request.encoding):
        path, survey, warnings = in_one_encoding(db, path, label, request.encoding)
        header = _find_header(path, survey.encoding, request.names)
        wanted = read_header(label, header.cells, request.names)
        if survey.ready and header.line == 1:
            body, lines = path, survey.lines - 1
        else:
            body = db.scratch_file(".csv")
            lines = rewrite(path, survey.encoding, header.line, body)

    quote = "" if request.plain_tabs and header.delimiter == "\t" else '"'
    table = _load(db, body, label, header, wanted, quote)
    shapes = dict(db.rows(f"SELECT shape, count(*) FROM {table} GROUP BY ALL"))
    kept = f"WHERE shape <> {Shape.EMPTY}" if Shape.EMPTY in shapes else ""

    def rows_of(records: Sequence[int]) -> list[int]:
        if sum(shapes.values()) == lines:
            return [header.line + record + 1 for record in records]
        return _lines_of(body, header, records)

    relation = f"(SELECT rowid AS record, * FROM {table} {kept})"
    types, ragged = ["VARCHAR"] * len(header.cells), max(shapes, default=0) > Shape.EMPTY
    source = Source(label, header.cells, relation, types, rows_of, delimiter=header.delimiter, ragged=ragged)
    source.ends_line, source.notes = not survey.unended, warnings
    if survey.unended and ragged:
        record, shape = db.rows(f"SELECT rowid, shape FROM {table} ORDER BY rowid DESC LIMIT 1")[0]
        is_footer = survey.unended.isalpha() or bool({" ", ":"} & set(survey.unended))
        # Some programs leave out blank cells at the end of every row, and then a short last row means nothing.
        if (shape == Shape.SHORT and shapes[shape] == 1) or (shape == Shape.LONE_CELL and not is_footer):
            source.cut_at = record
    return [source]


def _find_header(path: Path, encoding: str, names: Sequence[str]) -> _Header:
    """Find the delimiter and the early row under which most of the wanted names appear."""
    with text_of(path, encoding) as file:
        lines = list(islice(file, MAX_TITLE_ROWS + 1))
    best, best_score = _Header([], ",", 1), (0, 0)
    for delimiter in _DELIMITERS:
        for number in range(len(lines)):
            reader = csv.reader(lines[number:], delimiter=delimiter, skipinitialspace=delimiter != "\t")
            try:
                cells = next(reader)
            except csv.Error:
                continue
            if len(cells) > MAX_COLUMNS:
                return _Header(cells, delimiter, number + 1)
            if (score := header_score(cells, names)) > best_score:
                best, best_score = _Header(cells, delimiter, number + reader.line_num), score
                if score[0] == len(cells) > 1:  # every cell is a wanted name
                    return best
    return best


def _load(db: Database, body: Path, label: str, header: _Header, wanted: list[int], quote: str) -> str:
    width, table = len(header.cells), db.name("file")
    cells = [f"c{index}" for index in range(width + _SPARE_CELLS)]
    last = max(index for index, cell in enumerate(header.cells) if cell.strip())

    def blank(some: list[str]) -> str:
        return f"trim(concat({', '.join(some)}), '{SPACES}') = ''"

    # An absent cell is NULL and an empty one is ''. The first test settles nearly every row cheaply.
    shape = f"""CASE
        WHEN c{width} IS NULL AND c{last} IS NOT NULL AND c{min(1, last)} BETWEEN '0' AND 'z' THEN {Shape.WHOLE}
        WHEN {blank(cells)} THEN {Shape.EMPTY}
        WHEN NOT {blank(cells[width:])} THEN {Shape.LONG}
        WHEN {last >= 2} AND c1 IS NULL THEN {Shape.LONE_CELL}
        WHEN c{last} IS NULL THEN {Shape.SHORT}
        ELSE {Shape.WHOLE} END"""
    columns = ", ".join(f"'{cell}': 'VARCHAR'" for cell in cells)
    with body.open("rb") as file:
        compression = "gzip" if file.read(2) == b"\x1f\x8b" else "none"
    options = f"""auto_detect = false, header = false, skip = 1, delim = {literal(header.delimiter)},
        quote = '{quote}', escape = '{quote}', null_padding = true, nullstr = '\x01', hive_partitioning = false,
        compression = '{compression}', columns = {{{columns}}}"""
    selected = ", ".join([f"CAST({shape} AS TINYINT) AS shape", *(cells[index] for index in wanted)])

    def load(more_options: str) -> bool:
        try:
            rows = f"read_csv({file_literal(body)}, {options}, {more_options})"
            db.run(f"CREATE TABLE {table} AS SELECT {selected} FROM {rows}")
        except (duckdb.OutOfMemoryException, duckdb.IOException):
            raise
        except duckdb.Error:  # its message quotes the row
            return False
        return True

    if load("parallel = true"):
        return table
    # The parallel reader cannot pad short rows in a file with line breaks inside quotes.
    _check_quotes(body, label, header)
    if load("parallel = false"):
        return table
    listed = load(f"parallel = false, rejects_table = '{table}_errors', rejects_scan = '{table}_scan'")
    errors = db.rows(f"SELECT line, error_type FROM {table}_errors ORDER BY line LIMIT 1") if listed else []
    line, kind = errors[0] if errors else (None, None)
    where = f", near row {line + header.line - 1}" if line else ""
    problem = "a row has many more cells than the header" if kind == "TOO MANY COLUMNS" else "a quote is out of place"
    raise InputError(f"{label}{where}: {problem}. {_QUOTING}")


def _check_quotes(body: Path, label: str, header: _Header) -> None:
    """Refuse a quote that never closes. DuckDB's serial reader would take the rest of the file as one cell."""
    with text_of(body, "utf-8", newline="") as file:
        file.readline()
        reader, start = csv.reader(file, delimiter=header.delimiter, strict=True), 1
        try:
            for _ in reader:
                start = reader.line_num + 1
        except csv.Error:
            if reader.line_num == start and not file.read(1) and survey_bytes(body, body.name, "utf-8").unended:
                place = f"{label}, row {header.line + start}"
                raise CutShort(f"{place}: the file ends inside quotes, so it is cut short. Ask for it again.") from None
            raise InputError(f"{label}, row {header.line + start}: a quote is out of place. {_QUOTING}") from None


def _lines_of(body: Path, header: _Header, records: Sequence[int]) -> list[int]:
    """Count lines the slow way, for a file with empty lines or line breaks in cells."""
    wanted, found, record = set(records), {}, 0
    with text_of(body, "utf-8", newline="") as file:
        file.readline()
        reader, start = csv.reader(file, delimiter=header.delimiter), 1
        for cells in reader:
            if cells and record in wanted:
                found[record] = header.line + start
                if len(found) == len(wanted):
                    break
            record, start = record + bool(cells), reader.line_num + 1
    return [found.get(record, header.line + record + 1) for record in records]
