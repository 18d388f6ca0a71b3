"""An outcome that the records do not tell is never taken for survival."""

from datetime import date

import polars as pl
import pyreadstat
import pytest
from reading import read, read_columns
from support import write_study
from writers import FILE_WRITERS, SPECIAL, plain, write_with_special_values

TOLERANT = "[validation]\nmax_set_aside = 1"
NO_REGISTRY = 'tables.patients.death_date = false\ntables.admissions.died = "died"'


def stay(patient, died, admitted="2020-03-01", discharged="2020-03-09"):
    own = {"admission_id": f"{patient}-{admitted}", "patient_id": patient, "hospital_id": "A", "dx1": "4280"}
    return own | {"admission_date": admitted, "discharge_date": discharged, "died": died}


def person(patient, **more):
    return {"patient_id": patient, "sex": "F", "birth_date": "1940-01-01", "death_date": "", **more}


def reading_of(folder, stays, lines=NO_REGISTRY, **tables):
    people = [person(patient) for patient in dict.fromkeys(one["patient_id"] for one in stays)]
    return read(write_study(folder, {"patients": people, "admissions": stays} | tables, lines, more=TOLERANT), True)


def kept(reading):
    return {row[0] for row in reading.records["patients"]}


KNOWN = [stay("dead", "1"), stay("alive", "0")]


@pytest.mark.parametrize(
    ("stays", "is_known"),
    [
        ([stay("x", "")], False),
        ([stay("x", "NA")], False),
        ([stay("x", "0", "2019-01-01", "2019-01-05"), stay("x", "")], False),
        ([stay("x", ""), stay("x", "0", "2020-03-03", "2020-03-04")], False),  # a stay within it proves nothing
        ([stay("x", ""), stay("x", "0", "2020-03-09", "2020-03-20")], True),
        ([stay("x", "", discharged="")], True),  # still in hospital
        ([stay("x", "", "2019-12-01", discharged="")], False),  # too long ago for that
        ([stay("x", "", "2019-12-01", discharged=""), stay("x", "0")], True),
        ([stay("x", ".d")], False),
    ],
)
def test_a_blank_flag_without_a_registry(stays, is_known, tmp_path):
    reading = reading_of(tmp_path, KNOWN + stays)
    assert kept(reading) == {"dead", "alive", *(["x"] if is_known else [])}
    assert (("blank_death_flag", "admissions") in reading.failures) != is_known


def test_a_registry_tells_what_a_blank_flag_does_not(tmp_path):
    people = [person("dead", death_date="2020-03-09"), person("alive"), person("x")]
    reading = reading_of(tmp_path, [*KNOWN, stay("x", "")], 'tables.admissions.died = "died"', patients=people)
    assert "x" in kept(reading)


def test_a_registry_tells_nothing_of_a_patient_from_another_region(tmp_path):
    lines = 'tables.deaths = { file = "registry", wider = true, patient_id = "patient_id", death_date = "death_date" }'
    registry = [person("dead", death_date="2020-03-09"), person("alive"), person("resident")]
    stays = [*KNOWN, stay("resident", ""), stay("visitor", "")]
    reading = reading_of(tmp_path, stays, f"{NO_REGISTRY}\n{lines}", registry=registry)
    assert kept(reading) == {"dead", "alive", "resident"}


def test_a_file_that_lacks_the_flag_tells_no_outcome(tmp_path):
    earlier = [{key: value for key, value in stay("x", "").items() if key != "died"}]
    people = [person(name) for name in ("dead", "alive", "x")]
    lines = 'tables.patients.death_date = false\ntables.admissions.file = "admissions*"\n'
    lines += 'tables.admissions.died = { column = "died", optional = true }'
    assert kept(reading_of(tmp_path, KNOWN, lines, patients=people, admissions_2019=earlier)) == {"dead", "alive"}


def test_a_flag_that_is_either_yes_or_blank_is_read_with_a_warning(tmp_path):
    reading = reading_of(tmp_path, [stay("dead", "1"), stay("x", "")])
    assert kept(reading) == {"dead", "x"}
    assert "either yes or blank" in reading.messages


@pytest.mark.parametrize(("meaning", "death"), [(0, None), (1, date(2020, 3, 9))])
@pytest.mark.parametrize("blank", ["", None])
def test_a_layout_can_say_what_a_blank_means(blank, meaning, death, tmp_path):
    line = f'tables.admissions.died = {{ column = "died", values = {{ "" = {meaning} }} }}'
    study = write_study(tmp_path, {"patients": [person(name) for name in ("dead", "alive", "x")]}, line)
    pl.DataFrame([*KNOWN, stay("x", blank)]).write_parquet(tmp_path / "extract" / "admissions.parquet")
    reading = read(study, with_records=True)
    assert next(row for row in reading.records["patients"] if row[0] == "x")[-2] == death
    assert "blank" not in reading.messages


def test_a_ready_table_can_say_what_a_blank_means(tmp_path):
    (tmp_path / "t.csv").write_text("status,time\n1,5\n,9\n")
    assert read_columns(tmp_path / "t.csv", {"status": "event"}).frame["status"].to_list() == [1, None]
    table = read_columns(tmp_path / "t.csv", {"status": "event"}, values={"status": {"": 0}})
    assert table.frame["status"].to_list() == [1, 0]


def test_a_patient_with_neither_a_flag_nor_a_date_is_left_out(tmp_path):
    people = [person("dead", death_date="2020-03-09", died=""), person("alive", died="0"), person("x", died="")]
    assert kept(reading_of(tmp_path, KNOWN, 'tables.patients.died = "died"', patients=people)) == {"dead", "alive"}


SHOWN = {".csv": ".d", ".dta": ".d", ".sas7bdat": ".D", ".xpt": ".D", ".sav": f"declared missing {SPECIAL}"}


@pytest.fixture(params=SHOWN)
def ending(request):
    return request.param


def with_a_special_value(folder, ending, column, lines=""):
    days = {"death_date": [date(2020, 3, 9), None, None], "exit_date": [None, date(2021, 1, 1), None]}
    days[column][2] = SPECIAL
    people = pl.DataFrame({"patient_id": ["dead", "alive", "x"], "sex": "F", "birth_date": date(1940, 1, 1), **days})
    study = write_study(folder, {"admissions": KNOWN}, f'date_origin = "sas"\n{lines}', more=TOLERANT)
    write_with_special_values(people, folder / "extract" / f"patients{ending}", FILE_WRITERS[ending])
    return read(study, with_records=True)


@pytest.mark.parametrize("column", ["death_date", "exit_date"])
def test_a_special_missing_value_leaves_its_patient_out(ending, column, tmp_path):
    reading = with_a_special_value(tmp_path, ending, column)
    assert kept(reading) == {"dead", "alive"}
    assert f"column '{column}', row {4 if ending == '.csv' else 3}, with '{SHOWN[ending]}'" in reading.messages


def test_a_special_missing_value_can_be_declared_to_mean_alive(ending, tmp_path):
    line = f'tables.patients.death_date = {{ values = {{ "{SHOWN[ending]}" = "" }} }}'
    reading = with_a_special_value(tmp_path, ending, "death_date", line)
    deaths = {row[0]: row[-2] for row in reading.records["patients"]}
    assert deaths == {"dead": date(2020, 3, 9), "alive": None, "x": None}


def test_a_special_missing_date_in_a_ready_table_gives_no_time(ending, tmp_path):
    frame = pl.DataFrame({"came": date(2020, 3, 1), "left": [date(2020, 3, 9), SPECIAL], "status": 1})
    write_with_special_values(frame, path := tmp_path / f"t{ending}", FILE_WRITERS[ending])
    kinds = {"came": "date", "time": "number", "status": "event"}
    table = read_columns(path, kinds, admitted="came", ended="left", date_origin="sas")
    assert table.frame["time"].to_list() == [8, None]


def with_a_special_flag(frame, path):
    table = plain(frame).assign(died=[1, None, "d"])
    labels = {"died": {"d": "outcome unknown"}}
    pyreadstat.write_dta(table, path, missing_user_values={"died": ["d"]}, variable_value_labels=labels)


@pytest.mark.parametrize("values", ["{}", '{ "" = 0 }', '{ 1 = 1, "" = 0, "*" = 0 }'])
def test_a_special_missing_flag_is_not_the_blank_that_means_alive(values, tmp_path):
    names = ("dead", "alive", "x")
    lines = f'tables.patients.death_date = false\ntables.admissions.died = {{ column = "died", values = {values} }}'
    study = write_study(tmp_path, {"patients": [*map(person, names)]}, lines, more=TOLERANT)
    with_a_special_flag(pl.DataFrame([stay(name, "") for name in names]), tmp_path / "extract" / "admissions.dta")
    assert kept(read(study, with_records=True)) == {"dead", "alive"}


def test_a_special_missing_event_in_a_ready_table_likewise(tmp_path):
    with_a_special_flag(pl.DataFrame({"time": [1, 2, 3]}), tmp_path / "t.dta")
    table = read_columns(tmp_path / "t.dta", {"died": "event"}, values={"died": {"": 0}})
    assert table.frame["died"].to_list() == [1, 0, None]


def test_a_star_stands_for_a_users_own_word_for_missing(tmp_path):
    (tmp_path / "t.csv").write_text("ward\nacute\nmissing data\n")
    table = read_columns(tmp_path / "t.csv", {"ward": "level"}, values={"ward": {"acute": "acute", "*": "other"}})
    assert table.frame["ward"].to_list() == ["acute", "other"]
