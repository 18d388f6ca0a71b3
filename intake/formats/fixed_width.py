"""Text in which each column has its place in the line. It has no header: the layout gives the names."""

from itertools import islice
from pathlib import Path

from ...common.user_errors import InputError
from ..database import Database, file_literal
from .source import SPACES, Request, Shape, Source, counting_from, wanted_columns
from .text_bytes import explaining_bytes, rewrite, survey_bytes, text_of

_LINES_COMPARED = 100_000


def open_fixed_width(db: Database, path: Path, label: str, request: Request) -> list[Source]:
    with explaining_bytes(label, request.encoding):
        encoding = survey_bytes(path, label, request.encoding).encoding
        if encoding.startswith("utf-8"):
            _refuse_padding_by_bytes(path, label, encoding)
        rewrite(path, encoding, 0, body := db.scratch_file(".txt"))
    header, spans = list(request.positions), list(request.positions.values())
    wanted = wanted_columns(request.names, header)
    cells = [f"trim(substr(line, {spans[i][0]}, {spans[i][1] - spans[i][0] + 1})) AS c{i}" for i in wanted]
    shape = f"""CASE WHEN coalesce(trim(line, '{SPACES}'), '') = '' THEN {Shape.EMPTY}
        WHEN length(line) < {max((spans[i][1] for i in wanted), default=0)} THEN {Shape.SHORT} ELSE {Shape.WHOLE} END"""
    lines = f"""read_csv({file_literal(body)}, auto_detect = false, header = true, delim = '\x01', quote = '',
        hive_partitioning = false, columns = {{'line': 'VARCHAR'}})"""
    selected = ", ".join([f"CAST({shape} AS TINYINT) AS shape", *cells])
    db.run(f"CREATE TABLE {(table := db.name('file'))} AS SELECT {selected} FROM {lines}")
    body.unlink()
    relation = f"(SELECT rowid AS record, * FROM {table} WHERE shape <> {Shape.EMPTY})"
    ragged = bool(db.value(f"SELECT countif(shape = {Shape.SHORT}) FROM {table}"))
    return [Source(label, header, relation, ["VARCHAR"] * len(header), counting_from(1), ragged=ragged)]


def _refuse_padding_by_bytes(path: Path, label: str, encoding: str) -> None:
    """Some programs count bytes. An accent then moves every later column by one character."""
    with text_of(path, encoding) as file:
        lines = (line.rstrip("\n") for line in file)
        sizes = {len(line) for line in islice(lines, _LINES_COMPARED) if line and line.isascii()}
        file.seek(0)
        for number, line in enumerate(file, 1):
            if not line.isascii() and sizes == {len(line.rstrip("\n").encode())}:
                raise InputError(
                    f"{label}, row {number}: the columns are placed by bytes, and an accent takes two in UTF-8. Save "
                    "the file in a code page such as cp1252, or without the accents."
                )
