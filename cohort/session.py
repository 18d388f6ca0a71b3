"""The database in which a cohort is built, and the statements that build it."""

from importlib import resources
from typing import Any, Protocol

import polars as pl

from .. import sql


class Session(Protocol):
    """A database that holds the native tables."""

    def run(self, statement: str) -> None: ...
    def value(self, query: str) -> Any: ...
    def frame(self, query: str) -> pl.DataFrame: ...
    def store(self, name: str, frame: pl.DataFrame) -> None: ...


def statements() -> dict[str, str]:
    """Return each SQL statement under the name of the table that it makes."""
    folders = [folder for folder in resources.files(sql).iterdir() if folder.is_dir()]
    files = [file for folder in folders for file in folder.iterdir() if file.name.endswith(".sql")]
    return dict(sorted((file.name.removesuffix(".sql"), file.read_text(encoding="utf-8")) for file in files))


def make_tables(db: Session, *tables: str) -> None:
    texts = statements()
    for table in tables:
        db.run(texts[table])
