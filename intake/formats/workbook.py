"""Excel workbooks. Every sheet with the wanted columns is read, so a year may have a sheet of its own."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import fastexcel
import polars as pl

from ...common.user_errors import InputError
from ..database import Database
from .source import MAX_TITLE_ROWS, Request, Shape, Source, counting_from, header_score, read_header

_MAX_UNPACKED_BYTES = 1_000_000_000
_MAX_CELLS = 50_000_000
_EXACT_BELOW = 10**15  # a spreadsheet keeps 15 digits of a number
_ERROR = "the cell holds a formula error. Correct or clear it."
_NO_VALUE = "the cell holds a formula that was never calculated. Open the workbook in a spreadsheet, and save it."


class _BadCell(NamedTuple):
    row: int
    """From 1."""
    column: int
    """From 0."""
    problem: str


class _InspectedSheet(NamedTuple):
    hidden: bool
    bad_cells: list[_BadCell]


def open_workbook(db: Database, path: Path, label: str, request: Request) -> list[Source]:
    try:
        inspected = _inspect_sheets(path, label)
        book = fastexcel.read_excel(path)
        sheets = [sheet for name in book.sheet_names if (sheet := _Sheet(book, name, request.names)).header]
    except (fastexcel.FastExcelError, zipfile.BadZipFile, ElementTree.ParseError, KeyError):
        raise InputError(f"{label} is damaged, has a password, or is not an .xlsx workbook. Save it again.") from None
    if not sheets:
        raise InputError(f"{label} has no header row on any sheet. Export it again.")
    # A sheet of notes may name a column or two. One with half of the best sheet's names is taken to hold rows.
    best = max(sheet.score for sheet in sheets)
    with_rows = [sheet for sheet in sheets if sheet.score == best or sheet.score[0] > max(best[0] / 2, 1)]
    hidden = [sheet for sheet in with_rows if inspected[sheet.name].hidden]
    chosen = [sheet for sheet in with_rows if sheet not in hidden] or hidden
    sources = [
        sheet.load(db, f"{label} (sheet {sheet.name})" if len(sheets) > 1 else label, inspected[sheet.name].bad_cells)
        for sheet in chosen
    ]
    sources[0].notes += [
        f"Sheet '{sheet.name}' of {label} is hidden, and was "
        + ("read because no other sheet has the columns" if sheet in chosen else "not read. To read it, unhide it")
        for sheet in hidden
    ]
    return sources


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

    def load(self, db: Database, label: str, bad_cells: list[_BadCell]) -> Source:
        wanted = read_header(label, self.header, self.names)
        positions = {self.sheet.selected_columns[index].absolute_index: index for index in wanted}
        for row, position, problem in bad_cells:
            if position in positions and row > self.first:
                name = self.header[positions[position]]
                raise InputError(f"{label}, column '{name}', row {row}: {problem}")

        # Text does not convert to a boolean, which tells it from a number.
        # As text, numbers are cut to 9 decimals.
        typed, floats = (
            self.book.load_sheet(self.name, header_row=None, skip_rows=0, dtypes=kind).to_polars()[self.first :]
            for kind in ("boolean", "float")
        )
        body, columns, numeric, exact_below = self.text[self.first :], {}, set(), {}
        for index in wanted:
            text, value = body[:, index], floats[:, index]
            is_number = typed[:, index].is_not_null() & text.cast(pl.Float64, strict=False).is_not_null()
            columns[f"c{index}"] = value.cast(pl.String).zip_with(is_number & (value != value.round()), text)
            numeric |= {index} if is_number.any() else set()
            if (is_number & (value.abs() >= _EXACT_BELOW)).any():  # the column may also hold long ids as text
                exact_below[index] = _EXACT_BELOW
        filled = body.select(pl.sum_horizontal(pl.all().str.strip_chars() != "")).to_series()
        frame = pl.DataFrame({"record": range(body.height), "shape": int(Shape.WHOLE), **columns})
        db.store(table := db.name("sheet"), frame.filter(filled > 0))
        types = ["VARCHAR"] * len(self.header)
        return Source(label, self.header, table, types, counting_from(self.first + 1), numeric, exact_below)


def _inspect_sheets(path: Path, label: str) -> dict[str, _InspectedSheet]:
    """Read from the XML what fastexcel does not tell: the size, the hidden sheets, and cells that only look blank."""
    too_large = InputError(
        f"{label} is too large: it has over {_MAX_UNPACKED_BYTES:,} bytes or {_MAX_CELLS:,} cells. Save it as CSV."
    )
    sheets = {}
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
            raise too_large
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.attrib["Id"]: link.attrib["Target"] for link in links}
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        uncalculated = any(one.get("fullCalcOnLoad") in ("1", "true") for one in book.iterfind("{*}calcPr"))
        for sheet in book.iterfind(".//{*}sheet"):
            target = targets[next(value for key, value in sheet.attrib.items() if key.endswith("}id"))]
            xml = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
            extent = re.search(rb"[<:]dimension\s+ref=.\w+:([A-Z]+)(\d+)", xml[:4096])
            if extent and (_column_index(extent[1].decode()) + 1) * int(extent[2]) > _MAX_CELLS:
                raise too_large
            worth_parsing = re.search(rb"""\st\s*=\s*["']e["']|[<:]f[\s/>]""", xml)
            bad_cells = _bad_cells(xml, uncalculated) if worth_parsing else []
            sheets[sheet.attrib["name"]] = _InspectedSheet(sheet.get("state", "visible") != "visible", bad_cells)
    return sheets


def _bad_cells(xml: bytes, uncalculated: bool) -> list[_BadCell]:
    """Find errors and uncalculated formulas. A program that cannot calculate stores no value, or 0 in every cell."""
    bad_cells, zeros, calculated = [], [], set()
    for row, column, cell in _cells(xml):
        value = cell.findtext("{*}v")
        if cell.get("t") == "e":
            bad_cells.append(_BadCell(row, column, _ERROR))
        elif cell.find("{*}f") is None or cell.find("{*}is") is not None:
            continue
        elif value is None or (not value and cell.get("t") != "str"):
            bad_cells.append(_BadCell(row, column, _NO_VALUE))
        elif value == "0" and uncalculated:
            zeros.append(_BadCell(row, column, _NO_VALUE))
        else:
            calculated.add(column)
    return sorted(bad_cells + [cell for cell in zeros if cell.column not in calculated])


def _cells(xml: bytes) -> Iterator[tuple[int, int, ElementTree.Element]]:
    """Yield each cell with its row and column. One that does not state its place follows the one before."""
    row = 0
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.rpartition("}")[2] == "row":
            row, column = int(element.get("r", row + 1)), -1
            for cell in element.iterfind("{*}c"):
                letters = cell.get("r", "").rstrip("0123456789")
                column = _column_index(letters) if letters else column + 1
                yield row, column, cell
            element.clear()


def _column_index(letters: str) -> int:
    return sum((ord(letter) - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters))) - 1
