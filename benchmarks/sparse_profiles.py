"""With 40 regressors of which 5 matter in each of two clusters: the shares that the lasso finds, and falsely keeps.

python benchmarks/sparse_profiles.py [DRAWS]     50 by default
"""

import sys
import time
import warnings

import numpy as np
import polars as pl
from joblib import Parallel, delayed
from scenarios import PATIENTS, sparse_profiles

from common import show
from frailmix import FitWarning, FrailtyCWM


def draw(seed: int, patients: int) -> list[float]:
    warnings.simplefilter("ignore", FitWarning)
    frame, truth = sparse_profiles(np.random.default_rng(seed), patients)
    options = {"continuous": "score", "baseline": "weibull", "clusters": "1-3", "starts": 4, "adjust": ["score"]}
    start = time.process_time()
    model = FrailtyCWM(regressors=frame.columns[4:], penalty="lasso", **options).fit(frame)
    seconds, parameters = time.process_time() - start, model.parameters_
    means = parameters.filter(parameter="mean[score]").sort("estimate")["cluster"]
    kept = [
        set(parameters.filter(pl.col("estimate") != 0, block="regression", cluster=cluster)["parameter"])
        for cluster in (means[0], means[-1])
    ]
    pairs = list(zip(kept, truth, strict=True))
    return [sum(len(a & b) for a, b in pairs), sum(len(a - b) for a, b in pairs), model.n_clusters_ == 2, seconds]


def row(patients: int, draws: int) -> list[object]:
    found, false, two, seconds = np.mean(Parallel(-1)(delayed(draw)(seed, patients) for seed in range(draws)), axis=0)
    shares = found / 10, false / 70, false / (found + false), two
    return [f"{patients:,}", *(f"{share:.1%}" for share in shares), f"{seconds:.0f}"]


if __name__ == "__main__":
    draws = int(sys.argv[1]) if len(sys.argv) > 1 else 50
    header = [
        "Patients",
        "Found",
        "Falsely kept, of the idle terms",
        "False, of those kept",
        "2 clusters selected",
        "CPU s",
    ]
    show(header, (row(patients, draws) for patients in (PATIENTS, 1000)))
