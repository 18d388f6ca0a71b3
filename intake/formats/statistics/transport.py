"""What pyreadstat does not tell of a SAS transport file. Its rows are all of one length, and follow one header."""

import mmap

import numpy as np

from ....common.user_errors import InputError
from .columns import StoredColumn
from .stored_file import StoredFile

_RECORD = 80
_TAGS = np.frombuffer(b"ABCDEFGHIJKLMNOPQRSTUVWXYZ_", np.uint8)


class Transport:
    def __init__(self, file: StoredFile) -> None:
        self.file = file
        self.row_length = sum(file.width(column.key) for column in file.columns)
        with file.path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
            self.start = content.find(b"HEADER RECORD*******OBS") + _RECORD
            self.rows, left = divmod(len(content) - self.start, self.row_length)
            stated_rows = content[self.start - 32 : self.start - 17].strip()
            ends_in_a_row = len(content) % _RECORD or content[len(content) - left :].strip(b" \0")
            self.is_cut = bool(ends_in_a_row) or (stated_rows.isdigit() and int(stated_rows) > self.rows)

    def refuse_second_data_set(self, label: str) -> None:
        with self.file.path.open("rb") as stream:
            stream.seek(self.start)
            if any(b"HEADER RECORD*******MEMB" in part for part in iter(lambda: stream.read(_RECORD << 16), b"")):
                raise InputError(f"{label} holds several SAS data sets. Export each to a file of its own.")

    def tags(self, column: StoredColumn) -> list[tuple[int, str]]:
        """Find the special missing values of a numeric column. Each is stored as its letter, followed by zeros."""
        if not self.rows:
            return []
        before = sum(self.file.width(one.key) for one in self.file.columns[: self.file.columns.index(column)])
        rows = np.memmap(self.file.path, np.uint8, "r", self.start, (self.rows, self.row_length))
        cells = np.array(rows[:, before : before + self.file.width(column.key)])
        records = np.flatnonzero(np.isin(cells[:, 0], _TAGS) & ~cells[:, 1:].any(axis=1))
        return [(record, f".{chr(cells[record, 0])}") for record in records.tolist()]
