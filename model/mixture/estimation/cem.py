"""Classification EM: each patient is moved to their best cluster, and the clusters are fitted again."""

import numpy as np

from .engine import CONVERGED, FELL, OUT_OF_ITERATIONS, Ending, Engine, Solution, State
from .members import classify

_ROUNDING = 1e-7
"""A smaller fall in the objective is rounding error."""


def cem(engine: Engine, state: State, trace: list[float], tolerance: float) -> Solution:
    """Classify and refit until the objective's relative change is below the tolerance, or no patient moves.

    The objective is taken in scaled time, so the stopping point does not depend on the unit of time.
    It is appended to `trace`, so that the caller has it even if the run is rejected.
    """
    ending, precision = OUT_OF_ITERATIONS, engine.precision(tolerance)
    seen: set[bytes] = set()
    slack = 0.0
    while len(trace) <= engine.settings.max_iterations:
        labels = classify(engine.scores(state))
        settled = np.array_equal(labels, state.members)
        following = state if settled else engine.m_step(labels, state.survival, max(precision, slack))
        change = following.loglik - state.loglik
        if change < 0 and engine.settings.method == "conditional":
            # This can happen with an empty positive-stable caseload, or a regressor that has become aliased.
            ending = FELL if change < -_ROUNDING else CONVERGED
            break
        if engine.settings.method == "conditional" and tolerance:
            # An M-step only has to avoid a fall, so it can be rough while the new labels gain far more.
            slack = change / 4
        state = following
        trace.append(state.loglik)
        if settled or abs(change) <= tolerance * (1 + abs(state.loglik)):
            ending = CONVERGED
            break
        if engine.settings.method == "paper" and change > 0:
            if (key := state.sums.tobytes() + state.deaths.tobytes()) in seen:
                ending = Ending("stopped in a cycle of partitions")
                break
            seen.add(key)
    return engine.solution(state, trace, ending)
