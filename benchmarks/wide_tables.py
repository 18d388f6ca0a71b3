"""Time and memory on tables as wide as a real risk model's, with 10 continuous and 30 binary regressors.

python benchmarks/wide_tables.py [PART ...] [quick]     where a part is fits, command or run

`fits` compares with R where Rscript has the package survival (Debian's r-cran-survival). `quick` takes a tenth of the
patients and hospitals.
"""

import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from common import least, measure, show
from frailmix import FitWarning, compare_hospitals, frailty_regression

TERMS = [f"x{n}" for n in range(10)] + [f"b{n}" for n in range(30)]
SHRINK = 10 if "quick" in sys.argv else 1
COXPH = """
library(survival)
table <- read.csv(commandArgs(TRUE)[1])
model <- reformulate(c(names(table)[-(1:4)], "frailty(hospital)"), quote(Surv(time, status)))
seconds <- system.time(fit <- coxph(model, table, ties = "breslow"))
cat(seconds[["user.self"]] + seconds[["sys.self"]], coef(fit))
"""
Rows = Iterator[tuple[str, str]]


def wide_table(patients: int, hospitals: int) -> pl.DataFrame:
    """Weibull times in whole days, cut at 90, with a gamma frailty of variance 0.2. About a quarter die."""
    rng, patients, hospitals = np.random.default_rng(18), patients // SHRINK, hospitals // SHRINK
    measured = rng.normal(size=(patients, 10)).round(3)
    present = rng.random((patients, 30)) < np.linspace(0.02, 0.4, 30)
    hospital = rng.integers(hospitals, size=patients)
    linear = measured @ rng.normal(0, 0.15, 10) + (present - present.mean(axis=0)) @ rng.normal(0, 0.25, 30)
    hazard = rng.gamma(5, 0.2, hospitals)[hospital] * np.exp(linear)
    days = np.ceil(90 * (rng.exponential(size=patients) / (0.25 * hazard)) ** (1 / 0.8))
    columns = {"time": days.clip(max=90).astype(int), "status": (days <= 90).astype(int), "hospital": hospital}
    columns["admitted"] = np.datetime64("2021-01-01") + rng.integers(3 * 365, size=patients).astype("timedelta64[D]")
    return pl.DataFrame(columns | dict(zip(TERMS, [*measured.T, *present.T.astype(int)], strict=True)))


def fits(folder: Path) -> Rows:
    """Time the public calls from the frame, as coxph is timed, on one core."""
    table = wide_table(100_000, 200)

    def parameters(baseline: str) -> pl.DataFrame:
        return frailty_regression(table, regressors=TERMS, baseline=baseline).parameters_

    work = {
        '`frailty_regression(baseline="weibull").parameters_`': lambda: parameters("weibull"),
        '`frailty_regression(baseline="cox").parameters_`': lambda: parameters("cox"),
        "The same with every table, for `summary()`": lambda: frailty_regression(
            table, regressors=TERMS, baseline="cox"
        ).summary(),
        "`compare_hospitals`, with its cross-validation": lambda: compare_hospitals(table, adjust=TERMS),
    }
    ours = {label: least(one, 3, time.process_time) for label, one in work.items()}
    theirs = None
    if shutil.which("Rscript"):
        table.write_csv(path := folder / "table.csv")
        runs = [subprocess.check_output(["Rscript", "-e", COXPH, path]).split() for _ in range(3)]
        theirs, *beta = min([float(value) for value in run] for run in runs)
        difference = np.abs(beta - parameters("cox").filter(block="regression")["estimate"].to_numpy()).max()
        yield "R's `coxph`", f"{theirs:.1f} CPU s; coefficients within {difference:.1g}"
    for label, seconds in ours.items():
        yield label, f"{seconds:.2f} CPU s" + (f", {theirs / seconds:.1f} times faster" if theirs else "")


def command(folder: Path) -> Rows:
    wide_table(100_000, 200).write_csv(table := folder / "table.csv")
    options = "--clusters=1", "--baseline=weibull", f"--regressors={','.join(TERMS)}"
    best = min(measure("fit", table, "--out", folder / "fit", *options) for _ in range(3))
    yield "`frailmix fit` of that table, with verdicts and cross-validation", str(best)


def run(folder: Path) -> Rows:
    (table := wide_table(1_000_000, 500)).write_csv(folder / "table.csv")
    model = f'clusters = 1\nbaseline = "weibull"\ntime_unit = "days"\nregressors = {TERMS}'
    study = f'name = "wide"\n[table]\npath = "table.csv"\nadmitted = "admitted"\n[model]\n{model}\n'
    (folder / "study.toml").write_text(study)
    label = f"`frailmix run` on {table.height:,} patients in {table['hospital'].n_unique()} hospitals"
    yield label, str(measure("run", folder, "--out", folder / "outputs"))


if __name__ == "__main__":
    warnings.simplefilter("ignore", FitWarning)  # the hospitals of these tables differ widely
    parts = [part for part in (fits, command, run) if part.__name__ in sys.argv] or [fits, command, run]
    with tempfile.TemporaryDirectory() as scratch:
        show(["Work", "Measured"], (row for part in parts for row in part(Path(scratch))))
