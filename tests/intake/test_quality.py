"""Rows set aside, and the checks that catch a wrong extract."""

import polars as pl
import pytest
from reading import assert_edge_records, built, edge_reading, read, refusal
from support import EDGE, cli, cohort_of, edge_tables, fit, read_rows, two_kinds, write_study

from frailmix.common.rule_count import RuleCount
from frailmix.validation.findings import ValidationFailed, check_findings, judge
from frailmix.validation.settings import ValidationSettings

TOLERANT = "[validation]\nmax_set_aside = 0.5"


def spoiled():
    tables = edge_tables()
    patients, stays = tables["patients"], tables["admissions"]
    patients[1]["death_date"] = "2020-02-30"
    patients[2]["sex"] = "X"
    patients += [patients[0], patients[3] | {"sex": "M"}]
    stays[16]["discharge_date"] = "2019-04-30"
    stays[19]["covid"] = "2"
    stays[20]["admission_date"] = ""
    stays.append(stays[0] | {"admission_id": "S999", "patient_id": "stranger"})
    return tables


def test_rows_are_set_aside_with_file_row_and_reason(tmp_path):
    study = write_study(tmp_path, spoiled(), more=TOLERANT)
    path = tmp_path / "extract" / "admissions.csv"
    path.write_text("A title\n" + path.read_text().replace("\nS005", "\n\nS005") + "Total: 101\n")
    outcome, cohort = cohort_of(study)
    assert outcome.status == 0, outcome.err
    rejected = read_rows(tmp_path / "out" / "restricted" / "rejected.csv")
    assert [(row["file"], int(row["row"]), row["column"], row["rule"]) for row in rejected] == [
        ("patients.csv", 3, "death_date", "unreadable_date"),
        ("patients.csv", 4, "sex", "unreadable_sex"),
        ("patients.csv", 5, "patient_id", "conflicting_rows"),
        ("patients.csv", 47, "", "repeated_row"),
        ("patients.csv", 48, "patient_id", "conflicting_rows"),
        ("admissions.csv", 20, "discharge_date", "discharge_before_admission"),
        ("admissions.csv", 23, "covid", "unreadable_flag"),
        ("admissions.csv", 24, "admission_date", "missing_value"),
        ("admissions.csv", 104, "patient_id", "unknown_patient"),
        ("admissions.csv", 105, "", "broken_row"),
    ]
    assert pl.read_csv(tmp_path / "out" / "restricted" / "rows.csv").rows()[:2] == [
        ("patients", "patients.csv", 47, 42, 5),
        ("admissions", "admissions.csv", 102, 97, 5),
    ]
    gone = {row["patient_id"] for row in read_rows(EDGE / "expected_cohort.csv")} - {
        row["patient_id"] for row in cohort
    }
    assert gone == {
        "dies_day_0",
        "dies_day_89",
        "dies_day_90",
        "birthday_on_index",
        "birthday_tomorrow",
        "hf_by_drg_only",
    }


def test_check_reports_every_rule_and_stops_past_the_threshold(tmp_path):
    outcome = cli("check", write_study(tmp_path, spoiled()), "--json")
    assert outcome.status == 3
    rules = {(row["rule"], row["table"], row["column"]): row for row in outcome.json["rules"]}
    expected = {
        ("unreadable_date", "patients", "death_date"): (7, 1, 0.01, "fail"),
        ("unknown_patient", "admissions", "patient_id"): (101, 1, 0.01, "tolerated"),
        ("unreadable_date", "patients", "birth_date"): (46, 0, 0.01, "pass"),
    }
    assert {
        key: tuple(rules[key][name] for name in ("checked", "failed", "threshold", "status")) for key in expected
    } == expected
    assert "patients.csv, column 'death_date', row 3: a date cannot be read" in outcome.err
    assert "patients.csv, column 'sex', row 4" in outcome.err
    assert cohort_of(tmp_path / "study.toml")[0].status == 3
    assert not (tmp_path / "out" / "cohort.csv").exists()


def test_a_second_row_cannot_bring_back_a_patient_whose_death_is_unreadable(tmp_path):
    tables = edge_tables()
    tables["patients"].append(tables["patients"][0] | {"death_date": "March"})
    assert "plain" not in built(write_study(tmp_path, tables, more=TOLERANT)).by_patient("status")


def test_an_age_of_300_breaks_the_contract_unless_the_study_explains_it(tmp_path):
    tables = edge_tables()
    for row in tables["patients"] + tables["admissions"]:
        if row["patient_id"] == "plain":
            row |= {name: value.replace("2019", "2119").replace("2020", "2120") for name, value in row.items()}
    tables["patients"][0]["birth_date"] = "1820-03-10"
    rules = "min_hospital_patients = 1\nheart_failure_to = 2200-01-01\ncovid_to = 2200-01-01"
    outcome, _ = cohort_of(write_study(tmp_path, tables, cohort=rules))
    assert outcome.status == 3
    assert "column 'age'" in outcome.err
    _, cohort = cohort_of(write_study(tmp_path, tables, cohort=f"{rules}\nmasked_age = 91"))
    assert [row["age"] for row in cohort if row["patient_id"] == "plain"] == ["91"]


@pytest.fixture(scope="module")
def region(tmp_path_factory):
    folder = tmp_path_factory.mktemp("region")
    assert cli("synth", folder, "--residents", 6000).status == 0
    return {path.stem: pl.read_csv(path, infer_schema=False) for path in (folder / "extract").iterdir()}


def before(column, day):
    return pl.when(pl.col(column) < day).then(column)


SPOILERS = {
    ("missing_month", "admissions"): lambda frame: frame.filter(~pl.col("admission_date").str.starts_with("2019-04")),
    ("missing_month", "dispensings"): lambda frame: frame.filter(pl.col("dispensing_date") < "2020"),
    ("short_history", "dispensings"): lambda frame: frame.filter(pl.col("dispensing_date") > "2017"),
    ("deaths_stop_early", "patients"): lambda frame: frame.with_columns(before("death_date", "2021-03")),
    ("stays_after_death", "patients"): lambda frame: frame.with_columns(
        pl.col("death_date").str.replace("2020", "2016")
    ),
    ("malformed_codes", "dispensings"): lambda frame: frame.with_columns(atc=pl.lit("023456789")),
    ("blank_codes", "dispensings"): lambda frame: frame.with_columns(atc=None),
    ("three_digit_codes", "admissions"): lambda frame: frame.with_columns(
        pl.col("^dx.$").str.replace(r"^(\d{3})\d+", "$1")
    ),
    ("lost_zeros", "admissions"): lambda frame: frame.with_columns(pl.col("^dx.$").str.strip_chars_start("0")),
    ("blank_flags", "admissions"): lambda frame: frame.with_columns(pl.col("covid").replace("0", None)),
}
"""By the rule that it should break, and the table that it spoils."""


@pytest.mark.parametrize(
    ("rules", "implausible"),
    [
        ({}, set()),
        ({"admissions": "missing_month", "dispensings": "malformed_codes", "patients": "deaths_stop_early"}, set()),
        ({"admissions": "three_digit_codes", "dispensings": "missing_month"}, {"rf"}),
        ({"admissions": "lost_zeros", "dispensings": "short_history"}, set()),
        ({"admissions": "blank_flags", "dispensings": "blank_codes", "patients": "stays_after_death"}, {"status"}),
    ],
)
@pytest.mark.slow
def test_each_spoiled_table_gets_its_own_warning_and_no_other(rules, implausible, region, tmp_path):
    study = write_study(tmp_path, cohort="data_through = 2021-09-30")
    for table, frame in region.items():
        frame = SPOILERS[rules[table], table](frame) if table in rules else frame
        frame.write_csv(tmp_path / "extract" / f"{table}.csv")
    outcome = cli("check", study, "--json")
    assert outcome.status == 0
    failed = [row for row in outcome.json["rules"] if row["status"] == "fail"]
    assert {row["rule"] for row in failed if row["rule"] != "ranges"} == set(rules.values())
    assert {row["column"] for row in failed if row["rule"] == "ranges"} == implausible
    assert all(row["set_aside"] == 0 for row in outcome.json["rows"])


@pytest.mark.parametrize("rule", dict.fromkeys(rule for rule, _ in SPOILERS))
def test_a_rule_that_the_study_calls_fatal_stops_the_run(rule):
    findings = judge([RuleCount(rule, "admissions", "", 10, 10)], ValidationSettings(fatal=[rule]))
    with pytest.raises(ValidationFailed, match=rule):
        check_findings(findings)


def test_a_study_can_make_a_warning_stop_the_command(tmp_path):
    tables = edge_tables()
    tables["admissions"][0]["covid"] = ""
    outcome = cli("check", write_study(tmp_path, tables, more='[validation]\nfatal = ["blank_flags"]'))
    assert (outcome.status, "blank_flags: 1 of 100" in outcome.err) == (3, True)


def test_what_an_absent_table_or_column_costs_is_said(tmp_path):
    tables = edge_tables()
    stays = [{name.replace("covid", "covid19"): value for name, value in row.items()} for row in tables["admissions"]]
    reading = built(write_study(tmp_path, {"patients": tables["patients"], "admissions": stays}))
    assert len(reading.rows) == 29
    assert "no dispensings table, so conditions known only from a patient's drugs are missed" in reading.messages
    assert (
        "no column 'covid' (is it 'covid19'?) in admissions.csv, so COVID stays in those records are found by their "
        "diagnosis codes" in reading.messages
    )


# One of the 45 patients has an open exit date, which counts as none.
@pytest.mark.parametrize(("column", "filled"), [("death_date", 45), ("exit_date", 44)])
@pytest.mark.slow
def test_a_placeholder_date_stops_the_run_until_it_is_mapped(column, filled, tmp_path):
    tables = edge_tables()
    blanks = sum(not row[column] for row in tables["patients"])
    tables["patients"] = [row | {column: row[column] or "1900-01-01"} for row in tables["patients"]]
    outcome = cohort_of(write_study(tmp_path, tables))[0]
    assert outcome.status == 3
    assert f"patients, {column} 1900-01-01" in outcome.err
    assert f"placeholder_dates: {blanks} of {filled}" in outcome.err
    mapping = f'[extract.tables.patients]\n{column} = {{ values = {{ "1900-01-01" = "" }} }}'
    assert_edge_records(write_study(tmp_path, tables, mapping))


@pytest.mark.parametrize(
    ("mapping", "warning"),
    [
        ('admission_date = "discharge_date"', "admission_date and discharge_date are read from the same column"),
        ('diagnoses = "dx1"', "Only one diagnosis is read for each stay"),
    ],
)
@pytest.mark.slow
def test_a_doubtful_mapping_is_warned_of(mapping, warning, tmp_path):
    assert warning not in edge_reading().messages
    assert warning in read(write_study(tmp_path, edge_tables(), f"[extract.tables.admissions]\n{mapping}")).messages


def test_cut_drug_codes_are_warned_of(tmp_path):
    tables = edge_tables()
    assert "short_drug_codes" not in edge_reading().messages
    tables["dispensings"] = [row | {"atc": row["atc"][:3]} for row in tables["dispensings"]]
    assert "short_drug_codes: 5 of 5 cells" in read(write_study(tmp_path, tables)).messages


def test_a_missing_column_gets_the_header_and_no_weak_guess(tmp_path):
    tables = edge_tables()
    names = {"admission_date": "Data ricovero", "discharge_date": "Data dimissione"}
    tables["admissions"] = [{names.get(key, key): cell for key, cell in row.items()} for row in tables["admissions"]]
    message = refusal(write_study(tmp_path, tables))
    assert "'Data ricovero', 'Data dimissione'" in message
    assert "Did you mean 'Data" not in message


def test_a_row_taken_for_the_header_is_not_quoted(tmp_path):
    study = write_study(tmp_path, edge_tables())
    (tmp_path / "extract" / "patients.csv").write_text("P0042,F,Jun 15 1940,\nP0043,M,Jul 16 1941,\n")
    message = refusal(study)
    assert "P004" not in message
    assert "194" not in message


def renamed(table, old, new):
    tables = edge_tables()
    tables[table] = [{new if name == old else name: cell for name, cell in row.items()} for row in tables[table]]
    return tables


@pytest.mark.parametrize("name", ["date_of_death", "DateOfDeath"])
def test_a_column_with_the_same_words_is_suggested(name, tmp_path):
    assert f"Did you mean '{name}'?" in refusal(write_study(tmp_path, renamed("patients", "death_date", name)))


def test_a_column_that_is_in_use_is_not_suggested(tmp_path):
    assert "Did you mean" not in refusal(write_study(tmp_path, renamed("patients", "death_date", "deceased")))


def test_a_table_that_is_in_use_is_not_suggested(tmp_path):
    tables = edge_tables()
    tables["patient_stays"] = tables.pop("admissions")
    del tables["patients"]
    assert "Did you mean" not in refusal(write_study(tmp_path, tables, 'tables.admissions.file = "patient_stays"'))


def test_a_ready_tables_column_that_is_in_use_is_not_suggested(tmp_path):
    two_kinds().rename({"score": "score1"}).write_csv(tmp_path / "t.csv")
    assert "Did you mean" not in cli("fit", tmp_path / "t.csv", "--out", tmp_path, "--regressors=score1,score2").err
    with pytest.raises(ValueError, match=r"no column 'score2'\. Choose from"):
        fit(pl.read_csv(tmp_path / "t.csv"), regressors="score1,score2")


def test_too_many_residents_are_refused_before_anything_is_written(tmp_path):
    outcome = cli("synth", tmp_path / "region", "--residents", 100_000_000_000)
    assert (outcome.status, "the limit is 100,000,000" in outcome.err) == (2, True)
    assert not (tmp_path / "region").exists()


def test_a_malformed_code_that_may_be_a_patients_id_is_hidden(tmp_path):
    tables = edge_tables()
    for number, row in enumerate(tables["dispensings"]):
        row["atc"] = f"RSSMRA{number:02}T10"
    assert "such as 'RS#########'" in read(write_study(tmp_path, tables)).messages
