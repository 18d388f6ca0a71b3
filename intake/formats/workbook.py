"""Excel workbooks. Every sheet with the wanted columns is read, so a year may have a sheet of its own."""

import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

import fastexcel
import polars as pl

from ...common.user_errors import InputError
from ..database import Database
from .source import MAX_TITLE_ROWS, Shape, Source, check_header, header_score, wanted_columns

_MAX_UNPACKED_BYTES = 1_000_000_000
_MAX_CELLS = 50_000_000


def open_workbook(db: Database, path: Path, label: str, names: Sequence[str]) -> list[Source]:
    try:
        errors = _inspect(path, label)
        book = fastexcel.read_excel(path)
        sheets = [sheet for name in book.sheet_names if (sheet := _Sheet(book, name, names)).header]
    except (fastexcel.FastExcelError, zipfile.BadZipFile, ElementTree.ParseError, KeyError):
        raise InputError(f"{label} is damaged, has a password, or is not an .xlsx workbook. Save it again.") from None
    if not sheets:
        raise InputError(f"{label} has no header row on any sheet. Export it again.")
    # A sheet of notes may name a column or two. One with half of the best sheet's names is taken to hold rows.
    best = max(sheet.score for sheet in sheets)
    chosen = [sheet for sheet in sheets if sheet.score == best or sheet.score[0] > max(best[0] / 2, 1)]
    labels = [f"{label} (sheet {sheet.name})" if len(sheets) > 1 else label for sheet in chosen]
    return [sheet.load(db, name, errors.get(sheet.name, [])) for sheet, name in zip(chosen, labels, strict=True)]


class _Sheet:
    def __init__(self, book: fastexcel.ExcelReader, name: str, names: Sequence[str]) -> None:
        self.book, self.name, self.names = book, name, names
        self.sheet = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
        self.text = self.sheet.to_polars() if self.sheet.width else pl.DataFrame()
        rows = [[cell or "" for cell in row] for row in self.text.head(MAX_TITLE_ROWS + 1).rows()]
        scores = [header_score(row, names) for row in rows]
        self.score = max(scores, default=(0, 0))
        self.first = scores.index(self.score) + 1 if rows else 0
        self.header = rows[self.first - 1] if rows else []

    def load(self, db: Database, label: str, errors: list[tuple[int, int]]) -> Source:
        check_header(label, self.header, self.names)
        wanted = wanted_columns(self.names, self.header)
        positions = {self.sheet.selected_columns[index].absolute_index: index for index in wanted}
        for row, position in errors:
            if position in positions and row > self.first:
                name = self.header[positions[position]]
                raise InputError(
                    f"{label}, column '{name}', row {row}: the cell holds a formula error. Correct or clear it."
                )

        # Text does not convert to a boolean, which tells it from a number.
        # As text, numbers are cut to 9 decimals.
        typed, floats = (
            self.book.load_sheet(self.name, header_row=None, skip_rows=0, dtypes=kind).to_polars()[self.first :]
            for kind in ("boolean", "float")
        )
        body, columns, numeric = self.text[self.first :], {}, set()
        for index in wanted:
            text, value = body[:, index], floats[:, index]
            is_number = typed[:, index].is_not_null() & text.cast(pl.Float64, strict=False).is_not_null()
            columns[f"c{index}"] = value.cast(pl.String).zip_with(is_number & (value != value.round()), text)
            numeric |= {index} if is_number.any() else set()
        filled = body.select(pl.sum_horizontal(pl.all().str.strip_chars() != "")).to_series()
        frame = pl.DataFrame({"record": range(body.height), "shape": int(Shape.WHOLE), **columns})
        db.store(table := db.name("sheet"), frame.filter(filled > 0))
        types, first = ["VARCHAR"] * len(self.header), self.first
        return Source(
            label,
            self.header,
            table,
            types,
            lambda records: [first + 1 + r for r in records],
            numeric,
        )


def _inspect(path: Path, label: str) -> dict[str, list[tuple[int, int]]]:
    """Refuse a workbook too large for memory, and find its error cells, which fastexcel reads as blank."""
    too_large = InputError(
        f"{label} unpacks to over {_MAX_UNPACKED_BYTES:,} bytes or {_MAX_CELLS:,} cells. Save it as CSV."
    )
    errors = {}
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
            raise too_large
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.attrib["Id"]: link.attrib["Target"] for link in links}
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
            target = targets[next(value for key, value in sheet.attrib.items() if key.endswith("}id"))]
            xml = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
            extent = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', xml[:4096])
            if extent and (_column_index(extent[1]) + 1) * int(extent[2]) > _MAX_CELLS:
                raise too_large
            cells = re.findall(rb'<c r="([A-Z]+)(\d+)"[^>]* t="e"', xml) if b't="e"' in xml else []
            errors[sheet.attrib["name"]] = [(int(row), _column_index(letters)) for letters, row in cells]
    return errors


def _column_index(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters))) - 1
