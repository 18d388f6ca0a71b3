"""Coverage of bootstrap intervals under two resampling schemes, beside the ordinary ones.

python benchmarks/bootstrap_coverage.py [DRAWS] [REPLICATES]
"""

import sys
from functools import partial

import numpy as np
import polars as pl

from common import COLUMNS, lombardy, show
from frailmix.common.partitions import matching
from frailmix.model.mixture.estimation.fit_data import FitData
from frailmix.model.mixture.inputs import prepare
from frailmix.model.mixture.search.grid_search import GridSearch
from frailmix.model.mixture.settings import ModelSettings
from frailmix.model.mixture.uncertainty.bootstrap import bootstrap, whole_hospitals
from frailmix.model.mixture.uncertainty.inference import Inference
from frailmix.model.mixture.uncertainty.label_uncertainty import redraws
from frailmix.model.mixture.uncertainty.parameter_table import parameter_table
from frailmix.model.numerics.workers import Runner
from frailmix.model.options import ColumnNames
from frailmix.model.paper.published import LOMBARDY


def patients_within_hospitals(data: FitData, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    sizes = np.bincount(data.group)
    return (np.cumsum(sizes) - sizes)[data.group] + rng.integers(sizes[data.group]), data.group


def one(number: int, replicates: int) -> pl.DataFrame:
    settings = ModelSettings(**COLUMNS, clusters=3, baseline="lognormal", starts=2, bootstrap=replicates, seed=number)
    table = lombardy(3, number, fixed_sizes=False)
    prepared = prepare(table, ColumnNames(), settings)
    search = GridSearch(prepared.data, settings, Runner())
    search.run()
    solution = search.ranked()[0]
    true_cluster = matching(solution.labels, table["true_cluster"].to_numpy()[prepared.rows] - 1) + 1
    naive = parameter_table(Inference(prepared.data, solution, redraws(prepared.data, solution, settings)), "days")
    naive = naive.select(pl.col("cluster").replace_strict([1, 2, 3], true_cluster), "parameter", "lower", "upper")
    found = [naive.with_columns(interval=pl.lit("naive"), failed=0.0)]
    for scheme in (whole_hospitals, patients_within_hospitals):
        intervals, _, failed = bootstrap(prepared.data, solution, settings, Runner(), scheme)
        limits = {"lower": intervals["bootstrap_lower"], "upper": intervals["bootstrap_upper"]}
        found.append(naive.with_columns(**limits, interval=pl.lit(scheme.__name__), failed=failed))
    return pl.concat(found)


def main(draws: int = 50, replicates: int = 60) -> None:
    # Rounding and reflection move the means, so their true values come from a very large table.
    means = lombardy(4, scale=300).group_by("true_cluster").agg(pl.col("age", "mcs").mean()).sort("true_cluster")
    truth = {"weight": LOMBARDY.weights, "mean[age]": means["age"], "mean[mcs]": means["mcs"]}
    truth |= {"pna": LOMBARDY.beta[:, 0], "theta": LOMBARDY.theta[:, 0]}
    found = pl.concat(Runner(jobs=0).run("", [partial(one, number, replicates) for number in range(draws)]))
    intervals = ["naive", "whole_hospitals", "patients_within_hospitals"]

    def coverage(name: str, interval: str) -> str:
        parts = [found.filter(parameter=name, interval=interval, cluster=g) for g in (1, 2, 3)]
        shares = [
            ((p["lower"] <= v) & (p["upper"] >= v)).fill_null(False).mean()
            for p, v in zip(parts, truth[name], strict=True)
        ]
        return ", ".join(f"{share:.0%}" for share in shares)

    print(f"{draws} draws of {replicates} replicates; three figures are clusters 1, 2 and 3 of the paper.\n")
    rows = [[name, *(coverage(name, interval) for interval in intervals)] for name in truth]
    failed = [f"{found.filter(interval=interval)['failed'].mean():.1%}" for interval in intervals[1:]]
    show(
        ["Parameter", "Without the bootstrap", "Whole hospitals", "Patients within hospitals"],
        [*rows, ["replicates failed", "", *failed]],
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
