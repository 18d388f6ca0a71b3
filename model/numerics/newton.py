"""Newton's method for a batch of small, independent, box-constrained maximisations."""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from .arrays import Array
from .compiled import Flags2, Floats2, Floats3, compiled


class Point(Protocol):
    """An objective's value (batch,), gradient (batch, k) and Hessian (batch, k, k)."""

    @property
    def value(self) -> Array: ...
    @property
    def gradient(self) -> Array: ...
    @property
    def hessian(self) -> Array: ...


P = TypeVar("P", bound=Point)


class Box(NamedTuple):
    """Bounds on each of the k parameters, and the farthest that one step may move it."""

    lower: Array
    upper: Array
    reach: Array


class Maximum(NamedTuple, Generic[P]):
    parameters: Array
    point: P
    converged: Array


def maximise(objective: Callable[[Array], P], start: Array, box: Box, free: Array, tolerance: float) -> Maximum[P]:
    """Climb from `start` (batch, k), moving only the `free` parameters, until the predicted gain is below tolerance.

    A step is kept only if the result is finite and not below its start, so an overflow cannot win.
    """
    with np.errstate(all="ignore"):
        x, at = start, objective(start)
        stuck = ~_finite(at)
        gain = np.full(len(x), np.inf)
        for _ in range(300):
            direction, hoped = _direction(x, at, box, free & ~stuck[:, None])
            gain = np.where(stuck, gain, hoped)
            moving = (gain > tolerance) & ~stuck
            if not np.count_nonzero(moving):
                break
            room = np.minimum(np.where(direction < 0, x - box.lower, box.upper - x), box.reach)
            # Slightly past the nearest bound, so that clipping lands on it exactly.
            step = np.fmin.reduce(room * (1 + 1e-12) / np.abs(direction), axis=1, initial=1.0) * moving
            floor = at.value - 1e-14 * np.abs(at.value)
            while True:
                trial = np.minimum(np.maximum(x + step[:, None] * direction, box.lower), box.upper)
                at = objective(trial)
                refused = (step > 0) & ~(_finite(at) & (at.value >= floor + 1e-4 * step * gain))
                if not np.count_nonzero(refused):
                    break
                step[refused] *= 0.3
                hopeless = refused & (step * gain < 1e-13)
                step[hopeless], stuck = 0, stuck | hopeless
            x = trial
    # Rounding can stop the line search just short of a tight tolerance.
    return Maximum(x, at, gain <= max(tolerance, 1e-5))


def _finite(at: Point) -> Array:
    return np.isfinite(at.value + at.hessian.sum(axis=(1, 2)))


def _direction(x: Array, at: Point, box: Box, free: Array) -> tuple[Array, Array]:
    """The Newton direction over the free parameters that no bound blocks, and its predicted gain."""
    on_lower, on_upper = x <= box.lower, x >= box.upper
    active = free & ~np.where(at.gradient < 0, on_lower, on_upper)
    while True:
        direction, gain = _solve(at.hessian, at.gradient, active)
        for index, value in enumerate(gain.tolist()):
            if value < 0:
                direction[index], gain[index] = _solve_indefinite(at.hessian[index], at.gradient[index], active[index])
        blocked = active & np.where(direction < 0, on_lower, on_upper)
        if not np.count_nonzero(blocked):
            return direction, gain
        active = active & ~blocked


@compiled
def _solve(hessian: Floats3, gradient: Floats2, active: Flags2) -> tuple[Array, Array]:
    """Each direction and gain by Cholesky's method. The gain is −1 where the Hessian is not clearly negative definite.

    For a 5 by 5 matrix, a call to LAPACK costs several times the work.
    """
    batch, k = gradient.shape
    direction, gain, factor = np.zeros((batch, k)), np.zeros(batch), np.zeros((k, k))
    for n in range(batch):
        for a in range(k):
            for b in range(a + 1):
                rest = -hessian[n, a, b] if active[n, a] and active[n, b] else 1.0 * (a == b)
                least = 1e-12 * rest + 1e-24
                for c in range(b):
                    rest -= factor[a, c] * factor[b, c]
                factor[a, b] = rest / factor[b, b] if b < a else np.sqrt(rest) if rest >= least else np.nan
            rest = gradient[n, a] if active[n, a] else 0.0
            for c in range(a):
                rest -= factor[a, c] * direction[n, c]
            direction[n, a] = rest / factor[a, a]
            gain[n] += direction[n, a] * direction[n, a] / 2
        for a in range(k - 1, -1, -1):
            for c in range(a + 1, k):
                direction[n, a] -= factor[c, a] * direction[n, c]
            direction[n, a] /= factor[a, a]
        if np.isnan(gain[n]):
            gain[n] = -1
    return direction, gain


def _solve_indefinite(hessian: Array, gradient: Array, active: Array) -> tuple[Array, float]:
    """With each wrong or flat curvature turned round or floored."""
    curvature = np.where(np.outer(active, active), -hessian, np.eye(len(active)))
    gradient = np.where(active, gradient, 0)
    scale = np.maximum(np.abs(curvature.diagonal()), 1e-12) ** -0.5
    values, vectors = np.linalg.eigh(curvature * np.outer(scale, scale))
    direction = vectors @ (gradient * scale @ vectors / np.maximum(np.abs(values), 1e-12)) * scale * active
    return direction, float(direction @ gradient) / 2
