"""`check`, `cohort` and `run` accept and refuse the same inputs, with the same message."""

import re

import polars as pl
import pytest
from support import cli, publish, quick_study, read_rows, table_study, two_kinds

from frailmix.common.user_errors import UserError

pytestmark = pytest.mark.slow


def extract(more="", old="", new=""):
    def write(folder):
        study, path = quick_study(folder, more), folder / "extract" / "patients.csv"
        path.write_text(path.read_text().replace(old, new))
        return study

    return write


def table(more="", **changes):
    return lambda folder: table_study(folder, two_kinds().with_columns(**changes), "clusters = 1", more)


FATAL_RANGE = '[validation]\nfatal = ["ranges"]\nranges = {{ {} = [0, 1] }}'
INPUTS = {
    "a sound extract": (extract(), 0, ""),
    "a birth in 1890": (extract(old="plain,F,1940", new="plain,F,1890"), 3, "column 'age'"),
    "an unreadable death": (extract(old="2020-06-07", new="2020-06-31"), 3, "a date cannot be read"),
    "a missing column": (extract(old="birth_date", new="x"), 2, "no column 'birth_date'"),
    "an extract outside a fatal range": (extract(FATAL_RANGE.format("age")), 3, "plausible range"),
    "an extract's unknown range": (extract(FATAL_RANGE.format("agee")), 2, "'agee' is not a numeric column"),
    "a sound table": (table(), 0, ""),
    "a table outside a fatal range": (table(FATAL_RANGE.format("score")), 3, "plausible range"),
    "a table's unknown range": (table(FATAL_RANGE.format("agee")), 2, "'agee' is not a numeric column"),
    "a negative time": (table(time=pl.col("time") - 3), 2, "the time is negative"),
    "a table without deaths": (table(status=0), 2, "has no deaths"),
}


def by_run(study):
    try:
        publish(study)
    except UserError as error:
        return error.exit_status, str(error)
    return 0, ""


def by_command(*arguments):
    outcome = cli(*arguments, "--json")
    return outcome.status, outcome.json.get("error", "")


@pytest.mark.parametrize(("write", "status", "message"), INPUTS.values(), ids=INPUTS)
def test_the_three_commands_agree(write, status, message, tmp_path):
    study = write(tmp_path)
    checked = by_command("check", study)
    assert (checked[0], message in checked[1]) == (status, True)
    assert checked == by_command("cohort", study, "--out", tmp_path / "out") == by_run(study)
    assert (tmp_path / "out" / "cohort.csv").exists() == (status == 0)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("min_hospital_patients = 3", "min_age = 100", "The cohort is empty"),
        ('["copd"]', '["cpod"]', "no column 'cpod'"),
    ],
)
def test_cohort_writes_valid_records_that_cannot_be_fitted_and_says_so(old, new, message, tmp_path):
    (study := quick_study(tmp_path)).write_text(study.read_text().replace(old, new))
    status, refusal = by_command("check", study)
    assert (status, refusal) == by_run(study)
    assert (status, message in refusal) == (2, True)
    built = cli("cohort", study, "--out", tmp_path / "out")
    assert built.status == 0
    assert re.search(f"frailmix run would stop here. .*{message}", built.err)


def test_check_writes_a_tables_findings_and_no_patient(tmp_path):
    study = table("[validation]\nranges = { score = [0, 1] }")(tmp_path)
    outcome = cli("check", study, "--out", out := tmp_path / "out")
    assert (outcome.status, "outside its plausible range" in outcome.err) == (0, True)
    assert [(row["column"], row["status"]) for row in read_rows(out / "quality.csv")] == [("score", "fail")]
    assert sorted(path.name for path in out.rglob("*.*")) == ["quality.csv", "rows.csv"]


def test_cohort_never_replaces_the_studys_own_table(tmp_path):
    (study := table()(tmp_path)).write_text(study.read_text().replace("table.csv", "cohort.csv"))
    content = (tmp_path / "table.csv").rename(tmp_path / "cohort.csv").read_bytes()
    assert cli("cohort", study, "--out", tmp_path).status == 2
    assert (tmp_path / "cohort.csv").read_bytes() == content
