"""Newton's method for a batch of small, independent, box-constrained maximisations."""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from .arrays import Array
from .compiled import Flags2, Floats1, Floats2, Floats3, compiled


class Point(Protocol):
    """An objective's value (batch,), gradient (batch, k) and Hessian (batch, k, k)."""

    @property
    def value(self) -> Array: ...
    @property
    def gradient(self) -> Array: ...
    @property
    def hessian(self) -> Array: ...


P = TypeVar("P", bound=Point)


class Derivatives(NamedTuple):
    """A point that holds nothing else."""

    value: Array
    gradient: Array
    hessian: Array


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
        stuck = ~np.isfinite(at.value + at.hessian.sum(axis=(1, 2)))
        free, gain = free & ~stuck[:, None], np.full(len(x), np.inf)
        for _ in range(300):
            direction, hoped = _direction(x, at, box, free)
            gain = np.where(stuck, gain, hoped)
            if not any(value > tolerance for value in hoped.tolist()):
                break
            step, before = _longest_steps(x, direction, hoped, tolerance, *box), at.value
            while True:
                trial = _moved(x, step, direction, box.lower, box.upper)
                at = objective(trial)
                if not np.count_nonzero(refused := _refused(step, gain, before, at.value, at.hessian)):
                    break
                step[refused] *= 0.3
                hopeless = refused & (step * gain < 1e-13)
                step[hopeless], free[hopeless], stuck = 0, False, stuck | hopeless
            x = trial
    # Rounding can stop the line search just short of a tight tolerance.
    return Maximum(x, at, gain <= max(tolerance, 1e-5))


@compiled
def _longest_steps(
    x: Floats2, direction: Floats2, gain: Floats1, tolerance: float, lower: Floats1, upper: Floats1, reach: Floats1
) -> Array:
    """Return the share of each direction to try first. It ends just past the nearest bound, to be clipped onto it."""
    step = np.zeros(len(x))
    for n in range(len(x)):
        longest = 1.0
        for a in range(len(lower)):
            room = x[n, a] - lower[a] if direction[n, a] < 0 else upper[a] - x[n, a]
            if direction[n, a] != 0:
                longest = min(longest, min(room, reach[a]) * (1 + 1e-12) / abs(direction[n, a]))
        step[n] = longest if gain[n] > tolerance else 0.0
    return step


@compiled
def _moved(x: Floats2, step: Floats1, direction: Floats2, lower: Floats1, upper: Floats1) -> Array:
    moved = np.zeros(x.shape)
    for n in range(len(x)):
        for a in range(len(lower)):
            moved[n, a] = min(max(x[n, a] + step[n] * direction[n, a], lower[a]), upper[a])
    return moved


@compiled
def _refused(step: Floats1, gain: Floats1, before: Floats1, value: Floats1, hessian: Floats3) -> Array:
    """Tell which steps led to a point that is not finite, or gained too little of what they promised."""
    refused = np.zeros(len(step), np.bool_)
    for n in range(len(step)):
        total = value[n]
        for a in range(hessian.shape[1]):
            for b in range(hessian.shape[2]):
                total += hessian[n, a, b]
        least = before[n] - 1e-14 * abs(before[n]) + 1e-4 * step[n] * gain[n]
        refused[n] = step[n] > 0 and not (np.isfinite(total) and value[n] >= least)
    return refused


def _direction(x: Array, at: Point, box: Box, free: Array) -> tuple[Array, Array]:
    """Return the Newton direction over the free parameters that no bound blocks, and its predicted gain."""
    active = _unblocked(free, x, at.gradient, box.lower, box.upper)
    while True:
        direction, gain = _solve(at.hessian, at.gradient, active)
        for index, value in enumerate(gain.tolist()):
            if value < 0:
                direction[index], gain[index] = _solve_indefinite(at.hessian[index], at.gradient[index], active[index])
        still_active = _unblocked(active, x, direction, box.lower, box.upper)
        if np.count_nonzero(still_active) == np.count_nonzero(active):
            return direction, gain
        active = still_active


@compiled
def _unblocked(free: Flags2, x: Floats2, heading: Floats2, lower: Floats1, upper: Floats1) -> Array:
    """Return the free parameters, less those on a bound that they head for."""
    active = np.zeros(x.shape, np.bool_)
    for n in range(len(x)):
        for a in range(len(lower)):
            active[n, a] = free[n, a] and not (x[n, a] <= lower[a] if heading[n, a] < 0 else x[n, a] >= upper[a])
    return active


@compiled
def _solve(hessian: Floats3, gradient: Floats2, active: Flags2) -> tuple[Array, Array]:
    """Solve by Cholesky's method. The gain is −1 where the Hessian is not clearly negative definite.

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
    """Solve with each wrong curvature turned round, and each flat one raised to a floor."""
    curvature = np.where(np.outer(active, active), -hessian, np.eye(len(active)))
    gradient = np.where(active, gradient, 0)
    scale = np.maximum(np.abs(curvature.diagonal()), 1e-12) ** -0.5
    values, vectors = np.linalg.eigh(curvature * np.outer(scale, scale))
    direction = vectors @ (gradient * scale @ vectors / np.maximum(np.abs(values), 1e-12)) * scale * active
    return direction, float(direction @ gradient) / 2
