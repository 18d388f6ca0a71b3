"""A study's tables, wherever they are kept."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple, Self

from ...common.user_errors import InputError
from ..database import Database, open_database
from ..formats.source import Request, Source, wanted_columns
from ..problems import Problems, near_or_listed
from ..settings import DatabaseSettings, InputSettings
from .databases.connection import Connection
from .entries import InputFile
from .folders import Folder, files_at, passed_over
from .table_copy import TableCopy, copy_table


class Wanted(NamedTuple):
    names: Sequence[str]
    """The first that exists is read, and `*` stands for any text."""
    columns: Sequence[str]
    optional: bool
    remedy: str
    instead: str | None = None
    """For a table that the study can do without: the warning to give if it is there but cannot be read."""
    spare_columns: Sequence[str] = ()
    """More columns, which are copied from a database only if the user may read them."""


@dataclass(frozen=True)
class Delivery:
    tables: dict[str, Sequence[InputFile | TableCopy]]
    notes: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    """Tables that were not found. They can wait, so that the user hears of the other tables' errors too."""

    def whole(self) -> Self:
        Problems(self.errors).raise_any()
        return self

    def open(self, db: Database, table: str, request: Request, problems: Problems) -> Iterator[Source]:
        for one in self.tables.get(table, ()):
            with problems.noted():
                for source in one.open(db, request):
                    source.used = request.names
                    yield source

    @property
    def files(self) -> dict[str, Path]:
        """Return every file on disk that is read, by its name in the manifest."""
        files = [one for inputs in self.tables.values() for one in inputs if isinstance(one, InputFile)]
        return dict(sorted((entry.file, entry.path) for one in files for entry in (one.entry, one.catalog) if entry))

    @property
    def copies(self) -> list[TableCopy]:
        copies = {one.label: one for inputs in self.tables.values() for one in inputs if isinstance(one, TableCopy)}
        return [copies[label] for label in sorted(copies)]


def find_in_folder(path: Path, wanted: dict[str, Wanted]) -> Delivery:
    folder, errors, tables = Folder(path), [], {}
    folder.enter_wrapper([name for table in wanted.values() for name in table.names])
    for key, table in wanted.items():
        try:
            tables[key] = folder.find(table.names)
            if not tables[key] and not table.optional:
                raise _absent(str(folder.root), table, folder.names(), wanted.values())
        except InputError as error:
            (folder.notes if table.instead else errors).append(table.instead or str(error))
    return Delivery(tables, folder.notes, errors)


def find_at(path: Path, key: str) -> Delivery:
    return Delivery({key: files_at(path)})


def copy_from_database(
    settings: InputSettings, wanted: dict[str, Wanted], resources: DatabaseSettings, folder: Path
) -> Delivery:
    """Copy the wanted columns into `folder`, from one snapshot, so that what is hashed is what is read."""
    from .databases.connecting import connect  # SQLAlchemy is slow to import

    with connect(settings) as connection, open_database(resources, folder) as db:
        known, problems = sorted(connection.tables()), Problems()
        found = {key: _matching(table.names, known) for key, table in wanted.items()}
        for key, table in wanted.items():
            if not found[key] and not table.optional:
                hint = "" if settings.db_schema else " If it is in another schema, set db_schema."
                problems.messages.append(f"{_absent('The database', table, known, wanted.values())}{hint}")
        problems.raise_any()

        names, copies = sorted({name for some in found.values() for name in some}), {}
        spare = {name: table.spare_columns for key, table in wanted.items() for name in found[key]}
        denied = [(name, column) for name in names for column in _denied(connection, name, spare[name])]
        with connection.snapshot(names):
            for number, name in enumerate(names):
                columns = [column for key, table in wanted.items() if name in found[key] for column in table.columns]
                header = list(connection.types(name))
                needed = wanted_columns(columns, header)
                header = [one if n in needed or (name, one) not in denied else "" for n, one in enumerate(header)]
                copied = wanted_columns([*columns, *spare[name]], header) or [0]
                copies[name] = copy_table(db, connection, name, header, copied, folder / f"{number}.parquet")
    notes = [
        passed_over(other, found[key][0])
        for key, table in wanted.items()
        for name in table.names
        for other in _matching([name], known)
        if other not in found[key]
    ]
    notes += [f"The database does not let this user read column '{column}', so it is not used" for _, column in denied]
    return Delivery({key: [copies[name] for name in some] for key, some in found.items()}, notes + connection.warnings)


def _denied(connection: Connection, table: str, names: Sequence[str]) -> list[str]:
    """Return those of the named columns that the table has, but that the user may not read."""
    header = list(connection.types(table)) if names else []
    return [header[index] for index in wanted_columns(names, header) if not connection.may_read(table, header[index])]


def _matching(names: Sequence[str], known: Sequence[str]) -> list[str]:
    for name in names:
        if found := [name] if name in known else [one for one in known if fnmatchcase(one.lower(), name.lower())]:
            return found
    return []


def _absent(place: str, table: Wanted, known: Sequence[str], every: Iterable[Wanted]) -> InputError:
    taken = [name for other in every for name in _matching(other.names, known)]
    hint = near_or_listed(table.names[0], known, taken)
    return InputError(f"{place} has no table '{table.names[0]}'.{hint} {table.remedy}")


def rows_by_file(sources: Iterable[Source]) -> dict[str, int]:
    """Count each file's rows. Sheets and members add up, and a file that serves several tables counts once."""
    rows: Counter[str] = Counter()
    for source in {source.label: source for source in sources}.values():
        rows[source.file] += source.rows
    return dict(rows)
