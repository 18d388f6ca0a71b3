"""Running the starts of one candidate of the grid, and keeping the best fit and the outcome of each start."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...errors import Inadmissible
from ...numerics.arrays import Array
from ..estimation.cem import cem
from ..estimation.em import FINISH, em, softened
from ..estimation.engine import Candidate, Engine, Leg, Solution
from ..estimation.fit_data import FitData
from ..estimation.members import Members, as_labels
from ..estimation.survival_fit import EXACT
from ..settings import ModelSettings
from .starts import PROTOTYPES, Start, grown, merged

_RANKING_TOLERANCE = 0.5
_IMPROVEMENT = 1e-6


class Attempt(NamedTuple):
    """One start's outcome. A rejected start has no objective."""

    kind: str
    loglik: float | None
    iterations: int
    outcome: str
    rejection: str | None = None
    """Why the start was not admissible."""

    @classmethod
    def rejected(cls, kind: str, iterations: int, reason: object) -> "Attempt":
        return cls(kind, None, iterations, f"rejected: {reason}", str(reason))


@dataclass
class CandidateRecord:
    """All that is known of a candidate."""

    best: Solution | None = None
    attempts: list[Attempt] = field(default_factory=list)
    tried: dict[bytes, Attempt] = field(default_factory=dict)
    """The attempts, by the fingerprint of their starting partition."""
    ends: list[Start] = field(default_factory=list)
    """Where the latest k-prototypes starts ended, for other models to continue from. A rejected one is unchanged."""


class StartingPoints(NamedTuple):
    """What to try next in a candidate."""

    starts: tuple[Start, ...] = ()
    smaller: Solution | None = None
    larger: Solution | None = None
    breadth: int = 2
    """How many neighbours of each kind to refine."""


def explore(
    data: FitData,
    candidate: Candidate,
    settings: ModelSettings,
    record: CandidateRecord,
    starting_points: StartingPoints,
    kept: Array | None = None,
) -> CandidateRecord:
    """Run the starts, and return the candidate's record with them added."""
    engine = Engine(data, candidate, settings, kept)
    record = CandidateRecord(record.best, list(record.attempts), dict(record.tried))
    starts = list(starting_points.starts)
    if starting_points.smaller:
        starts += _most_promising(engine, grown(data, starting_points.smaller), record, starting_points.breadth)
    if larger := starting_points.larger:
        above = Engine(data, larger.candidate, settings)
        starts += _most_promising(engine, merged(larger, above.scores(above.restore(larger))), record, 1)

    finished: list[tuple[int, Solution]] = []
    ends: dict[bytes, Start] = {}
    for start in starts:
        key = _fingerprint(start.members)
        if key not in record.tried:
            record.tried[key], solution = _run(engine, start)
            if solution:
                finished.append((len(record.attempts), solution))
                ends[key] = Start(PROTOTYPES, solution.labels, path=solution.path)
        elif start.kind != PROTOTYPES:
            continue
        record.attempts.append(record.tried[key]._replace(kind=start.kind))
        if start.kind == PROTOTYPES:
            record.ends.append(ends.get(key, start))

    for index, solution in sorted(finished, key=lambda pair: -round(pair[1].loglik, 6)):
        if record.best and solution.loglik <= record.best.loglik + _IMPROVEMENT:
            break
        record.attempts[index], settled = _settle(engine, record.attempts[index].kind, solution)
        record.best = settled or record.best
    return record


def explore_again(
    data: FitData, settings: ModelSettings, record: CandidateRecord, kind: str, survival: Array, kept: Array | None
) -> CandidateRecord:
    """Run on from a candidate's best members, with other terms or settings. The result replaces that best fit."""
    best = record.best
    assert best
    start = StartingPoints((Start(kind, best.members, survival, best.path),))
    return explore(data, best.candidate, settings, replace(record, best=None, tried={}), start, kept)


def _most_promising(engine: Engine, starts: Iterable[Start], record: CandidateRecord, breadth: int) -> list[Start]:
    """Return the best few starts of each kind, judged by the objective after one rough M-step.

    Each kind is ranked separately, because a split on a level does well at once, while a tail needs more steps.
    """
    ranked: dict[str, list[tuple[float, Start]]] = defaultdict(list)
    seen = set()
    for start in starts:
        if (key := _fingerprint(start.members)) in seen:
            continue
        seen.add(key)
        try:
            state = engine.m_step(start.members, start.survival, _RANKING_TOLERANCE)
        except Inadmissible:
            continue
        best = ranked[start.kind]
        best.append((round(state.loglik, 6), start._replace(survival=state.survival)))
        best[:] = sorted(best, key=lambda pair: -pair[0])[:breadth]
    if not ranked and not record.attempts:
        record.attempts.append(Attempt.rejected("neighbour", 0, "no neighbouring partition is admissible"))
    return [start for best in ranked.values() for _, start in best]


def _run(engine: Engine, start: Start) -> tuple[Attempt, Solution | None]:
    tolerance, trace = engine.settings.tolerance, []
    members, climb = as_labels(start.members), cem
    if engine.settings.algorithm == "em" and engine.candidate.clusters > 1:
        members, climb = softened(start.members, engine.candidate.clusters), em
    try:
        state = engine.m_step(members, start.survival, engine.precision(tolerance))
        trace.append(state.loglik)
        return _kept(start.kind, climb(engine, state, trace, tolerance), start.path)
    except Inadmissible as reason:
        return Attempt.rejected(start.kind, len(trace), reason), None


def _settle(engine: Engine, kind: str, solution: Solution) -> tuple[Attempt, Solution | None]:
    """Finish a run that would be its candidate's best, with an exact M-step.

    EM also goes on to a finer tolerance, and the conditional CEM until no patient moves. A run that the tolerance
    stopped may be sliding towards a degenerate cluster, and is then rejected here.
    """
    earlier, trace = solution.path[:-1], list(solution.trace)
    at_rest = solution.ending.converged or solution.ending.fell
    try:
        if solution.shares is not None:
            solution = em(engine, engine.restore(solution), trace, engine.settings.tolerance * FINISH)
            engine.likelihood(solution.labels)  # the tables count whole patients, so those must pass the guards too
        elif engine.settings.method == "conditional" and engine.candidate.clusters > 1 and at_rest:
            solution = cem(engine, engine.m_step(solution.labels, solution.survival, EXACT), trace, 0.0)
        state = engine.m_step(solution.members, solution.survival, EXACT, thorough=engine.candidate.clusters == 1)
        return _kept(kind, engine.solution(state, [*trace[:-1], state.loglik], solution.ending), earlier)
    except Inadmissible as reason:
        return Attempt.rejected(kind, len(trace), reason), None


def _kept(kind: str, solution: Solution, earlier: tuple[Leg, ...]) -> tuple[Attempt, Solution]:
    attempt = Attempt(kind, solution.loglik, len(solution.trace) - 1, solution.ending.text)
    return attempt, replace(solution, path=(*earlier, Leg(solution.candidate, kind, solution.trace)))


def _fingerprint(members: Members) -> bytes:
    """Return a hash that is equal for equal partitions, however their clusters are numbered."""
    labels = as_labels(members).astype(np.int8)
    first = [(labels == cluster).argmax() for cluster in range(labels.max() + 1)]
    return hashlib.sha256(np.argsort(np.argsort(first)).astype(np.int8)[labels].tobytes()).digest()
