"""A run that takes over an earlier cohort or fit gives what a fresh run gives."""

import json
import shutil
from datetime import date

import numpy as np
import polars as pl
import pytest
from support import QUICK_MODEL, edge_tables, publish, toml, two_kinds, write_study

from frailmix.flows.stage_caller import StageCaller
from frailmix.flows.stages.run_setup import scratch_run
from frailmix.flows.stages.sequence import hashing
from frailmix.flows.stages.study_cohort import cohort_key
from frailmix.flows.study.loading import load_study
from frailmix.flows.study.provenance import deciding_settings
from frailmix.flows.study.study_file import keys_of

pytestmark = pytest.mark.slow

MODEL = 'regressors = ["dx", "ward"]\nclusters = 1\nbaseline = "weibull"\nsensitivity = false\njobs = 1'
TABLE = {"path": "table.csv", "admitted": "came"}
CHANGES = {
    "path": "copy.csv",
    "encoding": "cp1250",
    "date_order": "mdy",
    "date_origin": "sas",
    "timezone": "Asia/Tokyo",
    "time": "longer",
    "event": "treated",
    "competing": 2,
    "outcome": "readmission",
    "person": "entered",
    "group": "smoker",
    "admitted": "left",
    "ended": "left",
    "entry": "entered",
    "follow_up": 30,
    "censoring": "discharge",
    "decimal": ".",
    "values": {"dx": {'"410.1"': 411}},
    "missing": {"ward": ["08"]},
    "where": {"smoker": ["yes"]},
    "codes": ["dx"],
    "quantities": ["ward"],
}


def study_with(folder, table):
    lines = "\n".join(f"{key} = {toml(value)}" for key, value in table.items())
    (study := folder / "study.toml").write_text(f'name = "test"\n[table]\n{lines}\n[model]\n{MODEL}\n')
    return study


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("cache")
    frame = two_kinds(n=300).with_columns(
        dx=rng.choice([410.1, 428.1], 300),
        ward=rng.choice(["01", "08", "26"], 300),
        came=date(2023, 1, 1) + pl.duration(days=pl.row_index()),
        longer=pl.col("time") + 1,
        entered=pl.col("time") // 2,
    )
    for name in ("table.csv", "copy.csv"):
        frame.with_columns(left=pl.col("came") + pl.duration(days=pl.col("longer"))).write_csv(folder / name)
    publish(study_with(folder, TABLE))
    return folder


def test_every_setting_of_a_table_is_tried():
    """The others need another kind of input, and change the fit only through its rows."""
    assert set(keys_of("table")) - set(CHANGES) == {"url", "db_schema", "db_table", "positions"}


@pytest.mark.parametrize("key", CHANGES)
def test_a_fit_is_taken_over_only_if_a_fresh_one_is_the_same(key, earlier, tmp_path):
    study = study_with(shutil.copytree(earlier, tmp_path / "office"), TABLE | {key: CHANGES[key]})
    run = publish(study, accept_change="A setting has changed")
    is_reused = json.loads((run / "manifest.json").read_text())["cache"]["model"]["reused_from"] is not None
    assert is_reused == (key in ("path", "encoding", "date_order", "date_origin", "timezone", "decimal"))
    if is_reused:
        fresh = publish(study, out=tmp_path / "fresh")
        for name in ("model.json", "assignments.csv", "risks.parquet"):
            assert (run / "restricted" / name).read_bytes() == (fresh / "restricted" / name).read_bytes()


def test_the_keys_hold_every_setting_of_the_model_the_extract_and_the_cohort(tmp_path):
    """Those that are left out only say where a file is, whose content is hashed, or how many cores work."""
    study = load_study(write_study(tmp_path, edge_tables(), more=QUICK_MODEL))
    deciding = deciding_settings(study)
    left_out = {
        key for name in ("model", "extract", "cohort") for key in set(study.model_dump()[name]) - set(deciding[name])
    }
    assert left_out == {"jobs", "path", "url", "conditions_file", "mcs_file"}
    with scratch_run(study) as run:
        inputs = hashing(StageCaller(), run)
        keys = [cohort_key(run, inputs)]
        for section in ("extract", "cohort"):
            for key in deciding[section]:
                run.settings[section][key] = "another value"
                keys.append(cohort_key(run, inputs))
    assert len(set(keys)) == len(keys)
