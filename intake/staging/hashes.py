"""Quick tests on millions of ids, by their 64-bit hashes. A test that fails leaves SQL to find the rows.

A join or a count of distinct values in DuckDB waits on memory for every row, and takes several times as long.
"""

import numpy as np
from numpy.typing import NDArray

from ..database import Database

Hashes = NDArray[np.uint64]

_ODD = 0x9E3779B97F4A7C15  # multiplying by it mixes a hash anew
_IN_CACHE = 65_536
"""So many hashes, and what is worked out from them, fit in the processor's cache."""


def hashes(db: Database, columns: str, rows: str) -> Hashes:
    """Return a hash for each of the `rows`, which is SQL to follow FROM."""
    return db.frame(f"SELECT hash({columns}) FROM {rows}").to_series().to_numpy(writable=True)


def repeats(found: Hashes) -> int:
    """Count the hashes that equal an earlier one. This sorts them in place."""
    found.sort()
    return int(np.count_nonzero(found[1:] == found[:-1]))


class HashSet:
    """A hash's top bits are its slot in a table. Those that lose their slot to another go into a smaller table."""

    def __init__(self, members: Hashes) -> None:
        self._tables: list[Hashes] = []
        while len(members):
            table = np.full(1 << (len(members) * 3 // 2).bit_length(), members[0])
            table[_slots(members, table)] = members
            self._tables.append(table)
            members = _absent(members, table)

    def has_all(self, wanted: Hashes) -> bool:
        for start in range(0, len(wanted), _IN_CACHE):
            rest = wanted[start : start + _IN_CACHE]
            for table in self._tables:
                if not len(rest := _absent(rest, table)):
                    break
            if len(rest):
                return False
        return True


def _slots(found: Hashes, table: Hashes) -> NDArray[np.int64]:
    return (found >> (65 - len(table).bit_length())).view(np.int64)


def _absent(found: Hashes, table: Hashes) -> Hashes:
    """Return the hashes that the table lacks, mixed again for the next table."""
    return found[table.take(_slots(found, table)) != found] * np.uint64(_ODD)
