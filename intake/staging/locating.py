"""What a line of a layout finds in a source."""

import re
from dataclasses import dataclass

from ...common.native_tables import NativeColumn
from ...common.user_errors import InputError
from ..cells import Cell, day_cell, refuse_rounded, text_cell
from ..database import Database, literal
from ..formats.source import Source, trimmed
from ..layout import Column
from ..values.codes import ATC
from ..values.dates import MIDDLE_OF_YEAR
from ..values.labels import LABEL_READERS
from .concepts import Concepts
from .fields import Field


@dataclass(frozen=True)
class Locator:
    db: Database
    source: Source
    relation: str
    concepts: Concepts
    timezone: str | None

    def locate(self, name: str, role: NativeColumn, column: Column, remedy: str) -> list[Field]:
        """Return a line's fields. An absent optional column has none, and diagnoses have several."""
        if column.descendants:
            below = {one: new for old, new in column.values.items() for one in self.concepts.descendants([old])}
            column = column.model_copy(update={"values": below | column.values})
        return [
            Field(self.db, self.source, self.relation, name, role, column, index, *cell)
            for index, cell in self._cells(name, role, column, remedy)
        ]

    def _cells(self, name: str, role: NativeColumn, column: Column, remedy: str) -> list[tuple[int | None, Cell]]:
        source = self.source
        if column.constant is not None:
            return [(None, Cell(f"CAST({literal(column.constant)} AS VARCHAR)"))]
        names = next((one for one in (column.names, *zip(column.aliases)) if any(map(source.find, one))), column.names)
        found = [index for one in names for index in source.find(one)]
        cells = [self._cell(index, name, role, column) for index in found]
        if column.parts:
            return [self._from_parts(column, found, cells, remedy)]
        if column.optional and (not found or (role.kind == "id" and len(found) < len(names))):
            return []
        numbered = [one for one in names if "#" in one]
        for one in names or (name,):
            if one not in numbered or not any(source.find(other) for other in numbered):
                source.require(one, remedy)
        if role.kind == "diagnosis" and "#" in names[0] and _number_in(source.header[found[0]]) > 1:
            return [(found[0], Cell("CAST(NULL AS VARCHAR)")), *zip(found, cells, strict=True)]  # no principal one
        if role.kind != "diagnosis" and len(found) > 1:
            return [(found[0], Cell(" || ':' || ".join(f"({trimmed(cell.sql)})" for cell in cells)))]
        return [(found[0], self._by_concept(cells[0], role, column)), *zip(found[1:], cells[1:], strict=True)]

    def _cell(self, index: int, name: str, role: NativeColumn, column: Column) -> Cell:
        if role.kind == "hospital" and not column.widths:
            reader = LABEL_READERS["name"]
        elif role.kind == "id":  # the label of a hospital in a composite key says nothing that its code does not
            reader = LABEL_READERS["name" if len(column.names) == 1 else "number"]
        else:
            reader = LABEL_READERS.get("outcome" if name == "died" else role.kind, LABEL_READERS["number"])
        refuse_rounded(self.db, self.source, index)
        text = text_cell(self.db, self.source, index, reader, column.values)
        return day_cell(self.db, self.source, index, text, self.timezone) if role.kind == "date" else text

    def _by_concept(self, cell: Cell, role: NativeColumn, column: Column) -> Cell:
        """Take codes from concepts. An ATC source value is more exact, but a diagnosis there may be a local code."""
        ids = [self.source.text(index) for index in self.source.find(column.concept)] if column.concept else []
        if not ids or role.kind not in ("diagnosis", "atc"):
            return cell
        systems = ("atc",) if role.kind == "atc" else ("icd9cm", "icd10")
        found = {system: self.concepts.codes(ids[0], self.relation, system) for system in systems}
        if not (codes := {concept: code for some in found.values() for concept, code in some.items()}):
            return cell
        code = f"coalesce({self.db.mapped(ids[0], codes)}, {cell.sql})"
        if role.kind == "atc":
            is_atc = f"regexp_full_match(upper(trim({cell.sql})), '{ATC.pattern}')"
            return Cell(f"CASE WHEN {is_atc} THEN {cell.sql} ELSE {code} END", labels=codes)
        of_concept = self.db.mapped(ids[0], {concept: system for system, some in found.items() for concept in some})
        return Cell(code, labels=codes, is_icd10=f"({of_concept} = 'icd10')")

    def _from_parts(self, column: Column, whole: list[int], cells: list[Cell], remedy: str) -> tuple[int, Cell]:
        """Use the whole date, or else its year, month and day. A blank month is July, and a blank day is the 15th."""
        if len(column.parts) != 3:
            raise InputError("In a layout, parts must name three columns: the year, the month and the day.")
        source = self.source
        year = source.find(column.parts[0]) if whole else source.require(column.parts[0], remedy)
        parts = [
            f"coalesce({', '.join([*(_whole(source.text(index)) for index in source.find(part)), default])})"
            for part, default in zip(column.parts, ("NULL", *(f"'{part}'" for part in MIDDLE_OF_YEAR)), strict=True)
        ]
        options = [*(trimmed(f"CAST({cell.sql} AS VARCHAR)") for cell in cells), " || '-' || ".join(parts)]
        return (whole or year)[0], Cell(f"coalesce({', '.join(options)})")


def _whole(text: str) -> str:
    """Remove the .0 that pandas writes in a column of whole numbers that has a missing value."""
    return trimmed(f"regexp_replace({text}, '[.,]0+$', '')")


def _number_in(name: str) -> int:
    return int(["0", *re.findall("[0-9]+", name)][-1])
