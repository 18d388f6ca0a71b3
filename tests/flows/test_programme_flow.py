"""A programme on a real Prefect server. Its first run is killed between two indicators."""

import shutil
import signal
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from prefect_api import ask
from programmes import INDICATORS, write_programme, write_region
from support import cli

from frailmix.audit.manifest import Manifest

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="needs signals")]

TWO = {name: INDICATORS[name] for name in ("ami-death", "ami-readmission")}


@pytest.fixture(scope="module")
def runs(tmp_path_factory, server, start, webhook):
    office = write_programme(write_region(tmp_path_factory.mktemp("killed")), TWO)
    store, options = office / "outputs" / "test", {"env": server | {"FRAILMIX_NOTIFY": webhook.address}, "cwd": office}
    killed = start("frailmix", "run", office, breakdown=("SIGKILL", "keep_finished"), **options).wait()
    left = sorted(path.name for path in store.iterdir() if not path.name.startswith("."))
    shutil.copytree(store, office / "as-killed")
    again = start("frailmix", "run", office, **options).wait()
    assert (killed.status, again.status) == (-signal.SIGKILL, 0), again.output
    return SimpleNamespace(office=office, store=store, left=left)


def test_the_kill_leaves_nothing_published(runs):
    assert set(runs.left) <= {"failures"}


def test_erase_removes_what_the_killed_first_run_left(runs):
    left = runs.office / "as-killed"
    assert cli("erase", left, "--older-than=0", "--reason=It was a trial").status == 0
    assert [path for path in left.rglob("*") if path.is_file() and b"P0000" in path.read_bytes()] == []


def test_the_next_run_reuses_the_fit_that_was_finished(runs):
    caches = {path.parent.name: Manifest.read(path).cache for path in runs.store.glob("2*/indicators/*/2*")}
    assert {name: bool(cache["model"].reused_from) for name, cache in caches.items()} == {
        "ami-death": True,
        "ami-readmission": False,
    }
    assert cli("verify", runs.store, "--recompute").status == 0
    assert list(runs.store.glob(".*/")) == []


def test_the_kill_and_the_publication_are_each_told_once(runs, webhook):
    assert [one["title"] for one in webhook.received] == ["frailmix: test failed", "frailmix: test is published"]


def test_each_indicator_is_a_subflow_that_is_given_only_its_name(runs, server):
    completed = ask(server, "flow_runs/filter", {"flow_runs": {"state": {"type": {"any_": ["COMPLETED"]}}}})
    (whole,) = (one for one in completed if Path(one["parameters"].get("study", "")).is_relative_to(runs.office))
    parts = ask(server, "flow_runs/filter", {"flow_runs": {"parent_flow_run_id": {"any_": [whole["id"]]}}})
    assert {one["name"]: one["parameters"] for one in parts} == {name: {"indicator": name} for name in TWO}
    keys = {one["key"] for one in ask(server, "artifacts/filter", {"flow_runs": {"id": {"any_": [parts[0]["id"]]}}})}
    assert keys == {f"{parts[0]['name']}-attrition", f"{parts[0]['name']}-selected-model"}
