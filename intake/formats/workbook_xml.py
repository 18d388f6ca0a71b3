"""What a workbook's XML says and fastexcel does not: its size, its hidden sheets, and cells that only look blank."""

import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from ...common.user_errors import InputError

_MAX_UNPACKED_BYTES = 1_000_000_000
_MAX_CELLS = 50_000_000
_ERROR = "the cell holds a formula error. Correct or clear it."
_NO_VALUE = "the cell holds a formula that was never calculated. Open the workbook in a spreadsheet, and save it."


class BadCell(NamedTuple):
    row: int
    """From 1."""
    column: int
    """From 0."""
    problem: str


class InspectedSheet(NamedTuple):
    hidden: bool
    bad_cells: list[BadCell]


def inspect_sheets(path: Path, label: str) -> dict[str, InspectedSheet]:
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
            sheets[sheet.attrib["name"]] = InspectedSheet(sheet.get("state", "visible") != "visible", bad_cells)
    return sheets


def _bad_cells(xml: bytes, uncalculated: bool) -> list[BadCell]:
    """Find errors and uncalculated formulas. A program that cannot calculate stores no value, or 0 in every cell."""
    bad_cells, zeros, calculated = [], [], set()
    for row, column, cell in _cells(xml):
        value = cell.findtext("{*}v")
        if cell.get("t") == "e":
            bad_cells.append(BadCell(row, column, _ERROR))
        elif cell.find("{*}f") is None or cell.find("{*}is") is not None:
            continue
        elif value is None or (not value and cell.get("t") != "str"):
            bad_cells.append(BadCell(row, column, _NO_VALUE))
        elif value == "0" and uncalculated:
            zeros.append(BadCell(row, column, _NO_VALUE))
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
