"""Stochastic EM: a chain of drawn partitions, whose parameters are averaged after burn-in."""

from dataclasses import replace

import numpy as np

from ....common.partitions import matching
from ...errors import Inadmissible
from ...numerics.arrays import Array, draw_categories, softmax
from ..estimation.engine import CONVERGED, Ending, Engine, Leg, Solution, State
from ..estimation.fit_data import FitData
from ..estimation.members import classify
from ..settings import ModelSettings
from .explore import Attempt, CandidateRecord

_MAX_R_HAT = 1.2
_REDRAWS = 20


def run_chain(data: FitData, start: Solution, settings: ModelSettings, record: CandidateRecord) -> CandidateRecord:
    """Run a chain from `start`, and return the candidate's record with that chain as its result."""
    engine = Engine(data, start.candidate, settings)
    try:
        solution = _chain(engine, start)
    except Inadmissible as reason:
        return replace(record, best=None, attempts=[*record.attempts, Attempt.rejected("SEM", 0, reason)])
    solution = replace(solution, path=(*start.path, Leg(start.candidate, "SEM", solution.trace)))
    attempt = Attempt("SEM", solution.loglik, settings.sem_iterations, solution.ending.text)
    return replace(record, best=solution, attempts=[*record.attempts, attempt])


def _chain(engine: Engine, start: Solution) -> Solution:
    settings, clusters = engine.settings, start.candidate.clusters
    rng = np.random.default_rng([settings.seed, clusters, 1_000_003])
    reference = start.labels.astype(np.int64)
    state = engine.m_step(reference, start.survival, 1e-4)
    trace, sums, survival = [state.loglik], [], []
    for iteration in range(settings.sem_iterations):
        state = _step(engine, state, rng)
        trace.append(state.loglik)
        if iteration < settings.burn_in:
            reference = state.members
        else:
            order = matching(reference, state.members, clusters)
            sums.append(state.sums[order])
            survival.append(state.survival[order])

    # The objective is taken at the mean parameters, with each patient in the most probable cluster under them.
    state = engine.state(reference, np.mean(sums, axis=0), np.mean(survival, axis=0))
    for _ in range(50):
        labels = classify(engine.scores(state))
        if np.array_equal(labels, state.members):
            break
        state = engine.state(labels, state.sums, state.survival)
    worst = split_r_hat(np.concatenate([sums, survival], axis=2).reshape(len(sums), -1)).max()
    ending = CONVERGED if worst <= _MAX_R_HAT else Ending(f"the chain still drifts (split R-hat {worst:.2f})")
    return engine.solution(state, trace, ending)


def _step(engine: Engine, state: State, rng: np.random.Generator) -> State:
    """Draw labels and refit. An inadmissible draw is repeated, and too many in a row reject the chain."""
    failures = 0
    while True:
        try:
            return engine.m_step(draw_categories(softmax(engine.scores(state, rng)), rng), state.survival, 1e-4)
        except Inadmissible:
            failures += 1
            if failures == _REDRAWS:
                raise


def split_r_hat(draws: Array) -> Array:
    """Return Gelman and Rubin's statistic between the two halves of draws of shape (iterations, parameters)."""
    half = len(draws) // 2
    halves = np.array([draws[:half], draws[-half:]])
    within = halves.var(axis=1, ddof=1).mean(axis=0)
    return np.sqrt((half - 1) / half + halves.mean(axis=1).var(axis=0, ddof=1) / np.maximum(within, 1e-12))
