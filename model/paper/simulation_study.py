"""The paper's simulation study: fit 1 to 4 clusters to each of many tables drawn from its design."""

from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ...common.partitions import adjusted_rand_index, matching, misclassified
from ..mixture.estimation.engine import CONVERGED, Candidate, Engine
from ..mixture.estimation.fit_data import FitData
from ..mixture.estimation.survival_fit import EXACT
from ..mixture.inputs import prepare
from ..mixture.search.grid_search import GridSearch
from ..mixture.settings import ModelSettings
from ..mixture.uncertainty.inference import Inference, profile_estimates
from ..numerics.workers import Runner
from ..options import ColumnNames
from .published import SIMULATION, draw_simulation

_TRUE_MODEL = Candidate(3, "weibull", "gamma")


class Simulation(NamedTuple):
    bic: pl.DataFrame
    """A row for each data set and number of clusters."""
    accuracy: pl.DataFrame
    """A row for each data set, from its three-cluster fit."""
    estimates: pl.DataFrame
    """A row for each data set and parameter. Clusters carry the design's numbers."""
    summary: pl.DataFrame
    """A row for each parameter, over all data sets."""


def simulate(datasets: int, runner: Runner, **options: Any) -> Simulation:
    schema = SIMULATION.schema
    columns = {name: list(getattr(schema, name)) for name in ("regressors", "continuous", "categorical")}
    settings = ModelSettings.checked(clusters="1-4", baseline="weibull", **columns, **options)
    done = runner.run("Data sets", [partial(_one, number, settings) for number in range(1, datasets + 1)])
    by_table = zip(*done, strict=True)
    bic, accuracy, estimates = (pl.DataFrame(list(chain(*rows)), infer_schema_length=None) for rows in by_table)
    summary = estimates.group_by("cluster", "block", "parameter", maintain_order=True).agg(
        pl.col("truth").first(),
        mean=pl.col("estimate").mean(),
        sd=pl.col("estimate").std(),
        mean_known_labels=pl.col("known_labels").mean(),
    )
    return Simulation(bic, accuracy, estimates, summary)


def _one(number: int, settings: ModelSettings) -> tuple[list[dict[str, Any]], ...]:
    table = draw_simulation(np.random.default_rng([settings.seed, number]))
    prepared = prepare(table, ColumnNames(), settings)
    data, truth = prepared.data, table["true_cluster"].to_numpy()[prepared.rows] - 1
    search = GridSearch(data, settings, Runner())
    search.run()
    key = {"dataset": number}
    bic = [key | row for row in search.grid().select("clusters", "bic", "status", "selected").iter_rows(named=True)]
    if (found := search.records[_TRUE_MODEL].best) is None:
        return bic, [], []
    accuracy = {"ari": adjusted_rand_index(truth, found.labels), "misclassified": misclassified(truth, found.labels)}

    engine = Engine(data, _TRUE_MODEL, settings)
    known = Inference(data, engine.solution(engine.m_step(truth, None, EXACT), [], CONVERGED))
    estimates = Inference(data, found).values()[matching(truth, found.labels)].ravel()
    rows = []
    for (g, block, given), true, estimate in zip(known.estimates(), _truth(data), estimates, strict=True):
        name = {"cluster": g + 1, "block": block, "parameter": given.parameter}
        rows.append(key | name | {"truth": true, "estimate": estimate, "known_labels": given.estimate})
    return bic, [key | accuracy], rows


def _truth(data: FitData) -> list[float]:
    """Return the design's parameters, in the order of the parameter table."""
    values = []
    for g, survival in enumerate(SIMULATION.survival):
        size = SIMULATION.weights[g] * len(data)
        values += [found.estimate for _, found in profile_estimates(data, SIMULATION.blocks, g, size)]
        values += list(survival)
    return values
