"""Which reader opens which file."""

from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

from ..database import Database
from ..problems import missing_extra
from .arrow import open_arrow
from .fixed_width import open_fixed_width
from .parquet import open_parquet
from .refusals import refuse_by_ending
from .source import Request, Source
from .text_file import open_text
from .workbook import open_workbook

Reader = Callable[[Database, Path, str, Request], list[Source]]


def _open_any_text(db: Database, path: Path, label: str, request: Request) -> list[Source]:
    return (open_fixed_width if request.positions else open_text)(db, path, label, request)


def _open_statistics(db: Database, path: Path, label: str, request: Request) -> list[Source]:
    if not all(map(find_spec, ("pyreadstat", "polars_readstat"))):
        raise missing_extra(f"{label} is a SAS, Stata or SPSS file", "readstat")
    from .statistics.reader import open_statistics

    return [open_statistics(db, path, label, request, ending_of(label))]


READERS: dict[str, Reader] = {
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat", ".csv.gz", ".tsv.gz", ".txt.gz", ".dat.gz"), _open_any_text),
    ".parquet": open_parquet,
    ".xlsx": open_workbook,
    **dict.fromkeys((".arrow", ".arrows", ".feather", ".ipc"), open_arrow),
    **dict.fromkeys((".sas7bdat", ".xpt", ".dta", ".sav", ".zsav"), _open_statistics),
}


def ending_of(name: str) -> str:
    """Return the ending that has a reader, or "" if there is none."""
    return next((ending for ending in READERS if name.lower().endswith(ending)), "")


def read_file(db: Database, path: Path, label: str, request: Request) -> list[Source]:
    """Open a file with its reader. An unknown ending is tried as text, and so is .xls, which often is text."""
    if not ending_of(label) and not label.lower().endswith(".xls"):
        refuse_by_ending(label)
    return READERS.get(ending_of(label), _open_any_text)(db, path, label, request)
