"""Partitions to start from: k-prototypes, and the neighbours of a partition with one cluster more or fewer."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array
from ..estimation.engine import Leg, Solution
from ..estimation.fit_data import FitData
from ..estimation.members import Members, classify

PROTOTYPES = "k-prototypes"
_SPLIT_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)
_TAIL_SHARES = (0.02, 0.05, 0.12)


class Start(NamedTuple):
    kind: str
    members: Members
    survival: Array | None = None
    """Working parameters to start the first M-step from, where a neighbouring fit has some."""
    path: tuple[Leg, ...] = ()
    """The runs that led to the solution that this start was made from."""


def _features(data: FitData) -> tuple[Array, Array]:
    """Return the numeric columns and the coded ones. If there are none, use the time and the regressors."""
    if not data.schema.profile_columns:
        numeric = np.array([np.log(data.outcome.time), *data.design.T])
        return numeric[np.ptp(numeric, axis=1) > 1e-9], np.empty((0, len(data)), dtype=np.int8)
    return data.covariates.numbers, data.covariates.codes


def k_prototypes(data: FitData, clusters: int, count: int, seed: int) -> list[Start]:
    """Run Huang's k-prototypes from random patients. Its distance adds squared z-scores and weighted mismatches."""
    numeric, levels = _features(data)
    numeric = (numeric - numeric.mean(axis=1, keepdims=True)) / numeric.std(axis=1, keepdims=True)
    indicators = [np.array([codes == code for code in range(codes.max() + 1)], dtype=float) for codes in levels]
    features = np.concatenate([numeric, *indicators])
    ends = np.cumsum([len(numeric), *map(len, indicators)])
    # As is usual, the weight of a mismatch is the numeric variance divided by the mean Gini impurity.
    impurity = np.mean([1 - (part.mean(axis=1) ** 2).sum() for part in indicators] or [1.0])
    # Every second start almost ignores the levels, which would hide clusters that differ only in their numbers.
    balance = 1 / max(float(impurity), 0.05)

    def run(rng: np.random.Generator, mismatch: float) -> Array:
        centres = features[:, rng.choice(len(data), clusters, replace=clusters > len(data))].T.copy()
        labels = np.zeros(len(data), dtype=np.int64)
        for _ in range(30):
            means = centres[:, : len(numeric)]
            weights = [2 * means]
            for part in np.split(centres, ends, axis=1)[1:-1]:
                weights.append(mismatch * (np.arange(part.shape[1]) == part.argmax(axis=1)[:, None]))
            closest = classify(np.concatenate(weights, axis=1) @ features - (means**2).sum(axis=1, keepdims=True))
            moved, labels = np.count_nonzero(closest != labels), closest
            if moved <= len(data) // 1000:
                break
            members = (labels == np.arange(clusters)[:, None]).astype(float)
            sizes = members.sum(axis=1, keepdims=True)
            centres = np.where(sizes > 0, members @ features.T / np.maximum(sizes, 1), centres)
        return labels.astype(np.int8)

    return [
        Start(PROTOTYPES, run(np.random.default_rng([seed, clusters, index]), balance * (0.05 if index % 2 else 1)))
        for index in range(count)
    ]


def grown(data: FitData, parent: Solution) -> Iterator[Start]:
    """Yield partitions with one more cluster, which is split from another or is made from a level or a tail."""
    numeric, levels = _features(data)
    labels, clusters = parent.labels, parent.candidate.clusters

    def moved(kind: str, chosen: Array) -> Start:
        source = np.bincount(labels[chosen], minlength=1).argmax()
        survival = parent.survival[[*range(clusters), source]]
        return Start(kind, np.where(chosen, np.int8(clusters), labels), survival, parent.path)

    for cluster in range(clusters):
        members = labels == cluster
        for codes in levels:
            present = np.flatnonzero(np.bincount(codes[members]))
            for code in present[1:] if len(present) <= 2 else present:
                yield moved("split on a level", members & (codes == code))
        for values in numeric:
            for cut in _cuts(values[members], _SPLIT_QUANTILES):
                yield moved("split on a quantile", members & (values > cut))
    if clusters > 1:
        for codes in levels:
            for code in range(codes.max() + 1):
                yield moved("founded on a level", codes == code)
    for values in (*numeric, *-numeric):
        for cut in _cuts(values, _TAIL_SHARES):
            yield moved("founded on a tail", values <= cut)


def _cuts(values: Array, shares: tuple[float, ...]) -> Array:
    return np.unique(np.sort(values)[(np.array(shares) * (len(values) - 1)).astype(int)])


def merged(parent: Solution, scores: Array) -> Iterator[Start]:
    """Yield partitions with one cluster fewer: join two, or send one's members to their second choices."""
    clusters, labels = parent.candidate.clusters, parent.labels

    def without(kind: str, gone: int, moved: Array) -> Start:
        renumbered = (moved - (moved > gone)).astype(np.int8)
        return Start(kind, renumbered, np.delete(parent.survival, gone, axis=0), parent.path)

    for kept, gone in combinations(np.argsort(-parent.sums[:, 0], kind="stable"), 2):
        yield without("merged", gone, np.where(labels == gone, kept, labels))
    for gone in range(clusters):
        second = classify(np.delete(scores, gone, axis=0))
        yield without("dissolved", gone, np.where(labels == gone, second + (second >= gone), labels))
