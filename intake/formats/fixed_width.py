"""Text in which each column has its place in the line. It has no header: the layout gives the names."""

from collections import Counter
from pathlib import Path

from ...common.user_errors import InputError
from ..database import Database, file_literal
from .source import SPACES, Request, Shape, Source, counting_from, wanted_columns
from .text_bytes import CutShort, explaining_bytes, in_one_encoding, rewrite, text_of


def open_fixed_width(db: Database, path: Path, label: str, request: Request) -> list[Source]:
    header, spans = list(request.positions), list(request.positions.values())
    wanted = wanted_columns(request.names, header)
    width = max((spans[index][1] for index in wanted), default=0)
    with explaining_bytes(label, request.encoding):
        path, survey, warnings = in_one_encoding(db, path, label, request.encoding)
        _check_lines(path, label, survey.encoding, width, max(last for _, last in spans))
        rewrite(path, survey.encoding, 0, body := db.scratch_file(".txt"))
    cells = [f"trim(substr(line, {spans[i][0]}, {spans[i][1] - spans[i][0] + 1})) AS c{i}" for i in wanted]
    shape = f"""CASE WHEN coalesce(trim(line, '{SPACES}'), '') = '' THEN {Shape.EMPTY}
        WHEN length(line) < {width} THEN {Shape.SHORT} ELSE {Shape.WHOLE} END"""
    lines = f"""read_csv({file_literal(body)}, auto_detect = false, header = true, delim = '\x01', quote = '',
        hive_partitioning = false, columns = {{'line': 'VARCHAR'}})"""
    selected = ", ".join([f"CAST({shape} AS TINYINT) AS shape", *cells])
    db.run(f"CREATE TABLE {(table := db.name('file'))} AS SELECT {selected} FROM {lines}")
    body.unlink()
    relation = f"(SELECT rowid AS record, * FROM {table} WHERE shape <> {Shape.EMPTY})"
    ragged = bool(db.value(f"SELECT countif(shape = {Shape.SHORT}) FROM {table}"))
    types = ["VARCHAR"] * len(header)
    source = Source(label, header, relation, types, counting_from(1), ragged=ragged)
    source.ends_line, source.notes = not survey.unended, warnings
    return [source]


def _check_lines(path: Path, label: str, encoding: str, read: int, placed: int) -> None:
    """Refuse lines that would put a value in the wrong column. `read` and `placed` are widths in characters."""
    lengths, sizes, accented, line, number = Counter(), set(), None, "", 0
    with text_of(path, encoding) as file:
        for number, line in enumerate(file, 1):
            if "\x01" in line:
                raise InputError(f"{label}, row {number}: the line holds a control character. Remove it.")
            if text := line.rstrip("\n\x1a"):
                lengths[len(text)] += 1
                sizes.add(len(text) if text.isascii() else len(text.encode()))
                accented = accented or (None if text[:read].isascii() else number)
    if number == 1 and len(line) >= 2 * placed and not line.endswith("\n"):
        raise InputError(f"{label} has no line ends, so its records cannot be separated. Export one on each line.")
    if len(lengths) == 2 and not line.endswith("\n") and 0 < len(line) < read and lengths[len(line)] == 1 < number - 1:
        raise CutShort(f"{label}, row {number}: the last line is cut short. Copy the file again.")
    # Some programs count bytes, and an accent then moves every later column. Only lines of one length rule it out.
    if accented and encoding.startswith("utf-8") and not (len(lengths) == 1 < len(sizes)):
        raise InputError(
            f"{label}, row {accented}: an accent takes two bytes in UTF-8, so it may have moved the later columns. "
            "Save the file in a code page such as cp1252, or without the accents."
        )
