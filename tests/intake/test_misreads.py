"""Small inputs in which a death or a hospital is easily lost, each with its right answer."""

import re
import shutil
from collections import Counter

import pytest
from reading import built, read, read_columns
from support import CASES, cli, cohort_of, publish, read_rows

pytestmark = pytest.mark.slow

FAULTS = CASES / "faults"


def changed(case, folder, *replacements):
    """Copy a case, and replace some text in its study."""
    shutil.copytree(FAULTS / case, folder, dirs_exist_ok=True)
    text = (study := folder / "study.toml").read_text()
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    study.write_text(text)
    return study


def fitted(path, out, *options):
    return cli("fit", path, "--out", out, "--clusters=1", "--baseline=weibull", "--jobs=1", *options)


def hospitals(out):
    return {row["group"]: row for row in read_rows(out / "hospitals.csv")}


def test_blank_flags_of_death_stop_the_run():
    reading = read(FAULTS / "blank-died-flag" / "study.toml")
    assert reading.stops
    assert reading.failures["blank_death_flag", "admissions"]["failed"] == 107


def test_patients_with_blank_flags_are_left_out_if_that_is_tolerated(tmp_path):
    study = changed("blank-died-flag", tmp_path, ("[model]", "[validation]\nmax_set_aside = 0.5\n[model]"))
    blank = {row["patient_id"] for row in read_rows(tmp_path / "extract" / "admissions.csv") if not row["died"]}
    patients = set(built(study).by_patient("status"))
    assert len(patients) > 300
    assert not blank & patients


def test_a_special_missing_date_of_death_stops_the_run_by_name():
    outcome = cli("check", FAULTS / "tagged-missing-death")
    assert outcome.status == 3
    assert re.search(r"column 'death_date', row \d+, with '\.d' \(Dead, date unknown\)", outcome.err)


def test_deaths_at_the_ends_of_months_are_warned_of(tmp_path):
    outcome, _ = cohort_of(changed("month-end-deaths", tmp_path))
    assert "death_date on the last day of a month" in outcome.err
    assert "30 days" in outcome.err


@pytest.mark.parametrize("origin", ['date_origin = "sas"', ""])
def test_years_of_birth_give_ages(origin, tmp_path):
    reading = built(changed("birth-year-as-day", tmp_path, ('date_origin = "sas"', origin)))
    years = {row["patient_id"]: int(row["birth_date"]) for row in read_rows(tmp_path / "extract" / "patients.csv")}
    for row in reading.rows:
        had_birthday = row["index_date"][5:] >= "07-15"
        assert int(row["age"]) == int(row["index_date"][:4]) - years[row["patient_id"]] - 1 + had_birthday
    ages = [int(row["age"]) for row in reading.rows]
    assert (min(ages), max(ages)) == pytest.approx((58, 88), abs=2)
    assert "July is used" in reading.messages


def test_two_encodings_give_three_hospitals(tmp_path):
    outcome = fitted(FAULTS / "two-encodings" / "t.csv", tmp_path)
    assert len(hospitals(tmp_path)) == 3
    assert "Forlì" in hospitals(tmp_path)
    assert re.search(r"t.csv, row \d+: the text is not UTF-8, so it was read as cp1252", outcome.err)


def test_long_hospital_codes_in_a_short_float_are_refused(tmp_path):
    outcome = fitted(FAULTS / "stata-float-hospital" / "t.dta", tmp_path, "--regressors=age")
    assert outcome.status == 2
    assert (
        "column 'hospital', row 1: the column is stored as a number that is exact only below 16,777,216" in outcome.err
    )


@pytest.mark.parametrize("name", ["plain", "age", "time"])
def test_an_offices_own_sas_format_makes_no_dates(name, tmp_path):
    fitted(FAULTS / "sas-format-prefix" / f"{name}.sas7bdat", tmp_path, "--regressors=age", "--centre")
    estimates = {row["parameter"]: float(row["estimate"]) for row in read_rows(tmp_path / "parameters.csv")}
    assert estimates["age"] == pytest.approx(0.0449, abs=5e-5)


def test_a_wrong_byte_in_an_unused_label_stops_nothing():
    table = read_columns(FAULTS / "stata-encoding" / "label.dta", {"hospital": "hospital"})
    assert set(table.frame["hospital"]) == {"H0", "H1", "H2", "H3"}
    assert table.notes == []


def test_a_stata_file_is_read_in_the_studys_encoding(tmp_path):
    outcome, rows = cohort_of(changed("stata-encoding", tmp_path))
    assert "Łódźxx" in {row["hospital"] for row in rows}
    assert "UTF-8" not in outcome.err


def test_fit_takes_an_encoding(tmp_path):
    fitted(FAULTS / "stata-encoding" / "cp1250.dta", tmp_path, "--encoding=cp1250")
    assert "Łódźxx" in hospitals(tmp_path)


def test_codes_that_are_all_malformed_are_shown():
    outcome = cli("check", FAULTS / "danish-codes")
    assert outcome.status == 2
    assert "such as 'DI214'" in outcome.err
    assert "[cohort.index]" not in outcome.err


def test_a_layout_can_drop_a_prefix(tmp_path):
    line = 'tables.admissions.diagnoses = { prefix = "D" }\n[cohort]'
    danish = built(changed("danish-codes", tmp_path / "danish", ("[cohort]\n", f"{line}\n")))
    plain = changed("danish-codes", tmp_path / "plain")
    stays = tmp_path / "plain" / "extract" / "admissions.csv"
    stays.write_text(stays.read_text().replace(",DI", ",I"))
    assert len(danish.rows) > 400
    assert danish.rows == built(plain).rows


def test_a_flagged_hospital_is_not_said_to_have_too_few_patients(tmp_path):
    run = publish(changed("too-few-yet-unusual", tmp_path))
    rows = re.findall(r"(?s)<tr.*?</tr>", (run / "release" / "report.html").read_text(encoding="utf-8"))
    unusual = [row for row in rows if "unusual" in row and "<td" in row]
    assert any("the counts are withheld" in row for row in unusual)
    assert not any("too few to compare" in row for row in unusual)


@pytest.mark.parametrize("compared_cells", [2, 30_000])
@pytest.mark.parametrize(
    ("name", "column", "rows"),
    [("patients_with_deleted", "x3", 32), ("comp_deleted", "column4", 3), ("data_page_with_deleted", "VAR1", 997)],
)
def test_rows_that_sas_has_deleted_are_left_out(name, column, rows, compared_cells, public_data, monkeypatch):
    """With few cells to compare, each file counts as large, and the quicker library is tried on it."""
    monkeypatch.setattr("frailmix.intake.formats.statistics.quick_rows._COMPARED_CELLS", compared_cells)
    monkeypatch.setattr("frailmix.intake.formats.statistics.stored_file._BATCH_CELLS", 10)
    cells = read_columns(public_data / "sas" / f"{name}.sas7bdat", {column: "id"}).frame[column]
    assert len(cells) == rows
    assert name != "patients_with_deleted" or Counter(cells)["1"] == 6
