"""Inverting a few small covariance matrices, where a call to LAPACK costs several times the work."""

import math

import numpy as np

from .arrays import Array
from .compiled import Floats3, compiled


def inverted(covariances: Array) -> tuple[Array, Array]:
    """Return each inverse, and the log of each absolute determinant. Raise `LinAlgError` if a matrix is singular."""
    inverses, log_determinants = _gauss_jordan(covariances)
    if not math.isfinite(sum(log_determinants.tolist())):
        raise np.linalg.LinAlgError("Singular matrix")
    return inverses, log_determinants


@compiled
def _gauss_jordan(matrices: Floats3) -> tuple[Array, Array]:
    """Invert each matrix without pivoting, which a covariance matrix does not need."""
    inverses, log_determinants, size = matrices.copy(), np.zeros(len(matrices)), matrices.shape[1]
    for n in range(len(matrices)):
        for a in range(size):
            pivot, inverses[n, a, a] = inverses[n, a, a], 1.0
            log_determinants[n] += np.log(abs(pivot))
            for c in range(size):
                inverses[n, a, c] /= pivot
            for b in range(size):
                if b != a:
                    factor, inverses[n, b, a] = inverses[n, b, a], 0.0
                    for c in range(size):
                        inverses[n, b, c] -= factor * inverses[n, a, c]
    return inverses, log_determinants
