"""What several test modules share."""

import contextlib
import csv
import io
import json
import shutil
import sys
import warnings
from functools import cache
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import polars as pl
import typer

from frailmix.cli.main import main
from frailmix.model import FitWarning, FrailtyCWM

ROOT = Path(__file__).parent.parent
CASES, REFERENCE = ROOT / "tests" / "cases", ROOT / "tests" / "reference"
EDGE = CASES / "edge_extract"
COMMAND = shutil.which("frailmix", path=Path(sys.executable).parent)
WITHOUT_FIGURES = {"PYTHONPATH": str(ROOT / "tests" / "flows" / "without_figures")}
"""For the environment of a run whose figures nobody looks at."""
LOMBARDY_COLUMNS = {"regressors": "pna,rf", "continuous": "age,mcs", "categorical": "sex,copd,brh"}


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


# Typer would build the whole command line again for each call.
_command_line = cache(typer.main.get_command)


def cli(*arguments):
    """The command, in this process."""
    out, err = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True), io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["frailmix", *map(str, arguments)]),
        mock.patch.object(typer.main, "get_command", _command_line),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        status = main()
    return Outcome(status, out.buffer.getvalue().decode(), err.getvalue())


def fit(frame, **settings):
    """A fit whose warnings are left in `warnings_`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return FrailtyCWM(**settings).fit(frame)


def estimates(model, column="estimate", cluster=1):
    return dict(model.parameters_.filter(cluster=cluster).select("parameter", column).rows())


def without_profiles(study):
    """The text of a study that `synth` or `init` wrote, without the costly search for profiles."""
    from frailmix.flows.study.scaffold import profile_lines

    return study.replace(profile_lines(), "")


def two_kinds(seed=0, n=600, hospitals=10, theta=0.3):
    """Two clear clusters with exponential times, drawn without the product's own sampler."""
    rng = np.random.default_rng(seed)
    kind, hospital, treated = rng.integers(2, size=n), rng.integers(hospitals, size=n), rng.integers(2, size=n)
    frailty = rng.gamma(1 / theta, theta, (2, hospitals)) if theta else np.ones((2, hospitals))
    time = rng.exponential(1 / (np.array([0.03, 0.008])[kind] * frailty[kind, hospital] * np.exp(0.5 * treated)))
    columns = {
        "time": np.minimum(np.ceil(time), 90),
        "status": (time < 89).astype(int),
        "hospital": [f"H{j:02}" for j in hospital],
        "score": rng.normal(10 + 9 * kind, 2).round(1),
        "smoker": np.where(rng.random(n) < 0.3 + 0.3 * kind, "yes", "no"),
        "treated": treated,
        "kind": kind,
    }
    return pl.DataFrame(columns)


TWO_KINDS = {
    "continuous": "score",
    "categorical": "smoker",
    "regressors": "treated",
    "baseline": "weibull",
    "starts": 2,
}


def table_path(name):
    """Two of the reference tables install as examples."""
    return path if (path := REFERENCE / f"{name}.csv").exists() else ROOT / "package" / "examples" / path.name


def read_rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def write_rows(path, rows, header=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, header or list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def edge_tables():
    return {path.stem: read_rows(path) for path in sorted((EDGE / "extract").iterdir())}


def write_study(folder, tables=None, extract="", cohort="", more="", source='path = "extract"'):
    """A study like the edge cases', with these native tables."""
    (folder / "extract").mkdir(parents=True, exist_ok=True)
    for name, rows in (tables or {}).items():
        write_rows(folder / "extract" / f"{name}.csv", rows)
    rules = cohort or "data_through = 2021-07-31\nmin_hospital_patients = 3"
    text = f'name = "test"\n[extract]\n{source}\n{extract}\n[cohort]\n{rules}\n{more}\n'
    (folder / "study.toml").write_text(text, encoding="utf-8")
    return folder / "study.toml"


def toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(toml, value))}]"
    return json.dumps(value) if isinstance(value, str | bool) else str(value)


def cohort_of(study):
    """The outcome of `frailmix cohort`, and the rows of the cohort if it wrote one."""
    out = study.parent / "out"
    outcome = cli("cohort", study, "--out", out)
    return outcome, read_rows(out / "cohort.csv") if outcome.status == 0 else None


def checked(study):
    """What `frailmix check --json` prints, with each rule's row also under its name and table."""
    outcome = cli("check", study, "--json")
    found = outcome.json | {"status": outcome.status, "err": outcome.err}
    return found | {(row["rule"], row["table"]): row for row in found.get("rules", ()) if row["failed"]}


def assert_edge_cohort(study):
    outcome, rows = cohort_of(study)
    assert outcome.status == 0, outcome.err
    assert rows == read_rows(EDGE / "expected_cohort.csv")
    assert read_rows(study.parent / "out" / "attrition.csv") == read_rows(EDGE / "expected_attrition.csv")
    return outcome


QUICK_MODEL = (
    '[model]\nclusters = 1\nbaseline = "weibull"\ncontinuous = []\ncategorical = []\nregressors = ["copd"]\njobs = 1\n'
)


def quick_study(folder, more=""):
    """The edge cases with the smallest model, for tests of everything around the fit."""
    return write_study(folder, edge_tables(), more=f"{QUICK_MODEL}{more}")


def table_study(folder, frame, model="", more=""):
    folder.mkdir(parents=True, exist_ok=True)
    frame.write_csv(folder / "table.csv")
    settings = (
        'continuous = "score"\ncategorical = "smoker"\nregressors = "treated"\nbaseline = "weibull"\nstarts '
        "= 2\njobs = 1"
    )
    text = f'name = "test"\n[table]\npath = "table.csv"\n[model]\n{settings}\n{model or "clusters = 2"}\n{more}\n'
    (folder / "study.toml").write_text(text, encoding="utf-8")
    return folder / "study.toml"


def publish(study, out=None, call=None, accept_change=None, figures=False):
    """Every stage, in this process and without Prefect. Returns the run's folder.

    Figures take most of its time. With "unrendered" they are made, with their captions and data, but their files are
    left empty.
    """
    from frailmix.audit.store import Store
    from frailmix.flows.stage_caller import StageCaller
    from frailmix.flows.stages.run_setup import staged_run
    from frailmix.flows.stages.sequence import hashing, through_publishing
    from frailmix.flows.study.loading import load_study

    call, store = call or StageCaller(), Store((out or study.parent / "outputs") / "test")
    drawing = {
        True: contextlib.nullcontext(),
        False: mock.patch("frailmix.report.figures.FIGURES", ()),
        "unrendered": mock.patch("frailmix.report.figures._render", lambda _, *paths: [one.touch() for one in paths]),
    }[figures]
    with drawing, store.locked(print), staged_run(load_study(study), store, accept_change) as run:
        return through_publishing(call, run, hashing(call, run)).folder


def read_columns(path, kinds, **settings):
    """Some columns of a ready table, as the commands read them."""
    from frailmix.flows.patient_tables import read_file
    from frailmix.intake.settings import TableSettings

    return read_file(TableSettings(path=path, **settings), kinds)


@contextlib.contextmanager
def without_prefect(scheduled=False):
    """Let `frailmix run` do all that it does, but with the flow and its tasks as plain functions, and without figures.

    test_demo.py, test_deployments.py and test_faults.py in tests/flows run the same command through Prefect.
    """
    from frailmix.flows import pipeline

    def plain(**_):
        return lambda function: function

    with (
        mock.patch("frailmix.flows.runtime.server.prefect_server", contextlib.nullcontext),
        mock.patch("frailmix.flows.runtime.server.silence_console"),
        mock.patch.multiple(pipeline, refresh=pipeline.refresh.fn, get_run_logger=mock.Mock(), _show=mock.Mock()),
        mock.patch.object(pipeline, "_is_scheduled", return_value=scheduled),
        mock.patch.multiple("frailmix.flows.runtime.tasks", task=plain, flow=plain, get_run_logger=mock.Mock()),
        mock.patch("frailmix.flows.runtime.tasks.quote", lambda argument: argument),
        mock.patch("frailmix.report.figures.FIGURES", ()),
    ):
        yield


def after_stage(name, action):
    """A caller of stages that calls `action(run)` once the named stage has ended."""
    from frailmix.flows.stage_caller import StageCaller

    class Interfering(StageCaller):
        def __call__(self, label, stage, run, *arguments):
            result = super().__call__(label, stage, run, *arguments)
            if stage.__name__ == name:
                action(run)
            return result

    return Interfering()
