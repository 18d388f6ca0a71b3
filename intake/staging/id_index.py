"""Where each id's rows are, so that a large table's ids are decoded only once.

Decoding them is most of the work of reading such a table. The pass that links them to the patients leaves their hashes
in the scratch folder, at 8 bytes a row, and the cohort's rows are later found among those.
"""

from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..database import Database
from .hashes import Hashes

_SIEVE_BITS = 20


class IdIndex:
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
