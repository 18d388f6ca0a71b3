"""Comparing two partitions of the same patients, each labelled from 0."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def overlap(first: Array, second: Array, clusters: int = 0) -> Array:
    """Count the patients by their cluster in each partition, as a square table."""
    size = max(clusters, int(first.max()) + 1, int(second.max()) + 1)
    return np.bincount(first.astype(np.int64) * size + second, minlength=size * size).reshape(size, size)


def jaccard(first: Array, second: Array, clusters: int = 0) -> Array:
    """Return the patients in both clusters as a share of those in either, for each pair of clusters."""
    table = overlap(first, second, clusters)
    return table / np.maximum(table.sum(axis=1, keepdims=True) + table.sum(axis=0) - table, 1)


def _best_pairs(similarity: Array) -> tuple[Array, Array]:
    """Return the rows and columns of the one-to-one pairing with the greatest total."""
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(similarity, maximize=True)


def matching(first: Array, second: Array, clusters: int = 0) -> Array:
    """Find each cluster of `first` in `second`. Jaccard's index lets a small cluster count in full."""
    return _best_pairs(jaccard(first, second, clusters))[1]


def misclassified(first: Array, second: Array) -> float:
    """Return the share of patients whose cluster differs under the best renumbering."""
    table = overlap(first, second)
    return float(1 - table[_best_pairs(table)].sum() / len(first))


def adjusted_rand_index(first: Array, second: Array) -> float:
    """Return Hubert and Arabie's index, which is 1 for the same partition and about 0 for unrelated ones."""
    table = overlap(first, second).astype(float)
    both, rows, columns, every = ((n * (n - 1) / 2).sum() for n in (table, table.sum(1), table.sum(0), table.sum()))
    chance = rows * columns / every
    room = (rows + columns) / 2 - chance
    return float((both - chance) / room) if room > 0 else 1.0
