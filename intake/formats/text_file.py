"""Delimited text, as people save it. DuckDB reads the rows, all as text; this only settles how."""

import codecs
import csv
import gzip
import io
import zlib
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple, cast

import duckdb

from ...common.user_errors import InputError
from ..database import Database, file_literal, literal
from .source import MAX_COLUMNS, MAX_TITLE_ROWS, SPACES, Shape, Source, check_header, header_score, wanted_columns

_DELIMITERS = (",", ";", "\t", "|", "~")
_MAX_LINE_BYTES = 1_000_000
_SPARE_CELLS = 4  # room to notice a row with too many cells
_QUOTING = "Put quotes around cells that hold the delimiter, and double any quote in them."
_CHUNK = _MAX_LINE_BYTES
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


class _Survey(NamedTuple):
    encoding: str
    lines: int
    ready: bool
    """UTF-8 with one kind of line end, so DuckDB can read the file where it lies."""


class _Header(NamedTuple):
    cells: list[str]
    delimiter: str
    line: int
    """The number of lines up to the header's last."""


def open_text(db: Database, path: Path, label: str, names: Sequence[str], legacy: str) -> Source:
    try:
        survey = _survey(path, label, legacy)
        header = _find_header(path, survey.encoding, names)
        check_header(label, header.cells, names)
        if survey.ready and header.line == 1:
            body, lines = path, survey.lines - 1
        else:
            body = db.scratch / f"{db.name('text')}.csv"
            lines = _rewrite(path, survey.encoding, header.line, body)
    except UnicodeError:
        raise InputError(
            f"{label} is not text in UTF-8, UTF-16 or {legacy}. Save it as UTF-8, or set encoding."
        ) from None
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{label} is a damaged or incomplete gzip file. Copy it again.") from None

    table = _load(db, body, label, header, wanted_columns(names, header.cells))
    shapes = dict(db.rows(f"SELECT shape, count(*) FROM {table} GROUP BY ALL"))
    kept = f"WHERE shape <> {Shape.EMPTY}" if Shape.EMPTY in shapes else ""

    def rows_of(records: Sequence[int]) -> list[int]:
        if sum(shapes.values()) == lines:
            return [header.line + record + 1 for record in records]
        return _lines_of(body, header, records)

    relation = f"(SELECT rowid AS record, * FROM {table} {kept})"
    types, ragged = ["VARCHAR"] * len(header.cells), max(shapes, default=0) > Shape.EMPTY
    return Source(label, header.cells, relation, types, rows_of, delimiter=header.delimiter, ragged=ragged)


def _open(path: Path) -> io.BufferedIOBase:
    with path.open("rb") as file:
        compressed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if compressed else path.open("rb")


def _open_text(path: Path, encoding: str, newline: str | None = None) -> io.TextIOWrapper:
    return io.TextIOWrapper(cast(BinaryIO, _open(path)), encoding, newline=newline)


def _chunks(path: Path) -> Iterator[bytes]:
    with _open(path) as file:
        while chunk := file.read(_CHUNK):
            # A line end is never split.
            yield chunk + file.read(1) if chunk.endswith(b"\r") else chunk


def _survey(path: Path, label: str, legacy: str) -> _Survey:
    """One pass over the bytes, since the first accent or odd line end may come late."""
    with _open(path) as file:
        head = file.read(4096)
    if not head.strip():
        raise InputError(f"{label} is empty. Export it again, with a header row.")
    if head.startswith((b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0")):
        raise InputError(
            f"{label} is a workbook, Parquet or zip file, not text. Give it its right ending, or save it as CSV."
        )
    encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), "utf-8")
    if encoding == "utf-8" and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"

    narrow, decoder = encoding.startswith("utf-8"), codecs.getincrementaldecoder("utf-8")()
    feeds = returns = pairs = run = 0
    chunk = b""
    for chunk in _chunks(path):
        if encoding == "utf-8" and not (chunk.isascii() and not decoder.getstate()[0]):
            try:
                decoder.decode(chunk)
            except UnicodeDecodeError:
                encoding = legacy
        if narrow and b"\0" in chunk:
            raise InputError(f"{label} holds NUL bytes, so it is damaged or not text. Export it again.")
        ends = [position for end in (b"\n", b"\r") if (position := chunk.find(end)) >= 0]
        if run + min(ends, default=len(chunk)) > _MAX_LINE_BYTES:
            raise InputError(
                f"{label}, row {max(feeds, returns) + 1}: the line is over {_MAX_LINE_BYTES:,} bytes. Check the export."
            )
        run = len(chunk) - 1 - max(chunk.rfind(b"\n"), chunk.rfind(b"\r")) if ends else run + len(chunk)
        feeds += chunk.count(b"\n")
        if b"\r" in chunk:
            returns, pairs = returns + chunk.count(b"\r"), pairs + chunk.count(b"\r\n")
    if encoding == "utf-8" and decoder.getstate()[0]:
        encoding = legacy
    uniform = returns == pairs and pairs in (0, feeds) and not chunk.endswith(b"\x1a")
    return _Survey(encoding, feeds + (run > 0), encoding.startswith("utf-8") and uniform)


def _find_header(path: Path, encoding: str, names: Sequence[str]) -> _Header:
    """The delimiter and early row under which most of the wanted names appear."""
    with _open_text(path, encoding) as file:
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
    return best


def _rewrite(path: Path, encoding: str, skipped: int, target: Path) -> int:
    """Copy the rows to UTF-8 with plain line ends, under one line that stands for the header. Returns their number."""
    lines, text = 0, "\n"
    with _open_text(path, encoding) as file, target.open("w", encoding="utf-8", newline="") as copy:
        for _ in range(skipped):
            file.readline()
        copy.write("header\n")
        while part := file.read(_CHUNK).replace("\x1a", ""):  # the end-of-file mark of old Windows tools
            copy.write(text := part)
            lines += part.count("\n")
    return lines + (not text.endswith("\n"))


def _load(db: Database, body: Path, label: str, header: _Header, wanted: list[int]) -> str:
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
        quote = '"', escape = '"', null_padding = true, nullstr = '\x01', hive_partitioning = false,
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
    listed = load(f"parallel = false, rejects_table = '{table}_faults', rejects_scan = '{table}_scan'")
    faults = db.rows(f"SELECT line, error_type FROM {table}_faults ORDER BY line LIMIT 1") if listed else []
    line, kind = faults[0] if faults else (None, None)
    where = f", near row {line + header.line - 1}" if line else ""
    fault = "a row has many more cells than the header" if kind == "TOO MANY COLUMNS" else "a quote is out of place"
    raise InputError(f"{label}{where}: {fault}. {_QUOTING}")


def _check_quotes(body: Path, label: str, header: _Header) -> None:
    """DuckDB's serial reader takes a quote that never closes as one cell to the end of the file, and says nothing."""
    with _open_text(body, "utf-8", newline="") as file:
        file.readline()
        reader, start = csv.reader(file, delimiter=header.delimiter, strict=True), 1
        try:
            for _ in reader:
                start = reader.line_num + 1
        except csv.Error:
            raise InputError(f"{label}, row {header.line + start}: a quote is out of place. {_QUOTING}") from None


def _lines_of(body: Path, header: _Header, records: Sequence[int]) -> list[int]:
    """Count lines the slow way, for a file with empty lines or line breaks in cells."""
    wanted, found, record = set(records), {}, 0
    with _open_text(body, "utf-8", newline="") as file:
        file.readline()
        reader, start = csv.reader(file, delimiter=header.delimiter), 1
        for cells in reader:
            if cells and record in wanted:
                found[record] = header.line + start
                if len(found) == len(wanted):
                    break
            record, start = record + bool(cells), reader.line_num + 1
    return [found.get(record, header.line + record + 1) for record in records]
