"""The array type, and numerical helpers that several modules share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

Z95 = 1.959963984540054
"""Half the width of a 95% normal interval, in standard errors."""

_ROWS_AT_A_TIME = 512


def softmax(scores: Array) -> Array:
    """Turn log scores into probabilities, along the first axis."""
    weights = np.exp(scores - scores.max(axis=0))
    return weights / weights.sum(axis=0)


def draw_categories(probabilities: Array, rng: np.random.Generator) -> Array:
    """Draw one category for each column of a (categories, draws) array."""
    return (probabilities.cumsum(axis=0)[:-1] < rng.random(probabilities.shape[1])).sum(axis=0)


def is_whole(counts: Array) -> bool:
    """Tell whether these are counts of whole patients. Those are held as integers, and sums of shares as floats."""
    return counts.dtype.kind != "f"


def is_binary(values: Array) -> bool:
    """Tell whether there are at most two distinct values."""
    return bool(((values == values.min()) | (values == values.max())).all())


def bisect(reached: Callable[[Array], Array], low: Any, high: Array, steps: int = 50) -> tuple[Array, Array]:
    """Narrow each bracket around the least value at which a test becomes true."""
    for _ in range(steps):
        middle = (low + high) / 2
        found = reached(middle)
        low, high = np.where(found, low, middle), np.where(found, middle, high)
    return low, high


def jacobian(function: Callable[[Array], Array], point: Array) -> Array:
    """Return the derivatives (outputs, inputs) of an analytic function, exact to rounding by the complex step."""
    steps = 1e-20 * np.where(point == 0, 1.0, np.abs(point))
    return np.array([np.imag(function(point + 1j * step)) for step in np.diag(steps)]).T / steps


def cross_products(rows: Array, weights: Array, about: Array | None = None) -> Array:
    """Return Σ w xxᵀ over the rows x, less `about`. No weight may be negative.

    A few rows are taken at a time, so that they stay in the processor's cache, and BLAS computes one triangle only.
    """
    total, used = np.zeros((rows.shape[1],) * 2), np.flatnonzero(weights)
    roots, every = np.sqrt(weights[used])[:, None], len(used) == len(rows)
    for start in range(0, len(used), _ROWS_AT_A_TIME):
        part = slice(start, start + _ROWS_AT_A_TIME)
        block = rows[part] if every else rows.take(used[part], axis=0)
        scaled = (block if about is None else block - about) * roots[part]
        total += scaled.T @ scaled
    return total


def dense_rank(columns: list[Array]) -> Array:
    """Return the rank of each row among the distinct rows, in lexicographic order of the columns."""
    key, size = np.zeros(len(columns[0]), dtype=np.int64), 1
    for column in columns:
        codes, count = _ordinal(column)
        if size * count >= 2**62:
            distinct, key = np.unique(key, return_inverse=True)
            if (size := len(distinct)) == len(key):  # no two rows tie, so later columns change nothing
                return key
        key, size = key * count + codes, size * count
    if size > 8 * len(key):
        return np.unique(key, return_inverse=True)[1]
    return (np.bincount(key, minlength=size) > 0).cumsum()[key] - 1


def _ordinal(column: Array) -> tuple[Array, int]:
    """Return integers from 0 in the order of the values, and a bound on them. Small whole numbers need no sorting."""
    low, high = float(column.min()), float(column.max())
    if high - low < len(column) and ((codes := (column - low).astype(np.int64)) + low == column).all():
        return codes, int(high - low) + 1
    distinct, codes = np.unique(column, return_inverse=True)
    return codes, len(distinct)
