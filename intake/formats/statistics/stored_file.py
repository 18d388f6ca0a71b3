"""One file as pyreadstat reads it. All text is read as bytes, since a file may not be in the encoding it states."""

import codecs
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import polars as pl
import pyreadstat

from ..code_pages import AS_BYTES, decoded_label
from ..source import EXACT_BELOW
from .columns import Program, StoredColumn

_BATCH_CELLS = 3_000_000
_READERS: dict[str, tuple[Program, Any]] = {
    ".sas7bdat": ("SAS", pyreadstat.read_sas7bdat),
    ".xpt": ("SAS", pyreadstat.read_xport),
    ".dta": ("Stata", pyreadstat.read_dta),
    ".sav": ("SPSS", pyreadstat.read_sav),
    ".zsav": ("SPSS", pyreadstat.read_sav),
}
READ_ERRORS = (pyreadstat.ReadstatError, pyreadstat.PyreadstatError)


class StoredFile:
    def __init__(self, path: Path, ending: str, code_page: str | None) -> None:
        """Read the file's description. `code_page` is the study's, for a file that states none."""
        self.path, self.ending = path, ending
        self.program: Program = _READERS[ending][0]
        self._reader = _READERS[ending][1]
        self.described = self.read(metadataonly=True)[1]
        self.code_page = self._own_code_page() or code_page
        self.columns = [self._column(key) for key in self.described.column_names]

    def read(self, encoding: str | None = AS_BYTES, **options: Any) -> tuple[dict[str, list[Any]], Any]:
        return self._reader(
            self.path, encoding=encoding, output_format="dict", disable_datetime_conversion=True, **options
        )

    def _own_code_page(self) -> str | None:
        with suppress(*READ_ERRORS, UnicodeError, LookupError):
            name = codecs.lookup(self.read(None, metadataonly=True)[1].file_encoding or "utf-8").name
            return None if name in ("utf-8", "ascii") else name
        return None

    def _column(self, key: str) -> StoredColumn:
        storage, display = self.described.readstat_variable_types[key], self.described.original_variable_types[key]
        exact_below = EXACT_BELOW.get(storage.upper())
        if exact_below and self.program == "SAS":  # the statement LENGTH cuts off a number's last bytes
            other_bits = 8 if self.ending == ".xpt" else 11
            exact_below = min(exact_below, 2 ** (8 * self.width(key) - other_bits))
        return StoredColumn(key, decoded_label(key, self.code_page), self.program, storage, display or "", exact_below)

    def width(self, key: str) -> int:
        return self.described.variable_storage_width[key]

    def batches(self, columns: Sequence[StoredColumn], **options: Any) -> Iterator[tuple[dict[str, list[Any]], Any]]:
        """Read the rows in batches, each with its description. Rows that SAS marks as deleted are left out."""
        size, start, keys = _BATCH_CELLS // len(columns), 0, [column.key for column in columns]
        while True:
            cells, described = self.read(usecols=keys, row_offset=start, row_limit=size, **options)
            yield cells, described
            start += size
            if len(cells[keys[0]]) < size or start == self.described.number_rows:
                return

    def labels(self, column: StoredColumn, catalog: dict[str, dict[Any, str]]) -> dict[Any, str]:
        """Return a column's value labels, from the file itself or else from a SAS catalog."""
        in_catalog = catalog.get(_format_name(column.display), {})
        labels = self.described.variable_value_labels.get(column.key) or in_catalog
        return {
            decoded_label(code, self.code_page) if isinstance(code, str) else code: decoded_label(text, self.code_page)
            for code, text in labels.items()
        }


def as_frame(cells: dict[str, list[Any]], columns: Sequence[StoredColumn]) -> pl.DataFrame:
    stored = pl.DataFrame([pl.Series(column.name, cells[column.key], column.dtype) for column in columns])
    return stored.select(column.values() for column in columns)


def read_catalog(path: Path) -> dict[str, dict[Any, str]]:
    """Return the labels of each format in a SAS catalog."""
    described = pyreadstat.read_sas7bcat(path, encoding=AS_BYTES, output_format="dict")[1]
    return {_format_name(name): labels for name, labels in described.value_labels.items()}


def _format_name(display: str) -> str:
    """Remove the width from a SAS format. Its name cannot end in a digit."""
    return display.upper().rstrip("0123456789.")
