"""Time and memory of the model and of the commands around it.

python benchmarks/model_speed.py [PART ...] [quick]     where a part is start, lifelines, grid, scale or commands

`quick` leaves out the largest table.
"""

import json
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import polars as pl

from common import COLUMNS, PUBLIC_DATA, Measured, least, lombardy, measure, show
from frailmix import FrailtyCWM, frailty_regression

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "package" / "examples" / "lombardy_like.csv"
RECORDED = ROOT / "tests" / "reference" / "lombardy_like.json"
OPTIONS = [f"--{name}={value}" for name, value in COLUMNS.items()]
Rows = Iterator[tuple[str, str]]


def start(_: Path) -> Rows:
    frame, recorded = pl.read_csv(REFERENCE), json.loads(RECORDED.read_text())
    options = COLUMNS | {"baseline": "lognormal", "method": "paper", "start_column": "start", "tolerance": 1e-8}
    model = FrailtyCWM(time="years", **options)
    seconds = least(lambda: model.fit(frame).parameters_, 5, time.process_time)
    assert abs(model.loglik_ - recorded["loglik"]) < 0.001
    yield "One start, from the frame to `parameters_`", f"{seconds:.2f} CPU s"
    whole = least(lambda: model.fit(frame).summary(), 3, time.process_time)
    yield "The same with every table, for `summary()`", f"{whole:.2f} CPU s"


def lifelines(_: Path) -> Rows:
    from lifelines import WeibullAFTFitter

    path = PUBLIC_DATA / "survival" / "ist.csv"
    if not path.is_file():
        yield "Weibull regression on the stroke trial", "not run: set FRAILMIX_PUBLIC_DATA"
        return
    for regressors in (["drowsy", "aspirin"], ["age", "sbp", "female", "drowsy", "aspirin", "heparin"]):
        table = pd.read_csv(path)[["time", "status", *regressors]]
        ours = least(lambda t=table, r=regressors: frailty_regression(t, group=None, regressors=r).parameters_, 10)
        theirs = least(lambda t=table: WeibullAFTFitter().fit(t, "time", "status"), 3)
        result = f"{ours * 1000:.0f} ms; lifelines {theirs * 1000:.0f} ms; {theirs / ours:.0f} times faster"
        yield f"Weibull regression on the stroke trial, {len(regressors)} regressors", result


def _first_use(folder: Path) -> dict[str, str]:
    """An environment with no compiled code and no Prefect database yet."""
    return os.environ | {name: tempfile.mkdtemp(dir=folder) for name in ("NUMBA_CACHE_DIR", "PREFECT_HOME")}


def _fit(table: Path, *options: str, env: dict[str, str] | None = None) -> Measured:
    return measure("fit", table, "--out", table.parent / "fit", *OPTIONS, *options, env=env)


def grid(folder: Path) -> Rows:
    (table := folder / "table.csv").write_bytes(REFERENCE.read_bytes())
    env = _first_use(folder)
    first, *again = (_fit(table, "--time=days", env=env) for _ in range(4))
    yield "`frailmix fit`, default grid, 3,086 patients", str(min(again))
    yield "The same on first use, which compiles", str(first)


def scale(folder: Path) -> Rows:
    for times in (10,) if "quick" in sys.argv else (10, 100):
        lombardy(6, scale=times).write_csv(table := folder / "table.csv")
        yield f"The same with {times} times the patients and hospitals", str(_fit(table))


def commands(folder: Path) -> Rows:
    (study := folder / "study.toml").write_text('name = "a"\n[extract]\npath = "."\n[model]\nstrats = 3\n')
    yield "`frailmix --help`", f"{min(measure('--help').seconds for _ in range(5)):.2f} s"
    yield "An error in the study file", f"{min(measure('run', study, status=2).seconds for _ in range(5)):.2f} s"
    env = _first_use(folder)
    first, again = (measure("demo", cwd=tempfile.mkdtemp(dir=folder), env=env) for _ in range(2))
    yield "`frailmix demo`", str(again)
    yield "The same on first use", str(first)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    every = start, lifelines, grid, scale, commands
    parts = [part for part in every if part.__name__ in sys.argv] or every
    with tempfile.TemporaryDirectory() as scratch:
        show(["Work", "Measured"], (row for part in parts for row in part(Path(scratch))))
