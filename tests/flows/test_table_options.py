"""`ended`, `where` and the columns of a table's records, through `fit`, `predict` and a whole run."""

import json
import re
from datetime import date
from unittest import mock

import polars as pl
import pytest
from support import cli, publish, read_rows, two_kinds

from frailmix import FrailtyCWM
from frailmix.common.record_columns import SPARE_COLUMNS
from frailmix.flows.commands import fit

pytestmark = pytest.mark.slow

ROW = pl.int_range(1, pl.len() + 1)
PATIENTS = two_kinds().with_columns(
    came=pl.lit(date(2023, 1, 1)) + pl.duration(days=ROW % 365),
    ward=pl.when(ROW % 7 == 1).then(pl.lit("rehab")).when(ROW > 3).then(pl.lit("acute")),
    **dict.fromkeys(SPARE_COLUMNS, ROW % 2),
)
DATED = PATIENTS.with_columns(left=pl.col("came") + pl.duration(days="time")).drop("time")
ACUTE_ROWS = [row for row in range(4, 601) if row % 7 != 1]
"""Of the 600 rows, 86 are in rehabilitation, and 2 have no ward."""
MODEL = ["--clusters=1", "--baseline=weibull", "--regressors=treated", "--jobs=1", "--admitted=came"]


def fitted(frame, folder, *options):
    folder.mkdir(exist_ok=True)
    frame.write_csv(folder / "t.csv")
    return cli("fit", folder / "t.csv", "--out", folder, *options)


@pytest.fixture(scope="module")
def filtered(tmp_path_factory):
    folder = tmp_path_factory.mktemp("filtered")
    with mock.patch.object(fit, "prepare", wraps=fit.prepare) as prepare:
        outcome = fitted(DATED, folder, *MODEL, "--ended=left", "--where=ward=acute")
    assert outcome.status == 0, outcome.err
    return folder, outcome, prepare.call_args.args[0]


def test_the_fit_is_that_of_a_table_prepared_by_hand(filtered, tmp_path):
    assert fitted(PATIENTS.filter(ward="acute"), tmp_path, *MODEL, "--time-unit=days").status == 0
    for name in ("parameters.csv", "hospitals.csv"):
        assert read_rows(filtered[0] / name) == read_rows(tmp_path / name)


def test_fit_counts_the_rows_that_it_left_out(filtered):
    assert "The setting 'where' left out the rows with another value in 'ward' (86 rows)" in filtered[1].err
    assert "The setting 'where' left out the rows with a missing value in 'ward' (2 rows)" in filtered[1].err


def test_fit_numbers_the_files_own_rows(filtered):
    assert [int(row["row"]) for row in read_rows(filtered[0] / "assignments.csv")] == ACUTE_ROWS


def test_fit_hands_the_record_columns_to_the_model(filtered):
    assert filtered[2].select(SPARE_COLUMNS).rows() == [(str(row % 2),) * len(SPARE_COLUMNS) for row in ACUTE_ROWS]


def test_the_saved_model_predicts_in_days(filtered, tmp_path):
    PATIENTS.select("treated").write_csv(tmp_path / "new.csv")
    outcome = cli("predict", filtered[0], tmp_path / "new.csv", "--times=30", "--json")
    assert "with time in days" in outcome.err
    expected = FrailtyCWM.load(filtered[0] / "model.json").predict_survival(PATIENTS, [30], frailty="marginal")
    assert [row["survival_30"] for row in outcome.json["predictions"]] == pytest.approx(expected[:, 0])


def test_predict_says_what_to_do_for_a_hospital_outside_the_fit(filtered, tmp_path):
    (path := tmp_path / "new.csv").write_text("treated,hospital\n1,H01\n1,Elsewhere\n")
    outcome = cli("predict", filtered[0], path)
    assert outcome.status == 2
    assert "new.csv, column 'hospital', row 3" in outcome.err
    assert "For hospitals outside the fit, give --frailty marginal." in outcome.err
    assert cli("predict", filtered[0], path, "--frailty", "marginal").status == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--ended=left", "'ended' needs 'admitted'"),
        ("--ended=came --admitted=came", "two different columns"),
        ("--ended=left --admitted=came --time=score", "either 'time' or 'ended'"),
        ("--ended=left --admitted=came --time-unit=years", "gives the time in days, but time_unit is 'years'"),
        ("--ended=left --admitted=came --regressors=left", "cannot have another use"),
        ("--where=ward", "Write it like --where ward=acute"),
        ("--where=ward=", "'where' has no value for 'ward'"),
    ],
)
def test_options_that_cannot_work_are_refused(options, message, tmp_path):
    outcome = fitted(DATED, tmp_path, *options.split())
    assert (outcome.status, message in outcome.err) == (2, True), outcome.err


def test_the_models_own_error_names_the_files_row(tmp_path):
    frame = PATIENTS.with_columns(time=pl.when(ROW.is_in([8, 20])).then(-1).otherwise("time"))  # row 8 is left out
    assert "t.csv, column 'time', row 21: the time is negative" in fitted(frame, tmp_path, "--where=ward=acute").err


def study_of(frame, folder):
    frame.write_csv(folder / "t.csv")
    table = 'path = "t.csv"\nadmitted = "came"\nended = "left"\nwhere = { ward = ["acute"] }'
    model = 'clusters = 1\nbaseline = "weibull"\nregressors = ["treated", "score"]\nsensitivity = false\njobs = 1'
    (folder / "study.toml").write_text(f'name = "test"\n[table]\n{table}\n[model]\n{model}\n')
    return folder / "study.toml"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return publish(study_of(DATED, tmp_path_factory.mktemp("run")), figures="unrendered")


def test_a_run_has_a_step_for_where(run):
    steps = {row["step"]: int(row["patients"]) for row in read_rows(run / "restricted" / "attrition.csv")}
    assert list(steps.items())[:2] == [("rows", 600), ("chosen", 512)]


def test_the_release_rounds_the_rows_that_were_left_out(run):
    step = read_rows(run / "release" / "tables" / "attrition.csv")[1]
    assert (step["step"], int(step["removed"]) % 5) == ("chosen", 0)
    assert abs(int(step["removed"]) - 88) <= 10
    report = (run / "release" / "report.html").read_text(encoding="utf-8")
    counts = re.findall(r"left out the rows with [^(]* \((.*?)\)", report)
    assert len(counts) == 2
    assert not {"86 rows", "2 rows"} & set(counts)


def test_a_runs_rows_lead_to_the_same_patient_in_both_files(run):
    assignments, cohort = (read_rows(run / "restricted" / name) for name in ("assignments.csv", "cohort.csv"))
    assert [int(row["row"]) for row in assignments] == ACUTE_ROWS
    scores = [float(cohort[int(row["cohort_row"]) - 1]["score"]) for row in assignments]
    assert scores == [PATIENTS["score"][row - 1] for row in ACUTE_ROWS]


def test_a_hospitals_page_names_the_tables_own_rows(run):
    pages = [path.read_text(encoding="utf-8") for path in (run / "restricted" / "hospitals").glob("*.html")]
    listed = [found for page in pages for found in re.findall(r"<th>row (\d+)</th><td>\d</td><td>([\d-]+)</td>", page)]
    assert len(listed) >= 10
    assert all(PATIENTS.select("came", "status").row(int(n) - 1) == (date.fromisoformat(day), 1) for n, day in listed)


def test_a_run_knows_that_its_times_are_days(run):
    assert (run / "restricted" / "monitoring.csv").is_file()


def test_record_columns_reach_the_cohort_but_not_the_drift_checks(run):
    assert set(SPARE_COLUMNS) <= set(read_rows(run / "restricted" / "cohort.csv")[0])
    assert not set(SPARE_COLUMNS) & set(json.loads((run / "restricted" / "profile.json").read_text())["columns"])


def test_a_filtered_run_can_be_recomputed(run):
    assert cli("verify", run, "--recompute").status == 0


def test_a_fit_is_not_reused_when_only_the_rows_left_out_change(tmp_path):
    frame = DATED.with_columns(patient_id=ROW)
    publish(study_of(frame, tmp_path))
    longer = pl.concat([frame.head(1).with_columns(patient_id=pl.lit(0, pl.Int64)), frame])
    second = publish(study_of(longer, tmp_path))
    third = publish(tmp_path / "study.toml")  # this one does reuse the fit
    for folder in (second, third):
        assert [int(row["row"]) - 1 for row in read_rows(folder / "restricted" / "assignments.csv")] == ACUTE_ROWS
    assert read_rows(third / "restricted" / "changes.csv") == []


def test_a_patient_who_leaves_by_where_is_not_called_lost(tmp_path):
    frame = DATED.with_columns(patient_id=ROW)
    publish(study_of(frame, tmp_path))
    moved = frame.with_columns(ward=pl.when(patient_id=10).then(pl.lit("rehab")).otherwise("ward"))
    changes = read_rows(publish(study_of(moved, tmp_path)) / "restricted" / "changes.csv")
    assert [(row["patient_id"], row["change"], row["reason"]) for row in changes] == [("10", "left", "chosen")]
