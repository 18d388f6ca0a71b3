"""No command writes over a file that it reads."""

import shutil

import pytest
from support import cli, edge_tables, table_study, two_kinds, write_study

from frailmix.flows.stages.fit_model import FIT_FILES

pytestmark = pytest.mark.slow

MODEL = ["--clusters=1", "--baseline=weibull", "--regressors=treated", "--jobs=1"]


def assert_refused(folder, *arguments):
    def contents():
        return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}

    before, outcome = contents(), cli(*arguments)
    assert (outcome.status, "Give another place as --out" in outcome.err) == (2, True), outcome.err
    assert contents() == before


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    two_kinds().write_csv((folder := tmp_path_factory.mktemp("fit")) / "new.csv")
    options = ["--clusters=1-2", "--continuous=score", "--sensitivity", "--starts=1"]
    assert cli("fit", folder / "new.csv", "--out", folder, *MODEL, *options).status == 0
    return folder


def test_the_files_of_a_fit_are_all_known_beforehand(fitted):
    assert {path.name for path in fitted.iterdir()} == {"new.csv", *FIT_FILES}


@pytest.mark.parametrize("name", ["hospitals.csv", "sensitivity.csv"])
def test_fit(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    two_kinds().write_csv(name)
    assert_refused(tmp_path, "fit", name, "--out", ".", *MODEL)


def test_fit_into_the_folder_that_it_reads(tmp_path):
    two_kinds().write_csv(tmp_path / "2020.csv")
    assert_refused(tmp_path, "fit", tmp_path, "--out", tmp_path / "results", *MODEL)
    assert cli("fit", tmp_path, "--out", tmp_path / "_results", *MODEL).status == 0


@pytest.mark.parametrize("out", ["new.csv", "model.json", "hard.csv", "soft.csv"])
def test_predict(out, fitted, tmp_path):
    shutil.copytree(fitted, tmp_path, dirs_exist_ok=True)
    (tmp_path / "hard.csv").hardlink_to(tmp_path / "new.csv")
    (tmp_path / "soft.csv").symlink_to(tmp_path / "new.csv")
    assert_refused(tmp_path, "predict", tmp_path, tmp_path / "new.csv", "--out", tmp_path / out)


@pytest.mark.parametrize(("command", "name"), [("cohort", "cohort"), ("check", "quality")])
def test_an_extracts_table(command, name, tmp_path):
    tables = edge_tables()
    tables[name] = tables.pop("patients")
    study = write_study(tmp_path, tables, f'tables.patients.file = "{name}"')
    assert_refused(tmp_path, command, study, "--out", tmp_path / "extract")


@pytest.mark.parametrize(("command", "name"), [("cohort", "cohort.csv"), ("check", "quality.csv")])
def test_a_studys_ready_table(command, name, tmp_path):
    study = table_study(tmp_path, two_kinds())
    (tmp_path / "table.csv").rename(tmp_path / name)
    study.write_text(study.read_text().replace("table.csv", name))
    assert_refused(tmp_path, command, study, "--out", tmp_path)


def test_an_extract_whose_table_is_in_doubt(tmp_path):
    tables = edge_tables()
    tables["cohort"] = tables.pop("patients")
    study = write_study(tmp_path, tables, 'tables.patients.file = "cohort"')
    shutil.copy(tmp_path / "extract" / "cohort.csv", tmp_path / "extract" / "cohort.tsv")
    assert_refused(tmp_path, "cohort", study, "--out", tmp_path / "extract")
