"""Finding a table's files in a folder or an archive."""

from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path

from ...common.user_errors import InputError
from ..formats.readers import ending_of
from ..formats.refusals import refuse_by_ending
from .entries import Entry, InputFile, root_entry

# Beside a file of one of these kinds, one of the same name in another kind is taken for its original.
_CONVERTED = (".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".txt.gz", ".parquet", ".xlsx")
_CATALOG = ".sas7bcat"
_LOGS = {"_delta_log": "a Delta Lake table", ".hoodie": "a Hudi table"}


class Folder:
    """The folder or archive that holds an extract's tables."""

    def __init__(self, path: Path) -> None:
        if not (path.exists() and (root := root_entry(path)).is_folder):
            raise InputError(
                f"{path} is not a folder or a zip archive. Under [extract], set path to the one that holds the tables."
            )
        self.root, self.entries = root, _visible(root)
        self.notes: list[str] = []

    def names(self) -> list[str]:
        return [_stem(entry) for entry in self.entries if _stem(entry)]

    def enter_wrapper(self, names: Sequence[str]) -> None:
        """Enter an archive's only folder, because an archive is often made of a folder and not of its contents."""
        folders = [entry for entry in self.entries if entry.is_folder]
        if self.root.is_archive and len(folders) == 1 and not self._named(names):
            self.root, self.entries = folders[0], _visible(folders[0])

    def find(self, names: Sequence[str]) -> list[InputFile]:
        """Return the files under the first of the names that has any."""
        for name in names:
            if whole := self._by_whole_name(name):
                return _files(whole, self.entries)
            found = self._without_originals(self._named([name]))
            if len(found) > 1 and "*" not in name:
                raise InputError(
                    f"{self.root} has both {found[0].name} and {found[1].name}. Keep only one of them, or put both in "
                    f"a folder named {name}."
                )
            if found:
                self._refuse_unreadable(name, found)
                later = [entry for entry in self._named(names) if _stem(entry) not in map(_stem, found)]
                self.notes += [passed_over(entry.name, found[0].name) for entry in later]
                return [file for entry in found for file in _files(entry, self.entries)]
        for name in names[:1]:
            if others := self._unreadable(name):
                raise _unreadable(others[0])
        return []

    def _by_whole_name(self, name: str) -> Entry | None:
        if self.root.path.is_dir() and "*" not in name and (path := self.root.path / name).is_file():
            inside = path.is_relative_to(self.root.path)
            return Entry(path, path.relative_to(self.root.path).as_posix() if inside else path.name)
        return next((entry for entry in self.entries if entry.name == name and not entry.is_folder), None)

    def _named(self, names: Sequence[str]) -> list[Entry]:
        stems = [(entry, stem) for entry in self.entries if (stem := _stem(entry))]
        return [entry for entry, stem in stems if any(fnmatchcase(stem, name.lower()) for name in names)]

    def _without_originals(self, found: list[Entry]) -> list[Entry]:
        converted = {_stem(entry): entry for entry in found if _is_converted(entry)}
        originals = [entry for entry in found if not _is_converted(entry) and _stem(entry) in converted]
        self.notes += [passed_over(one.name, converted[_stem(one)].name) for one in originals]
        return [entry for entry in found if entry not in originals]

    def _unreadable(self, name: str) -> list[Entry]:
        others = [entry for entry in self.entries if not _stem(entry) and not _is_catalog(entry)]
        return [entry for entry in others if fnmatchcase(entry.name.lower().partition(".")[0], name.lower())]

    def _refuse_unreadable(self, name: str, found: list[Entry]) -> None:
        """Refuse a file that matches the pattern but has a format that is not read, since it may hold another year."""
        for entry in self._unreadable(name):
            if entry.name.lower().partition(".")[0] not in map(_stem, found):
                refuse_by_ending(str(entry))


def passed_over(name: str, preferred: str) -> str:
    return f"{name} was not read, because {preferred} was read instead"


def files_at(path: Path) -> list[InputFile]:
    """Return the file itself, or all the files in a folder or an archive."""
    root = root_entry(path)
    beside = [] if root.is_folder else [Entry(other, other.name) for other in path.parent.glob(f"*{_CATALOG}")]
    for parent in path.resolve().parents if path.is_dir() else ():
        _refuse_logged(str(parent), [log for log in _LOGS if (parent / log).is_dir()])
    return _files(root, beside)


def _files(entry: Entry, beside: list[Entry]) -> list[InputFile]:
    """List an entry's files. In a folder, a file that cannot be read is an error, since it may hold a year's rows."""
    if not entry.is_folder:
        return [InputFile(entry, _catalog(entry, beside))]
    entries = _visible(entry)
    files = [file for child in entries if not _is_catalog(child) for file in _files(child, [*entries, *beside])]
    if strangers := [file.entry for file in files if not ending_of(file.entry.name)]:
        raise _unreadable(strangers[0])
    if not files:
        raise InputError(f"{entry} is an empty folder. Put the table's files in it, or remove it.")
    marked = [child.label for child in entry.children() if child.is_hidden and child.name.startswith("_")]
    notes = [f"{name} was not read, because its name starts with _" for name in marked if ending_of(name)]
    return [replace(files[0], notes=(*files[0].notes, *notes)), *files[1:]]


def _visible(folder: Entry) -> list[Entry]:
    entries = folder.children()
    names = [entry.name for entry in entries]
    if folder.name == "metadata" and any(name.endswith(".metadata.json") for name in names):
        raise _logged(str(folder), "part of an Iceberg table")
    _refuse_logged(str(folder), names)
    return [entry for entry in entries if not entry.is_hidden]


def _refuse_logged(folder: str, names: list[str]) -> None:
    for name in names:
        if name in _LOGS:
            raise _logged(folder, _LOGS[name])


def _logged(folder: str, kind: str) -> InputError:
    return InputError(f"{folder} is {kind}, so its files may hold deleted rows. Export the current rows as Parquet.")


def _unreadable(entry: Entry) -> InputError:
    refuse_by_ending(str(entry))
    nested = entry.member and entry.name.lower().endswith(".zip")
    remedy = "It is an archive inside an archive, so unpack it." if nested else "Move it out, or save it as CSV."
    return InputError(f"{entry} is not a kind of file that can be read. {remedy}")


def _stem(entry: Entry) -> str:
    """Return the name without its ending, or "" for a file that cannot be read."""
    name = entry.name.lower()
    if entry.is_archive:
        name = name.removesuffix(".zip")
    elif entry.is_folder:
        return name
    return name.removesuffix(ending_of(name)) if entry.is_archive or ending_of(name) else ""


def _is_converted(entry: Entry) -> bool:
    return not entry.is_archive and (entry.is_folder or ending_of(entry.name) in _CONVERTED)


def _is_catalog(entry: Entry) -> bool:
    return entry.name.lower().endswith(_CATALOG)


def _catalog(entry: Entry, beside: list[Entry]) -> Entry | None:
    """Find the catalog with a SAS file's labels. It has the file's own name, or the name `formats`."""
    if ending_of(entry.name) not in (".sas7bdat", ".xpt"):
        return None
    wanted = [f"{stem}{_CATALOG}" for stem in (_stem(entry), "formats")]
    return next((other for name in wanted for other in beside if other.name.lower() == name), None)
