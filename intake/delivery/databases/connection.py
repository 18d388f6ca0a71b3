"""What the copy of a table needs from any kind of database."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

Rows = Sequence[Sequence[Any]]

BATCH_CELLS = 300_000


class Connection(Protocol):
    text_is_bytes: bool
    """The database does not know the encoding of its text, which therefore comes as one character for each byte."""
    warnings: list[str]

    def tables(self) -> list[str]:
        """List the tables and the views."""
        ...

    def snapshot(self, tables: Sequence[str]) -> AbstractContextManager[None]:
        """Make the queries inside see these tables as they are at one moment.

        If a table has changed all the same, raise ConnectionError, so that the copy is tried again. If a change could
        pass unseen, add a warning.
        """
        ...

    def types(self, table: str) -> dict[str, Any]: ...

    def exact_below(self, kind: Any) -> int | None:
        """For a type of short float, return the number from which the last digits of a whole number may be lost."""
        ...

    def may_read(self, table: str, column: str) -> bool:
        """Tell whether the user may read a column. Ask before the snapshot, because this may end a transaction."""
        ...

    def batches(self, table: str, columns: Sequence[str]) -> Iterator[Rows]: ...
