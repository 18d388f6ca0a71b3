"""Manifests, verification, the cache, differences, and runs stored by earlier releases."""

import hashlib
import json
import os
import re
import shutil

import polars as pl
import pytest
from support import ROOT, after_stage, cli, publish, quick_study, table_study, two_kinds

from frailmix.audit.manifest import Manifest
from frailmix.common.user_errors import InputError
from frailmix.flows.commands.recompute import version_note
from frailmix.model import FrailtyCWM
from frailmix.validation.findings import ValidationFailed

pytestmark = pytest.mark.slow


def manifest(run):
    return json.loads((run / "manifest.json").read_text())


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    """Three runs: a first, one with another model setting, and one with changed records."""
    folder = tmp_path_factory.mktemp("history")
    first = publish(quick_study(folder), figures=True)
    second = publish(study := quick_study(folder, 'frailty = "none"'))
    path = folder / "extract" / "patients.csv"
    path.write_text(path.read_text().replace("plain,F,1940-06-15", "plain,,1940-06-15").replace("1940", "1925"))
    return first, second, publish(study)


def test_the_manifest_records_inputs_code_and_outputs(history):
    first, second, third = history
    found = manifest(third)
    patients = (third.parents[2] / "extract" / "patients.csv").read_bytes()
    assert {
        "path": "patients.csv",
        "sha256": hashlib.sha256(patients).hexdigest(),
        "size": len(patients),
        "rows": 45,
    } in found["inputs"]
    assert (
        found["code"]["sql/cohort.sql"] == hashlib.sha256((ROOT / "sql/variables/cohort.sql").read_bytes()).hexdigest()
    )
    assert found["previous"] == {
        "run": second.name,
        "manifest_sha256": hashlib.sha256((second / "manifest.json").read_bytes()).hexdigest(),
    }
    assert (found["format_version"], found["settings"]["cohort"]["follow_up_days"], manifest(first)["previous"]) == (
        1,
        90,
        None,
    )
    assert (third.parent / "latest").read_text().strip() == third.name
    assert [run["name"] for run in cli("runs", third.parents[1], "--json").json["runs"]] == [
        run.name for run in history
    ]
    if os.name == "posix":
        assert {path.stat().st_mode & 0o077 for path in [third / "restricted", *(third / "restricted").iterdir()]} == {
            0
        }


def test_a_model_setting_does_not_rebuild_the_cohort_and_new_records_do(history):
    reused = [{stage: entry["reused_from"] for stage, entry in manifest(run)["cache"].items()} for run in history[1:]]
    assert reused == [{"cohort": history[0].name, "model": None}, {"cohort": None, "model": None}]


def test_the_same_input_gives_the_same_bytes(history, tmp_path):
    again = publish(quick_study(tmp_path), figures=True)
    assert manifest(again)["fingerprint"] == manifest(history[0])["fingerprint"]
    files = [
        path.relative_to(again)
        for path in again.rglob("*.*")
        if path.suffix in (".csv", ".svg") or path.name == "model.json"
    ]
    assert len(files) > 30
    assert [name for name in files if (again / name).read_bytes() != (history[0] / name).read_bytes()] == []


def test_a_damaged_run_is_never_used_as_a_cache(history, tmp_path):
    shutil.copytree(history[0], damaged := tmp_path / "outputs" / "test" / history[0].name)
    (damaged / "restricted" / "cohort.parquet").write_bytes(b"")
    run = publish(quick_study(tmp_path))
    assert {stage: entry["reused_from"] for stage, entry in manifest(run)["cache"].items()} == {
        "cohort": None,
        "model": damaged.name,
    }
    assert "fails verification" in (run / "release" / "report.html").read_text(encoding="utf-8")


def test_changing_adding_or_removing_any_file_is_named(history, tmp_path):
    shutil.copytree(history[0].parent, tmp_path / "test")
    run = tmp_path / "test" / history[1].name
    assert (
        cli("verify", run).status
        == cli("verify", run.parent).status
        == cli("verify", run.parent / "latest").status
        == 0
    )

    def assert_named(name, problem):
        outcome = cli("verify", run)
        assert outcome.status == 3
        assert f"{name} {problem}" in outcome.err

    for path in [path for path in run.rglob("*") if path.is_file()]:
        content = path.read_bytes()
        path.write_bytes(content + b" ")
        assert_named(path.name, "has changed")
        path.unlink()
        assert_named(path.name, "is missing")
        path.write_bytes(content)
    (run / "release" / ".extra").write_text("")
    assert_named("release/.extra", "was added")
    (run / "release" / ".extra").unlink()
    (earlier := run.parent / history[0].name / "manifest.json").write_text(
        earlier.read_text().replace('"seed": 0', '"seed": 1')
    )
    assert_named(f"{history[0].name}/manifest.json", "has changed")
    assert cli("verify", run, "--alone").status == 0
    assert cli("verify", earlier.parent).status == 3


def test_recomputing_needs_the_recorded_inputs(history, tmp_path):
    assert cli("verify", history[2], "--recompute").status == 0
    outcome = cli("verify", history[0], "--recompute")
    assert outcome.status == 3
    assert "The input patients.csv is not the one that the run recorded" in outcome.err
    assert cli("verify", history[0], "--recompute", "--input", quick_study(tmp_path).parent / "extract").status == 0


def test_recomputing_finds_a_number_that_was_wrong_when_published(tmp_path):
    def miscalculate(run):
        pl.read_csv(path := run.restricted / "frailties.csv", infer_schema=False).with_columns(mean=2).write_csv(path)

    study = table_study(tmp_path, two_kinds(), "clusters = 1\nsensitivity = false")
    run = publish(study, call=after_stage("fit_model", miscalculate))
    assert cli("verify", run).status == 0
    assert "frailties.csv, column 'mean', row 2 differs" in cli("verify", run, "--recompute").err


def test_diff_and_the_report_say_what_changed(history):
    settings = cli("diff", *history[:2], "--json").json
    assert (settings["inputs"], settings["attrition"]) == ([], [])
    assert settings["causes"] == ["settings"]
    assert settings["settings"] == [{"key": "model.frailty", "before": ["gamma"], "after": ["none"]}]
    records = cli("diff", *history[1:], "--json").json
    assert records["inputs"] == [{"path": "patients.csv", "change": "changed"}]
    assert records["attrition"][0] == {"key": "consistent", "before": 36, "after": 35}
    assert "Nothing differs" in cli("diff", history[0], history[0]).out
    assert "lambda" in cli("diff", *history[1:]).out
    page = (history[2] / "release" / "report.html").read_text(encoding="utf-8")
    assert "patients.csv changed" in page
    assert re.search(r"Left: no longer passing “With a consistent registry record”</td><td>&lt;10", page)
    assert "Drift: age moved" in page
    results = json.loads((history[2] / "restricted" / "expectation_results.json").read_text())["results"]
    assert [r["success"] for r in results if r["expectation_config"]["kwargs"].get("column") == "age"] == [False, False]


def test_diff_matches_clusters_that_swapped_numbers(tmp_path):
    frame = two_kinds(n=1500, hospitals=15, theta=0).with_row_index("patient_id")
    first = publish(table_study(tmp_path, frame, "clusters = 2\nsensitivity = false"))
    spared = (pl.col("kind") == 0) & (pl.col("patient_id") % 3 > 0) & (pl.col("hospital") != "H02")
    later = frame.with_columns(
        status=pl.when(spared).then(0).otherwise("status"), time=pl.when(spared).then(90).otherwise("time")
    )
    second = publish(table_study(tmp_path, later, "clusters = 2\nsensitivity = false"), accept_change="Fewer deaths")
    changes = cli("diff", first, second, "--json").json
    before, after = (pl.read_csv(run / "restricted" / "assignments.csv")["cluster"] for run in (first, second))
    assert changes["moved"] == (before == after).sum() > 0
    assert changes["clusters"] == [{"before": 1, "after": 2}, {"before": 2, "after": 1}]
    assert all(
        abs(row["after"] - row["before"]) < 0.3 for row in changes["parameters"] if row["parameter"] == "mean[score]"
    )
    assert {"cluster": 2, "group": "H02", "before": "none", "after": "higher"} in changes["flags"]
    assert {"group": "H02", "before": "none", "after": "higher"} in changes["verdicts"]
    assert changes["causes"] == ["data"]


def test_an_input_that_changes_while_it_is_read_fails_the_run(tmp_path):
    def deliver_more(_):
        with (tmp_path / "extract" / "dispensings.csv").open("a") as file:
            file.write("plain,2019-01-01,A10BA02\n")

    with pytest.raises(InputError, match=r"dispensings\.csv changed while it was being read"):
        publish(quick_study(tmp_path), call=after_stage("read_input", deliver_more))
    assert [path.name for path in (tmp_path / "outputs" / "test").iterdir() if path.name[0] != "."] == []


STORED = ROOT / "tests" / "stored" / "v1"


def test_a_run_model_and_study_of_format_1_still_open(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    (run,) = (tmp_path / "outputs" / "test").glob("2*")
    assert cli("verify", run).status == 0
    model, table = FrailtyCWM.load(run / "restricted" / "model.json"), pl.read_csv(tmp_path / "table.csv")
    stored = pl.read_csv(run / "restricted" / "assignments.csv")
    assert model.predict_proba(table) == pytest.approx(stored.select("p_1", "p_2").to_numpy())
    assert (
        model.parameters_["estimate"].to_list()
        == pl.read_csv(run / "restricted" / "parameters.csv")["estimate"].to_list()
    )
    assert "2 clusters" in str(model.summary())
    assert (model.performance_, "flag" in model.hospitals_.columns) == (None, False)
    recomputed = cli("verify", run, "--recompute", "--input", tmp_path / "table.csv")
    assert (recomputed.status, "made by frailmix 0.1.0" in recomputed.err) == (3, True)
    assert set(re.findall(r"restricted/(\w+).csv, column '(\w+)'", recomputed.err)) <= {
        *(("frailties", name) for name in ("flag", "q_value")),
        *(("hospitals", name) for name in ("expected", "standardised_mortality", "lower", "upper")),
    }
    following = publish(tmp_path / "study.toml")
    assert cli("verify", following).status == 0
    assert cli("diff", run, following, "--json").json["clusters"] == [
        {"before": 1, "after": 1},
        {"before": 2, "after": 2},
    ]


def test_a_run_of_an_extract_by_version_0_3_verifies_compares_and_guards_the_next_delivery(tmp_path):
    shutil.copytree(STORED.with_name("extract-0.3"), tmp_path / "outputs" / "test")
    (run,) = (tmp_path / "outputs" / "test").iterdir()
    study = quick_study(tmp_path, "sensitivity = false")
    assert cli("verify", run, "--recompute", "--input", tmp_path / "extract").status == 0
    whole = (path := tmp_path / "extract" / "admissions.csv").read_text()
    path.write_text("".join(whole.splitlines(keepends=True)[:-10]))
    with pytest.raises(ValidationFailed, match="admissions: records that the last run had are gone"):
        publish(study)
    path.write_text(whole)
    changes = cli("diff", run, following := publish(study), "--json").json
    assert (changes["turnover"], changes["data_through"], changes["causes"]) == ([], ["2021-07-31"] * 2, ["code"])
    assert "intact too (1 checked)" in cli("verify", following, "--all").out


@pytest.mark.parametrize(
    ("version", "corrected_by"),
    [("0.1.0", ["0.2.0"]), ("0.2.0", ["0.6.0"]), ("0.5.1", ["0.6.0"]), ("0.50.0", [])],
)
def test_recomputing_names_the_version_that_corrected_a_runs_results(version, corrected_by):
    made = Manifest.model_construct(versions={"frailmix": version})
    assert re.findall(r"Version (\S+) corrected", version_note(made)) == corrected_by
    assert version_note(made).endswith(f"install version {version}.")


def test_a_model_of_format_2_still_opens():
    model = FrailtyCWM.load(STORED.with_name("v2") / "model.json")
    stored = pl.read_csv(STORED.with_name("v2") / "predictions.csv")
    assert model.predict_survival(stored, 30)[:, 0] == pytest.approx(stored["survival_30"].to_numpy())
    assert (model.admitted, model.centre, model.performance_.height) == ("day", True, 2)
    assert "date of admission" in str(model.summary())


@pytest.mark.parametrize("kind", ["spline", "cox"])
def test_a_model_of_format_3_still_opens(kind):
    model = FrailtyCWM.load(STORED.with_name("v3") / f"{kind}.json")
    stored = pl.read_csv(STORED.with_name("v3") / "predictions.csv")
    assert model.predict_survival(stored, 30)[:, 0] == pytest.approx(stored[kind].to_numpy())


def test_a_model_of_format_4_still_opens():
    model = FrailtyCWM.load(STORED.with_name("v4") / "model.json")
    stored = pl.read_csv(STORED.with_name("v4") / "predictions.csv")
    assert model.predict_survival(stored, 10)[:, 0] == pytest.approx(stored["survival_10"].to_numpy())
    assert (model.censoring, model.hospital_records_["caution"][0]) == ("discharge", "length_of_stay")
    assert "deaths in hospital" in str(model.summary())


def test_a_model_of_format_5_still_opens():
    model = FrailtyCWM.load(STORED.with_name("v5") / "model.json")
    stored = pl.read_csv(STORED.with_name("v5") / "predictions.csv")
    assert model.predict_risk(stored, 20) == pytest.approx(stored["risk_20"].to_numpy())
    assert (model.competing, model.outcome, model.person) == (2, "readmission", "person")


def test_a_model_of_format_6_still_opens():
    model = FrailtyCWM.load(STORED.with_name("v6") / "model.json")
    stored = pl.read_csv(STORED.with_name("v6") / "predictions.csv")
    assert model.predict_proba(stored)[:, 0] == pytest.approx(stored["p_1"].to_numpy())
    assert model.predict_risk(stored, 20) == pytest.approx(stored["risk_20"].to_numpy())
    assert (model.algorithm, list(model.counts)) == ("em", ["stays"])


def test_verify_all_finds_a_change_in_the_first_run(history, tmp_path):
    shutil.copytree(history[0].parent, study := tmp_path / "test")
    assert "intact too (2 checked)" in cli("verify", study, "--all").out
    (study / history[0].name / "release" / "report.html").write_text("")
    assert "use --all" in cli("verify", study).out
    outcome = cli("verify", study, "--all")
    assert (outcome.status, history[0].name in outcome.err) == (3, True)


def test_runs_lists_the_failures_since_the_last_run(history, tmp_path):
    shutil.copytree(history[0].parent, study := tmp_path / "test")
    for stamp in ("20000101T000000.000000Z", "29990101T000000.000000Z"):
        (record := study / "failures" / stamp / "failure.txt").parent.mkdir(parents=True)
        record.touch()
    assert cli("runs", tmp_path, "--json").json["failures"] == [str(record)]


@pytest.mark.parametrize(("cut", "ending"), [(120, "(dispensings; 96% of cells)"), (20, "(dispensings)")])
def test_a_warning_gives_its_share_only_of_many_rows(cut, ending, tmp_path):
    study = quick_study(tmp_path)
    with (tmp_path / "extract" / "dispensings.csv").open("a") as file:  # beside 5 whole codes
        file.write("plain,2019-01-01,J01\n" * cut)
    assert f"a drug may be missed {ending}" in (publish(study) / "release" / "report.html").read_text(encoding="utf-8")
