"""Erasing patient-level data, which must leave no patient behind and every later check working."""

import json
import re
import shutil
from datetime import UTC, datetime, timedelta
from unittest import mock

import polars as pl
import pytest
from support import ROOT, cli, edge_tables, publish, quick_study, table_study, two_kinds, write_rows

from frailmix.audit.store import Store
from frailmix.validation.findings import ValidationFailed

pytestmark = pytest.mark.slow

STORED = ROOT / "tests" / "stored"
QUICK = "clusters = 1\nsensitivity = false"


def erase(run, *options):
    outcome = cli("erase", run, "--reason", "Kept long enough", "--json", *options)
    assert outcome.status == 0, outcome.err
    return outcome.json


def page(run):
    return (run / "release" / "report.html").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    """A ready table's study with two runs. The second has more patients."""
    folder = tmp_path_factory.mktemp("published")
    frame = two_kinds(n=700).with_columns(patient_id=pl.format("secret-{}", pl.row_index()))
    for rows in (frame[:600], frame):
        publish(table_study(folder, rows, QUICK))
    return folder


@pytest.fixture
def study(published, tmp_path):
    return shutil.copytree(published, tmp_path / "office") / "study.toml"


@pytest.fixture
def store(study):
    return Store(study.parent / "outputs" / "test")


def holding_patients(folder, rows=(600, 700)):
    """Name the files that have an id, or as many rows as a cohort."""

    def holds(path):
        if path.suffix in (".csv", ".parquet") and path.stat().st_size:
            table = (pl.read_parquet if path.suffix == ".parquet" else pl.read_csv)(path.read_bytes())
            return table.height in rows or "secret-" in table.write_csv()
        return b"secret-" in path.read_bytes()

    return [path.name for path in folder.rglob("*") if path.is_file() and holds(path)]


def test_no_patient_is_left_under_the_run_and_the_release_is_untouched(store):
    first, second = store.runs()
    (second / "restricted" / "notes.txt").write_text("Ask about secret-7")
    release = {path: path.read_bytes() for path in (second / "release").rglob("*.*")}
    assert {"cohort.parquet", "risks.parquet", "changes.csv"} < set(holding_patients(second))
    assert erase(second)["remaining"] == [str(first)]
    assert holding_patients(second) == []
    assert release == {path: path.read_bytes() for path in release}
    assert cli("verify", second, "--all", "--json").json["erasures"][second.name]["reason"] == "Kept long enough"
    assert [bool(run["erased"]) for run in cli("runs", store.folder, "--json").json["runs"]] == [False, True]


def test_an_erased_run_still_predicts_compares_and_recomputes(study, store):
    erase(store.folder, "--older-than", 0)
    assert cli("predict", store.folder, study.with_name("table.csv")).status == 0
    assert "patients cannot be compared" in cli("diff", *store.runs()).out
    assert cli("verify", store.folder, "--recompute", "--input", study.with_name("table.csv")).status == 0


def test_a_cut_delivery_is_still_stopped(study, store):
    erase(store.folder, "--older-than", 0)
    frame = pl.read_csv(path := study.with_name("table.csv"))
    frame.filter(pl.col("hospital") != "H03").write_csv(path)
    with pytest.raises(ValidationFailed, match="table, H03: a hospital has lost"):
        publish(study)


def test_the_next_run_names_the_checks_that_needed_the_patients(study, store):
    erase(store.folder)
    frame = pl.read_csv(path := study.with_name("table.csv"))
    pl.concat([frame, frame[:2].with_columns(patient_id=pl.Series(["a", "b"]))]).write_csv(path)
    run = publish(study)
    assert "The check for lost patient ids could not use the last run" in page(run)
    assert "fails verification" not in page(run)
    assert "whose files are erased or damaged" in (run / "before_releasing.txt").read_text()


def test_a_repeat_of_an_erased_run_needs_no_review(study, store):
    erase(store.folder)
    assert not (publish(study) / "before_releasing.txt").exists()


def test_only_what_is_old_enough_is_erased(store):
    first, second = store.runs()
    assert erase(store.folder, "--older-than", 1)["runs"] == []
    old = first.rename(first.with_name(f"{datetime.now(UTC) - timedelta(9):%Y%m%dT%H%M%SZ}-{'0' * 12}"))
    failure = store.failures.write("read_input", "Bad", {"traceback.txt": b"secret-1"})
    assert erase(store.folder, "--older-than", 8)["runs"] == [str(old)]
    assert holding_patients(second)
    assert holding_patients(failure.parent)


def test_failures_and_the_remains_of_a_killed_run_are_erased_too(store):
    failure = store.failures.write("read_input", "Bad", {"traceback.txt": b"secret-1"})
    shutil.copytree(store.runs()[0], store.folder / ".staging")
    assert erase(store.folder, "--older-than", 0)["failures"] == [str(failure)]
    assert holding_patients(store.folder) == []
    assert "erased on" in failure.read_text()


def test_an_interrupted_erasure_shows_and_is_finished_by_another(store):
    run = store.runs()[-1]
    open_elsewhere = mock.Mock(**{"unlink.side_effect": PermissionError(13, "Access is denied")})
    with mock.patch("frailmix.audit.patient_files._own_patient_files", return_value=[open_elsewhere]):
        assert cli("erase", run, "--reason", "First").status == 2
    assert "is recorded as erased, but it is there" in cli("verify", run).err
    erase(run)
    assert "First" in cli("verify", run).out


def test_an_erasure_excuses_no_change_to_the_release_or_to_its_own_record(study, store):
    erase(run := store.runs()[-1])
    later = publish(study)
    record = json.loads((path := run / "erased.json").read_text())
    path.write_text(json.dumps(record | {"files": [*record["files"], "release/report.html"]}))
    (run / "release" / "report.html").unlink()
    assert "release/report.html is missing" in cli("verify", run).err
    assert f"{run.name}/erased.json has changed" in cli("verify", later).err


def test_a_folder_that_was_removed_by_hand_can_be_put_on_record(store):
    shutil.rmtree((run := store.runs()[0]) / "restricted")
    assert cli("verify", store.folder, "--all").status == 3
    erase(run)
    assert re.search(r"\d+ of its other restricted files had been removed", cli("verify", store.folder, "--all").out)
    assert "its exact tables were removed" in cli("diff", *store.runs()).err


def test_somebodys_own_copy_of_a_run_is_named(store):
    copy = shutil.copytree(run := store.runs()[0], run.with_name(f"{run.name} - Copy"))
    assert f"{copy} seems to be a copy of a run" in cli("erase", store.folder, "--older-than", 0, "--reason", "Old").err


def test_older_than_needs_a_studys_folder(store):
    outcome = cli("erase", store.folder.parent, "--older-than", 0, "--reason", "Old")
    assert (outcome.status, "is not a study's folder of runs" in outcome.err) == (2, True)


@pytest.mark.parametrize("stored", ["v1/outputs/*", "extract-0.3", "extract-0.5"])
def test_a_run_of_an_earlier_release_can_be_erased(stored, tmp_path):
    store = Store(shutil.copytree(next(STORED.glob(stored)), tmp_path / "test"))
    run = store.runs()[-1]
    size = json.loads((run / "manifest.json").read_text())["summary"]["patients"]
    assert holding_patients(run, [size])
    erase(run)
    assert [name for name in holding_patients(run, [size]) if name != "quality.csv"] == []
    assert not any(b"dies_day_89" in path.read_bytes() for path in run.rglob("*.*"))
    assert "were erased" in cli("verify", run, "--all").out
    assert cli("diff", run, run).status == 0


@pytest.mark.parametrize("stored", ["extract-0.3", "extract-0.5"])
def test_a_cut_delivery_is_stopped_after_an_earlier_releases_run_is_erased(stored, tmp_path):
    erase(Store(shutil.copytree(STORED / stored, tmp_path / "outputs" / "test")).runs()[-1])
    study, stays = quick_study(tmp_path), edge_tables()["admissions"]
    write_rows(path := tmp_path / "extract" / "admissions.csv", stays[:70])
    with pytest.raises(ValidationFailed, match="records that the last run had are gone"):
        publish(study)
    write_rows(path, stays)
    assert "have been erased" in page(publish(study))
