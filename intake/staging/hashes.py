"""Quick tests on millions of ids, by their 64-bit hashes. A test that fails leaves SQL to find the rows.

A join or a count of distinct values in DuckDB waits on memory for every row, and takes several times as long.
"""

from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..database import Database

Hashes = NDArray[np.uint64]

_ODD = 0x9E3779B97F4A7C15  # multiplying by it mixes a hash anew
_SIEVE_BITS = 20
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


class IdIndex:
    """Where each id's rows are, so that a large table's ids are decoded only once.

    Decoding them is most of the work of reading such a table. The pass that links them to the patients leaves their
    hashes in the scratch folder, at 8 bytes a row, and the cohort's rows are later found among those.
    """

    def __init__(self, db: Database, known: Hashes) -> None:
        """Start an empty index. `known` has the hash of each patient's id, sorted."""
        self._db, self._shared = db, known[1:][known[1:] == known[:-1]]
        self._chunks: list[tuple[Path, Path | int]] = []
        """The file of hashes, and that of their row keys, or the first key where the others follow it."""

    def add(self, found: Hashes, row_keys: NDArray[np.int64]) -> None:
        if len(found):
            in_a_run = bool((np.diff(row_keys) == 1).all())
            self._chunks.append((self._saved(found), int(row_keys[0]) if in_a_run else self._saved(row_keys)))

    def _saved(self, values: NDArray[np.uint64] | NDArray[np.int64]) -> Path:
        # Unlike NumPy's own writer, this gives the system's error number when the disk is full.
        (path := self._db.scratch_file(".bin")).write_bytes(values.data)
        return path

    def rows_with(self, wanted: Hashes) -> pl.DataFrame | None:
        """Find the `row_key` and `id_hash` of rows with these hashes. Return None if two patients may share one."""
        if np.isin(wanted, self._shared).any():
            return None
        sieve, low_bits = np.zeros(1 << _SIEVE_BITS, dtype=bool), (1 << _SIEVE_BITS) - 1
        sieve[wanted & low_bits] = True
        parts = [pl.DataFrame(schema={"row_key": pl.Int64, "id_hash": pl.UInt64})]
        for path, keys in self._chunks:
            found = np.fromfile(path, np.uint64)
            rows = np.flatnonzero(sieve.take(found.view(np.int64) & low_bits))
            rows = rows[np.isin(found[rows], wanted)]
            row_keys = rows + keys if isinstance(keys, int) else np.fromfile(keys, np.int64)[rows]
            parts.append(pl.DataFrame({"row_key": row_keys, "id_hash": found[rows]}))
        return pl.concat(parts)
