"""Which of an SDO extract's stays are acute, and which of its patients can be followed after discharge."""

import os
import shutil
from unittest import mock

import pytest
from reading import built, refusal
from support import CASES, cli, publish, quick_study, read_rows, write_rows, write_study

from frailmix.flows.commands.check import check_input
from frailmix.flows.stages.study_cohort import earlier_cohort
from frailmix.flows.study.loading import load_study

SDO = 'layout = "sdo"\ncode_system = "icd9cm"'
RULES = 'preset = "heart-failure"\ndata_through = 2024-12-31\nmin_hospital_patients = 1\n'
ALIVE = {"death_date": ""}


def stay(who, **changes):
    return {
        "identificativoPaziente": who,
        "sesso": 1,
        "dataNascita": "1940-01-15",
        "regione": "030",
        "codiceIstitutoDiCura": "030901",
        "ward": "0801",
        "dataRicovero": "2024-03-01",
        "dataDimissioneMorte": "2024-03-05",
        "modalitaDimissione": 2,
        "diagnosiPrincipaleDimissione": "428.0",
        "diagnosiSecondaria1": "",
    } | changes


def study(folder, stays, rules="", **tables):
    numbered = [row | {"progressivoSDO": number} for number, row in enumerate(stays, 1)]
    return write_study(folder, {"sdo": numbered, **tables}, SDO, RULES + rules)


def test_rehabilitation_is_warned_of_until_the_study_names_the_ward():
    assert (
        "long-term stays in those records count as acute" in built(CASES / "faults/rehab-is-index/study.toml").messages
    )


def test_rehabilitation_is_no_index_stay_once_the_study_names_the_ward(tmp_path):
    path = shutil.copytree(CASES / "faults" / "rehab-is-index", tmp_path / "case") / "study.toml"
    line = 'non_acute = { column = "unitaOperativaAmmissione" }'
    path.write_text(f"{path.read_text()}\n[extract.tables.admissions]\n{line}")
    reading = built(path)
    assert list(reading.by_patient("status")) == ["acute"]
    assert "long-term" not in reading.messages


def test_a_ward_is_told_by_its_discipline_even_without_its_leading_zero(tmp_path):
    acute, others = ["0601", "601", "0856", "8", ""], ["2801", "5601", "6002", "7501", "56", "5601.0"]
    reading = built(study(tmp_path, [stay(f"ward {ward}.", ward=ward) for ward in acute + others]))
    assert set(reading.by_patient("status")) == {f"ward {ward}." for ward in acute}


def test_a_ward_of_another_length_is_not_taken_as_acute(tmp_path):
    reading = built(study(tmp_path, [stay("a"), stay("b", ward="560101")]), stops=True)
    assert "column 'ward', row 3" in reading.messages


def test_a_death_in_a_non_acute_stay_counts_for_the_acute_hospital(tmp_path):
    clinic = {"codiceIstitutoDiCura": "030999", "ward": "6001", "modalitaDimissione": 1}
    stays = [stay("p"), stay("p", dataRicovero="2024-03-05", dataDimissioneMorte="2024-03-21", **clinic)]
    (row,) = built(study(tmp_path, stays)).rows
    assert (row["hospital"], row["time"], row["status"]) == ("030901", "20", "1")


@pytest.mark.slow
def test_without_a_registry_survivors_count_as_alive_to_the_end_of_follow_up(tmp_path):
    cohort = check_input(load_study(study(tmp_path, [stay("a"), stay("b", modalitaDimissione=1)])), None).cohort
    assert cohort.in_hospital_only
    assert cohort.patients.select("time", "status").rows() == [(30, 0), (4, 1)]


def with_visitor(folder, rules=""):
    registry = [{"patient_id": who} | ALIVE for who in ("resident", "never_admitted")]
    return study(folder, [stay("resident"), stay("visitor", regione="010")], rules, registry=registry)


def test_a_patient_who_is_absent_from_the_registry_is_not_followed(tmp_path):
    facts = built(with_visitor(tmp_path)).cohort.index_stays
    assert facts.select("patient_id", "not_followed").rows() == [("resident", 0), ("visitor", 1)]


@pytest.mark.slow
@pytest.mark.parametrize(("rules", "is_warned"), [("", True), ("residents_only = true", False)])
def test_non_residents_are_warned_of_while_they_are_in_the_cohort(rules, is_warned, tmp_path):
    assert ("set residents_only = true" in cli("check", with_visitor(tmp_path, rules)).err) == is_warned


def test_residents_only_is_a_step(tmp_path):
    assert built(with_visitor(tmp_path, "residents_only = true")).cohort.passed_over["patient_id", "step"].rows() == [
        ("visitor", "resident")
    ]


def test_residents_can_be_chosen_by_a_column_of_the_stays(tmp_path):
    lines = '[extract.tables.patients]\nwhere = { regione = { values = "030", ignore = "*" } }'
    reading = built(with_visitor(tmp_path, f"{lines}\n[extract.tables.admissions]\nwider = true"))
    assert list(reading.by_patient("status")) == ["resident"]


def test_a_list_of_deaths_does_not_tell_who_is_a_resident(tmp_path):
    deaths = [{"patient_id": "a", "death_date": "2024-03-20"}]
    path = study(tmp_path, [stay("a"), stay("b")], "residents_only = true", deaths=deaths)
    assert "needs a registry that also lists living people" in refusal(path)


@pytest.mark.slow
def test_the_command_writes_the_facts_as_privately_as_the_cohort(tmp_path):
    assert cli("cohort", with_visitor(tmp_path), "--out", tmp_path / "out").status == 0
    path = tmp_path / "out" / "index_stays.csv"
    assert [row["admission_id"] for row in read_rows(path)] == ["030901:1", "030901:2"]
    assert os.name != "posix" or path.stat().st_mode & 0o077 == 0


@pytest.mark.slow
def test_a_reused_cohort_has_the_same_facts(tmp_path):
    lines = '[extract.tables.patients]\ndeath_date = false\n[extract.tables.admissions]\ndied = "is_death"'
    path = quick_study(tmp_path, lines)
    stays = read_rows(file := tmp_path / "extract" / "admissions.csv")
    last = {row["patient_id"]: row for row in sorted(stays, key=lambda row: row["admission_date"])}
    dead = [row for row in last.values() if row["discharge_date"]][::2]
    write_rows(file, [row | {"is_death": int(row in dead)} for row in stays])
    first, reused = check_input(load_study(path), None).cohort, []

    def noting(*arguments):
        reused.append(earlier_cohort(*arguments))
        return reused[-1]

    publish(path)
    with mock.patch("frailmix.flows.stages.read_input.earlier_cohort", noting):
        publish(path)
    assert reused[0].in_hospital_only
    assert reused[0].index_stays.equals(first.index_stays)


@pytest.mark.slow
def test_a_blank_column_of_death_dates_is_no_registry(tmp_path):
    path = quick_study(tmp_path, '[extract.tables.admissions]\ndied = "is_death"')
    stays, people = (read_rows(tmp_path / "extract" / f"{name}.csv") for name in ("admissions", "patients"))
    last = {row["patient_id"]: row for row in sorted(stays, key=lambda row: row["admission_date"])}
    dead = [row for row in last.values() if row["discharge_date"]][::2]
    write_rows(tmp_path / "extract" / "admissions.csv", [row | {"is_death": int(row in dead)} for row in stays])
    people = [row | {"death_date": ""} for row in people]
    write_rows(tmp_path / "extract" / "patients.csv", people)
    assert check_input(load_study(path), None).cohort.in_hospital_only
