"""A small programme on the synthetic region, with a model that is quick to fit."""

from pathlib import Path
from unittest import mock

import polars as pl
from support import cli, without_prefect

SHARED = """name = "test"
[extract]
path = "extract"
icd10_from = 2026-01-01
[model]
clusters = 1
baseline = "weibull"
sensitivity = false
jobs = 1
[cohort]
data_through = 2026-09-30
index.from = 2023-01-01
"""
INDICATORS = {
    "ami-death": 'preset = "ami"',
    "stroke-death": 'preset = "stroke"',
    "ami-readmission": 'preset = "ami", outcome = "readmission"',
}
TOO_FEW = {"ami-one-week": 'preset = "ami", index = { from = 2024-01-01, to = 2024-01-02 }'}


def write_region(folder, residents=8000):
    assert cli("synth", folder, "--preset=region", f"--residents={residents}").status == 0
    return write_programme(folder, INDICATORS)


def write_programme(folder, indicators, more=""):
    lines = "".join(f'[[indicator]]\nname = "{name}"\ncohort = {{ {own} }}\n' for name, own in indicators.items())
    (folder / "study.toml").write_text(SHARED + more + lines, encoding="utf-8")
    return folder


def run(folder, *options, study="study.toml", out="outputs"):
    """The outcome of `frailmix run --json`, and the calls that would have sent a notification."""
    with without_prefect(), mock.patch("frailmix.flows.news.notify") as notify:
        return cli("run", folder / study, "--out", folder / out, "--json", *options), notify.call_args_list


def published(folder, *options, **places):
    outcome, _ = run(folder, *options, **places)
    assert outcome.status == 0, outcome.err
    return outcome.json


def table(run, name):
    return pl.read_csv(Path(run) / f"{name}.csv", infer_schema=False)
