"""Finding a table's files, and opening each by its kind."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path

import duckdb
import polars as pl

from ...common.user_errors import InputError
from ..database import Database, file_literal, literal
from ..layout import Layout
from ..problems import near_or_listed
from .source import Source, check_header, wanted_columns
from .text_file import open_text
from .workbook import open_workbook

_ENDINGS = (".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".txt.gz", ".parquet", ".xlsx")


def _stem(path: Path) -> str:
    name = path.name.lower()
    return name if path.is_dir() else next((name.removesuffix(end) for end in _ENDINGS if name.endswith(end)), "")


def _entries(folder: Path) -> list[Path]:
    """Without hidden files, and the markers that Excel, Spark and Windows leave."""
    hidden = re.compile(r"[._]|~\$|thumbs\.db$|desktop\.ini$", re.IGNORECASE)
    return sorted(path for path in folder.iterdir() if not hidden.match(path.name))


def files_in(path: Path) -> list[Path]:
    """The file itself, or all the files under a folder. One that cannot be read is an error, since it may be a year."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if not path.is_dir():
        return [path]
    files = [file for entry in _entries(path) for file in files_in(entry)]
    if strangers := [file for file in files if not _stem(file)]:
        raise InputError(f"{strangers[0]} is not a kind of file that can be read. Move it out, or save it as CSV.")
    if not files:
        raise InputError(f"{path} is an empty folder. Put the table's files in it, or remove it.")
    return files


def _find_table(folder: Path, names: Sequence[str]) -> list[Path]:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Under [extract], set path to the folder that holds the tables.")
    for name in names:
        if "*" not in name and (folder / name).is_file():
            return [folder / name]
        found = [path for path in _entries(folder) if _stem(path) and fnmatchcase(_stem(path), name.lower())]
        if len(found) > 1 and "*" not in name:
            raise InputError(
                f"{folder} has both {found[0].name} and {found[1].name}. Keep one, or put both in a folder {name}."
            )
        if found:
            return [file for path in found for file in files_in(path)]
    return []


def table_files(folder: Path, layout: Layout, table: str) -> list[Path]:
    """A table's files, or none for an optional table that is absent."""
    names = layout.tables[table].file
    if files := _find_table(folder, names):
        return files
    others = [path for path in _entries(folder) if path.name.lower().partition(".")[0] == names[0].lower()]
    if others:
        raise InputError(f"{others[0]} is not a kind of file that can be read. Save it as CSV, Parquet or .xlsx.")
    if layout.tables[table].optional:
        return []
    hint = near_or_listed(names[0], [_stem(path) for path in _entries(folder) if _stem(path)])
    raise InputError(f"{folder} has no table '{names[0]}'.{hint} Add it, or set file under [extract.tables.{table}].")


def label_of(path: Path, root: Path) -> str:
    return path.relative_to(root).as_posix() if path.is_relative_to(root) and path != root else path.name


def open_file(db: Database, path: Path, root: Path, names: Sequence[str], encoding: str) -> list[Source]:
    """The sources in a file, with the columns that match `names` ready to query."""
    label = label_of(path, root)
    try:
        if path.suffix.lower() == ".parquet":
            sources = [_open_parquet(db, path, label, names)]
        elif path.suffix.lower() == ".xlsx":
            sources = open_workbook(db, path, label, names)
        else:
            sources = [open_text(db, path, label, names, encoding)]
        return [
            replace(source, file=label, rows=db.value(f"SELECT count(*) FROM {source.relation}")) for source in sources
        ]
    except PermissionError:
        raise InputError(
            f"{label} cannot be opened. Close it in other programs, or ask for the right to read it."
        ) from None


def rows_by_file(sources: Iterable[Source]) -> dict[str, int]:
    """A workbook's sheets add up, and a file that serves several tables counts once."""
    rows: Counter[str] = Counter()
    for source in {source.label: source for source in sources}.values():
        rows[source.file] += source.rows
    return dict(rows)


def _open_parquet(db: Database, path: Path, label: str, names: Sequence[str]) -> Source:
    scan = f"read_parquet({file_literal(path)}, hive_partitioning = false, file_row_number = true)"
    try:
        described = db.rows(f"DESCRIBE SELECT * EXCLUDE (file_row_number) FROM {scan}")
    except duckdb.Error:
        raise InputError(f"{label} is damaged, or is not a Parquet file. Copy or export it again.") from None
    header, types = [row[0] for row in described], [row[1] for row in described]
    check_header(label, header, names)
    selected = ["file_row_number AS record", "0 AS shape"]
    for index in wanted_columns(names, header):
        cell = '"' + header[index].replace('"', '""') + '"'
        if types[index] == "TIMESTAMP WITH TIME ZONE":
            # DuckDB forgets the zone in the file, and local midnight is often the day before in UTC.
            zone = getattr(pl.scan_parquet(path, glob=False).collect_schema().dtypes()[index], "time_zone", None)
            cell = f"timezone({literal(zone or 'UTC')}, {cell})"
        selected.append(f"{cell} AS c{index}")
    numeric = {index for index, kind in enumerate(types) if re.match(r"U?\w*INT(EGER)?$|DOUBLE|FLOAT|DECIMAL", kind)}
    relation = f"(SELECT {', '.join(selected)} FROM {scan})"
    return Source(label, header, relation, types, lambda records: [record + 1 for record in records], numeric)
