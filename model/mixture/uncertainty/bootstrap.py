"""The bootstrap of the whole fit: resample hospitals, search for the clusters again, and match them to the fit's."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import special

from ....common.partitions import jaccard, matching
from ...numerics.arrays import Array, dense_rank
from ...numerics.workers import Runner
from ..estimation.engine import Solution
from ..estimation.fit_data import FitData
from ..search.explore import StartingPoints
from ..search.grid_search import GridSearch
from ..search.starts import Start
from ..settings import ModelSettings
from .inference import Inference

Scheme = Callable[[FitData, np.random.Generator], tuple[Array, Array]]
"""A function that draws the rows of a replicate, and their hospitals."""

_BATCH = 5
_MIN_REPLICATES = 10


class Replicate(NamedTuple):
    estimates: Array
    """The estimates, in the order of the parameter table."""
    stability: Array


class Bootstrap(NamedTuple):
    intervals: pl.DataFrame
    """The columns to add to the parameter table."""
    stability: Array
    """Each cluster's mean Jaccard index with its counterpart."""
    failed: float


def whole_hospitals(data: FitData, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw hospitals with replacement, each with all its patients. One that is drawn twice counts as two.

    If there is only one hospital, its people are drawn. A person is drawn with all their episodes, as a patient of the
    hospital of one of them, which is chosen at random. The episodes that a draw has in another hospital form a
    group of their own, since a row that came twice into one group would look like a difference between hospitals.
    """
    person = data.outcome.person
    if data.n_groups == 1:
        rows, _ = _whole_units(np.arange(len(data)) if person is None else dense_rank([person]), None, rng)
        return rows, np.zeros(len(rows), dtype=np.int64)
    if person is None:
        return _whole_units(data.group, data.n_groups, rng)

    shuffled, person = rng.permutation(len(data)), dense_rank([person])
    home = data.group[shuffled[np.unique(person[shuffled], return_index=True)[1]]][person]
    rows, copy = _whole_units(home, data.n_groups, rng)
    group = dense_rank([copy, data.group[rows]])
    order = np.argsort(group, kind="stable")
    return rows[order], group[order]


def _whole_units(unit: Array, units: int | None, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw as many units as there are, with replacement. Return their rows, and the number of each row's draw."""
    sizes = np.bincount(unit, minlength=units or 0)
    drawn = rng.integers(len(sizes), size=len(sizes))
    copy = np.arange(len(sizes)).repeat(sizes[drawn])
    place_in_unit = np.arange(len(copy)) - (sizes[drawn].cumsum() - sizes[drawn])[copy]
    return np.argsort(unit, kind="stable")[(sizes.cumsum() - sizes)[drawn][copy] + place_in_unit], copy


def bootstrap(
    data: FitData, solution: Solution, settings: ModelSettings, runner: Runner, scheme: Scheme = whole_hospitals
) -> Bootstrap:
    """Compute percentile intervals. Each replicate has its own seed, so it does not matter where it runs."""
    batches = [range(start, min(start + _BATCH, settings.bootstrap)) for start in range(0, settings.bootstrap, _BATCH)]
    tasks = [partial(_replicates, data, solution, settings, scheme, batch) for batch in batches]
    done = [replicate for batch in runner.run("Bootstrap", tasks) for replicate in batch if replicate]
    size = Inference(data, solution).values().size
    draws = np.array([replicate.estimates for replicate in done]).reshape(len(done), size)
    summary = np.array([_interval(column[np.isfinite(column)], data) for column in draws.T])
    intervals = pl.DataFrame(summary, schema=["bootstrap_se", "bootstrap_lower", "bootstrap_upper"], orient="row")
    stability = np.mean([replicate.stability for replicate in done] or [[np.nan] * solution.candidate.clusters], axis=0)
    return Bootstrap(intervals.fill_nan(None), stability, 1 - len(done) / settings.bootstrap)


def _interval(draws: Array, data: FitData) -> list[float]:
    """Return the SD and Hesterberg's expanded percentiles. Plain ones are too narrow when hospitals are few."""
    if len(draws) < _MIN_REPLICATES:
        return [np.nan] * 3
    units = data.n_groups if data.n_groups > 1 else len(data)
    tail = special.ndtr(special.stdtrit(units - 1, 0.025) * np.sqrt(units / (units - 1)))
    return [draws.std(ddof=1), *np.quantile(draws, [tail, 1 - tail], method="weibull")]


def _replicates(
    data: FitData, solution: Solution, settings: ModelSettings, scheme: Scheme, batch: range
) -> list[Replicate | None]:
    generators = (np.random.default_rng([settings.seed, 7, number]) for number in batch)
    return [_replicate(data, solution, settings, *scheme(data, rng)) for rng in generators]


def _replicate(
    data: FitData, solution: Solution, settings: ModelSettings, rows: Array, group: Array
) -> Replicate | None:
    """Refit a resample from the original labels. The conditional method also searches again from one cluster."""
    sample, carried = data.take(rows, group), solution.labels[rows]
    candidate = solution.candidate
    if not sample.event.any() or (np.ptp(sample.covariates.numbers, axis=1) == 0).any():
        return None
    start = Start("carried", solution.members[..., rows], None if settings.penalty else solution.survival)
    try:
        search = GridSearch(sample, candidate.alone(settings), Runner())
        search.follow("", {candidate: StartingPoints((start,))})
        if settings.method == "conditional":
            search.sweep(1, breadth=1)
        search.select_terms()
    except np.linalg.LinAlgError:  # the replicate's continuous columns are collinear
        return None
    if (best := search.records[candidate].best) is None:
        return None
    order = matching(carried, best.labels, candidate.clusters)
    stability = jaccard(carried, best.labels, candidate.clusters)[np.arange(candidate.clusters), order]
    return Replicate(Inference(sample, best).values()[order].ravel(), stability)
