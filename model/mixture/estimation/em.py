"""Variational EM: each patient has a share in every cluster, and the steps raise a bound on the real likelihood."""

from contextlib import suppress

import numpy as np

from ...errors import Inadmissible
from ...numerics.arrays import Array, softmax
from .engine import CONVERGED, FELL, OUT_OF_ITERATIONS, Engine, Solution, State
from .members import Members, are_shares, as_shares

FINISH = 0.01
"""EM's last steps are small but many. A candidate's best run therefore goes on to this fraction of the tolerance."""
_SOFTENING = 0.05
_NEGLIGIBLE = 1e-12  # a share
_ROUNDING = 1e-10  # a relative fall of the bound
_FIRST_LEAP = 4.0


def softened(members: Members, clusters: int) -> Array:
    """Turn labels into shares that give every patient a little of every cluster.

    A cluster that had no patient with some level would otherwise give it the probability 0, and never gain one.
    """
    shares = as_shares(members, clusters)
    if are_shares(members):
        return shares
    return (1 - _SOFTENING) * shares + _SOFTENING * shares.mean(axis=1, keepdims=True)


def e_step(engine: Engine, state: State) -> Array:
    shares = softmax(engine.scores(state))
    shares[shares < _NEGLIGIBLE] = 0
    return shares


def em(engine: Engine, state: State, trace: list[float], tolerance: float) -> Solution:
    """Take steps until one raises the bound by less than the tolerance, relative to its size.

    Every second step tries to leap ahead along the path of the last two, as in Varadhan and Roland's SQUAREM. A leap is
    kept only if it raises the bound. The bound is appended to `trace`, which the caller keeps if the run is rejected.
    """
    precision, longest = engine.precision(tolerance), _FIRST_LEAP
    while len(trace) <= engine.settings.max_iterations:
        first = engine.m_step(e_step(engine, state), state.survival, precision)
        shares, second = e_step(engine, first), None
        leap, length = _leap(state.members, first.members, shares, longest)
        with suppress(Inadmissible):
            second = engine.m_step(leap, first.survival, precision)
        if second is None or second.loglik < first.loglik:
            second, longest = engine.m_step(shares, first.survival, precision), max(length / 4, 1)
        elif length == longest:
            longest *= 4
        gain, size = second.loglik - state.loglik, 1 + abs(state.loglik)
        if gain < -_ROUNDING * size:  # this can happen when a regressor has become constant in a cluster
            return engine.solution(state, trace, FELL)
        state = second
        trace += [first.loglik, second.loglik]
        if gain <= max(tolerance, _ROUNDING) * size:
            return engine.solution(state, trace, CONVERGED)
    return engine.solution(state, trace, OUT_OF_ITERATIONS)


def _leap(before: Array, between: Array, after: Array, longest: float) -> tuple[Array, float]:
    """Extrapolate from three successive sets of shares. Also return the leap's length, which is 1 for a plain step."""
    step = between - before
    bend = after - between - step
    length = float(np.clip(np.sqrt(np.vdot(step, step) / max(np.vdot(bend, bend), 1e-300)), 1, longest))
    shares = np.maximum(before + 2 * length * step + length**2 * bend, after / 100)
    return shares / shares.sum(axis=0), length
