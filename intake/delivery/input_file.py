"""One file of a table, and opening it."""

from dataclasses import dataclass, replace
from urllib.parse import unquote

from ...common.user_errors import InputError
from ..database import Database, literal
from ..formats.readers import read_file
from ..formats.source import Request, Source, matching
from .entries import Entry

_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class InputFile:
    entry: Entry
    catalog: Entry | None = None
    """The labels of a SAS file."""
    notes: tuple[str, ...] = ()

    def open(self, db: Database, request: Request) -> list[Source]:
        """Return the sources in the file, with the wanted columns ready to query."""
        entry = self.entry
        try:
            request = replace(request, catalog=self.catalog and self.catalog.on_disk(db))
            sources = read_file(db, entry.on_disk(db), entry.label, request)
        except PermissionError:
            raise InputError(
                f"{entry.label} cannot be opened. Close it in other programs, or ask for the right to read it."
            ) from None
        for source in sources:
            source.file, source.rows = entry.file, db.value(f"SELECT count(*) FROM {source.relation}")
            _add_partitions(source, entry.label)
        sources[0].notes += self.notes
        return sources


def _add_partitions(source: Source, label: str) -> None:
    """Add the columns that Hive keeps in the names of folders, such as year=2020."""
    for folder in label.split("/")[:-1]:
        name, equals, value = map(unquote, folder.partition("="))
        if equals and not matching(name, source.header):
            cell = "NULL" if value == _NULL_PARTITION else literal(value)
            source.relation = f"(SELECT *, CAST({cell} AS VARCHAR) AS c{len(source.header)} FROM {source.relation})"
            source.header, source.types = [*source.header, name], [*source.types, "VARCHAR"]
