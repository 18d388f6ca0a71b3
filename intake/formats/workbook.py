"""Excel workbooks. Every sheet with the wanted columns is read, so a year may have a sheet of its own."""

import zipfile
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

import fastexcel
import polars as pl

from ...common.user_errors import InputError
from ..database import Database
from .source import MAX_TITLE_ROWS, Request, Shape, Source, counting_from, header_score, read_header
from .workbook_xml import BadCell, inspect_sheets


def open_workbook(db: Database, path: Path, label: str, request: Request) -> list[Source]:
    try:
        inspected = inspect_sheets(path, label)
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

    def load(self, db: Database, label: str, bad_cells: list[BadCell]) -> Source:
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
        body, columns, numeric = self.text[self.first :], {}, set()
        for index in wanted:
            text, value = body[:, index], floats[:, index]
            is_number = typed[:, index].is_not_null() & text.cast(pl.Float64, strict=False).is_not_null()
            columns[f"c{index}"] = value.cast(pl.String).zip_with(is_number & (value != value.round()), text)
            numeric |= {index} if is_number.any() else set()
        filled = body.select(pl.sum_horizontal(pl.all().str.strip_chars() != "")).to_series()
        frame = pl.DataFrame({"record": range(body.height), "shape": int(Shape.WHOLE), **columns})
        db.store(table := db.name("sheet"), frame.filter(filled > 0))
        types = ["VARCHAR"] * len(self.header)
        return Source(label, self.header, table, types, counting_from(self.first + 1), numeric)
