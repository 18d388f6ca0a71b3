"""The work done on one cell of the grid at a time: run starts, and keep the best and every outcome."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .arrays import Array
from .data import Data
from .engine import CONVERGED, Cell, Engine, Solution
from .errors import Inadmissible
from .settings import ModelSettings
from .starts import PROTOTYPES, Start, grown, merged
from .survival_fit import EXACT

_RANKING_TOLERANCE = 0.5
_IMPROVEMENT = 1e-6


class Attempt(NamedTuple):
    """One start's outcome. A rejected start has no objective."""

    kind: str
    loglik: float | None
    iterations: int
    outcome: str


@dataclass
class Record:
    """All that is known of a cell."""

    best: Solution | None = None
    attempts: list[Attempt] = field(default_factory=list)
    tried: dict[bytes, Attempt] = field(default_factory=dict)
    """By the fingerprint of the starting partition."""
    ends: list[Start] = field(default_factory=list)
    """Where the latest k-prototypes starts ended, for other models to go on from. A rejected one stands as it began."""


class Leads(NamedTuple):
    """What to try next in a cell."""

    starts: tuple[Start, ...] = ()
    smaller: Solution | None = None
    larger: Solution | None = None
    breadth: int = 2
    """How many neighbours of each kind to refine."""


def explore(data: Data, cell: Cell, settings: ModelSettings, record: Record, leads: Leads) -> Record:
    """Run the leads, and return the cell's record with them added."""
    engine = Engine(data, cell, settings)
    record = Record(record.best, list(record.attempts), dict(record.tried))
    starts = list(leads.starts)
    if leads.smaller:
        starts += _most_promising(engine, grown(data, leads.smaller), record, leads.breadth)
    if leads.larger:
        above = Engine(data, leads.larger.cell, settings)
        starts += _most_promising(engine, merged(leads.larger, above.scores(above.restore(leads.larger))), record, 1)

    finished: list[tuple[int, Solution]] = []
    ends: dict[bytes, Array] = {}
    for start in starts:
        key = _fingerprint(start.labels)
        if key not in record.tried:
            record.tried[key], solution = _run(engine, start)
            if solution:
                finished.append((len(record.attempts), solution))
                ends[key] = solution.labels
        elif start.kind != PROTOTYPES:
            continue
        record.attempts.append(record.tried[key]._replace(kind=start.kind))
        if start.kind == PROTOTYPES:
            record.ends.append(Start(PROTOTYPES, ends.get(key, start.labels)))

    for index, solution in sorted(finished, key=lambda pair: -round(pair[1].loglik, 6)):
        if record.best and solution.loglik <= record.best.loglik + _IMPROVEMENT:
            break
        record.attempts[index], settled = _settle(engine, record.attempts[index].kind, solution)
        record.best = settled or record.best
    return record


def _most_promising(engine: Engine, starts: Iterable[Start], record: Record, breadth: int) -> list[Start]:
    """The best few of each kind, by the objective after one rough M-step.

    Kinds are ranked apart, because a split on a level costs nothing at once, and a tail gains only as it is refined.
    """
    ranked: dict[str, list[tuple[float, Start]]] = defaultdict(list)
    seen = set()
    for start in starts:
        if (key := _fingerprint(start.labels)) in seen:
            continue
        seen.add(key)
        try:
            state = engine.m_step(start.labels.astype(np.int64), start.survival, _RANKING_TOLERANCE)
        except Inadmissible:
            continue
        best = ranked[start.kind]
        best.append((round(state.loglik, 6), start._replace(survival=state.survival)))
        best[:] = sorted(best, key=lambda pair: -pair[0])[:breadth]
    if not ranked and not record.attempts:
        record.attempts.append(Attempt("neighbour", None, 0, "rejected: no neighbouring partition is admissible"))
    return [start for best in ranked.values() for _, start in best]


def _run(engine: Engine, start: Start) -> tuple[Attempt, Solution | None]:
    tolerance, trace = engine.settings.tolerance, []
    try:
        state = engine.m_step(start.labels.astype(np.int64), start.survival, engine.precision(tolerance))
        trace.append(state.loglik)
        return _kept(start.kind, engine.cem(state, trace, tolerance))
    except Inadmissible as reason:
        return Attempt(start.kind, None, len(trace), f"rejected: {reason}"), None


def _settle(engine: Engine, kind: str, solution: Solution) -> tuple[Attempt, Solution | None]:
    """Finish a run that would be its cell's best, with an exact M-step.

    The conditional method also goes on until no patient moves: a run that the tolerance stopped may be sliding
    towards a degenerate cluster, and is then rejected here.
    """
    trace, outcome = list(solution.trace), solution.outcome
    try:
        if engine.settings.method == "conditional" and engine.cell.clusters > 1 and outcome == CONVERGED:
            solution = engine.cem(engine.m_step(solution.labels.astype(np.int64), solution.survival, EXACT), trace, 0.0)
        state = engine.m_step(solution.labels.astype(np.int64), solution.survival, EXACT, engine.cell.clusters == 1)
        return _kept(kind, engine.solution(state, [*trace[:-1], state.loglik], solution.outcome))
    except Inadmissible as reason:
        return Attempt(kind, None, len(trace), f"rejected: {reason}"), None


def _kept(kind: str, solution: Solution) -> tuple[Attempt, Solution]:
    return Attempt(kind, solution.loglik, len(solution.trace) - 1, solution.outcome), solution


def _fingerprint(labels: Array) -> bytes:
    """Equal for equal partitions, however their clusters are numbered."""
    labels = labels.astype(np.int8)
    first = [(labels == cluster).argmax() for cluster in range(labels.max() + 1)]
    return hashlib.sha256(np.argsort(np.argsort(first)).astype(np.int8)[labels].tobytes()).digest()
