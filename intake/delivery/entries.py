"""Files and folders, on disk or inside a zip archive, and how a table's file is opened."""

import re
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import unquote

from ...common.user_errors import InputError
from ..database import Database, literal
from ..formats.readers import read_file
from ..formats.refusals import check_unpacked_size
from ..formats.source import Request, Source, matching

_MAX_MEMBERS = 10_000
# Hidden files, and the markers that Excel, Spark and Windows leave. A name with = is a partition's.
_HIDDEN = re.compile(r"\.|_[^=]*$|~\$|thumbs\.db$|desktop\.ini$", re.IGNORECASE)

_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class Entry:
    path: Path
    """The file or folder itself, or the archive that holds it."""
    file: str
    """What messages and the manifest call `path`."""
    member: str = ""
    """Its name inside the archive. A folder's ends with a slash."""

    @property
    def label(self) -> str:
        return "/".join(filter(None, [self.file, self.member.rstrip("/")]))

    @property
    def name(self) -> str:
        return self.label.rpartition("/")[2] or self.path.name

    @property
    def is_archive(self) -> bool:
        return not self.member and self.path.suffix.lower() == ".zip" and self.path.is_file()

    @property
    def is_folder(self) -> bool:
        return self.member.endswith("/") if self.member else self.is_archive or self.path.is_dir()

    @property
    def is_hidden(self) -> bool:
        return bool(_HIDDEN.match(self.name))

    def __str__(self) -> str:
        return str(self.path / self.member)

    def children(self) -> list["Entry"]:
        """List the folder's entries in order of name, including hidden ones."""
        if self.path.is_dir():
            return [Entry(path, f"{self.file}/{path.name}".lstrip("/")) for path in sorted(self.path.iterdir())]
        with self._archive() as archive:
            below = [name.removeprefix(self.member) for name in _members(archive) if name.startswith(self.member)]
        names = sorted({"".join(name.partition("/")[:2]) for name in below if name})
        return [replace(self, member=self.member + name) for name in names]

    def on_disk(self, db: Database) -> Path:
        """Return a path to read. A member is unpacked under a new name, since its own could lead out of the folder."""
        if not self.member:
            return self.path
        copy = db.scratch_file(re.sub(r"[^.\w]", "", Path(self.name).suffix))
        with self._archive() as archive, copy.open("wb") as file:
            member = _members(archive)[self.member]
            if member.file_size > shutil.disk_usage(db.scratch).free:
                raise InputError(f"{self.label} is too large for the disk. Set another spill_folder under [resources].")
            with archive.open(member) as packed:  # stops at the size that the archive states
                shutil.copyfileobj(packed, file, 1 << 20)
        return copy

    @contextmanager
    def _archive(self) -> Iterator[zipfile.ZipFile]:
        try:
            with zipfile.ZipFile(self.path) as archive:
                members = archive.infolist()
                if len(members) > _MAX_MEMBERS:
                    raise InputError(f"{self.file} holds over {_MAX_MEMBERS:,} files. Unpack it yourself.")
                check_unpacked_size(self.file, sum(one.file_size for one in members), self.path.stat().st_size)
                if any(member.flag_bits & 1 for member in members):
                    raise InputError(f"{self.file} has a password, so it cannot be read. Unpack it yourself.")
                if len(_members(archive)) < len(members):
                    raise InputError(f"{self.file} holds two files with the same name. Pack it again.")
                yield archive
        except NotImplementedError:
            raise InputError(f"{self.file} is packed by a method that cannot be read. Unpack it yourself.") from None
        except (zipfile.BadZipFile, zlib.error, EOFError):
            raise InputError(f"{self.file} is damaged, cut short, or not a zip archive. Copy it again.") from None


def _members(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    """List the members by name, without the backslashes or the leading ./ that some tools write."""
    return {re.sub(r"^(\.*/)+", "", one.filename.replace("\\", "/")): one for one in archive.infolist()}


def root_entry(path: Path) -> Entry:
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    return Entry(path, "" if path.is_dir() else path.name)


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
