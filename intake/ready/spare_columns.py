"""Columns of a ready table that are read as text if they are there, and for which no table is ever refused.

They are read in a second pass. They then cannot change which header, sheets or decimal mark the first pass finds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import polars as pl

from ...common.user_errors import InputError
from ..database import Database
from ..delivery.tables import Delivery
from ..formats.source import Request, matching
from ..problems import Problems
from ..settings import TableSettings
from .text import TableText, read_text


@dataclass(frozen=True)
class SpareColumns:
    db: Database
    settings: TableSettings
    delivery: Delivery
    table: str
    request: Request
    text: TableText
    """What the first pass read with that request."""

    def read(self, names: Sequence[str]) -> tuple[list[pl.Series], list[str]]:
        """Return the columns that can be read, and a warning for each other one that some file has."""
        present = [name for name in names if any(matching(name, source.header) for source in self.text.sources)]
        columns = self._together(present)
        if not columns and len(present) > 1:
            columns = [column for name in present for column in self._together([name])]
        notes = [
            f"Column '{name}' could not be read, so it is not used. Check that every file has it just once, and that "
            "it holds only plain text or numbers"
            for name in present
            if name not in [column.name for column in columns]
        ]
        return columns, notes

    def _together(self, names: Sequence[str]) -> list[pl.Series]:
        """Return all these columns, or none if one cannot be read for exactly the rows of the first pass."""
        if not names:
            return []
        request, problems = replace(self.request, names=[*self.request.names, *names]), Problems()
        sources = list(self.delivery.open(self.db, self.table, request, problems))
        if [source.label for source in sources] != [source.label for source in self.text.sources]:
            return []
        try:
            if not all(source.find(name) for source in sources for name in names):
                return []
            again = read_text(self.db, sources, self.settings, dict.fromkeys(names, "id"))
        except InputError:
            return []
        return again.frame.get_columns() if again.origins.equals(self.text.origins) else []
