"""The edge cases as the Italian discharge record has them."""

from collections import defaultdict
from datetime import date

import pytest
from reading import assert_edge_cohort, built, read, refusal
from support import edge_tables, write_study

pytestmark = pytest.mark.slow

SDO = 'layout = "sdo"'
TOLERANT = "[validation]\nmax_set_aside = 0.5"


def as_sdo(tables):
    people, numbers, rows = {row["patient_id"]: row for row in tables["patients"]}, defaultdict(int), []

    def italian(day):
        return day and date.fromisoformat(day).strftime("%d%m%Y")

    for n, stay in enumerate(tables["admissions"]):
        person, hospital = people[stay["patient_id"]], stay["hospital_id"]
        numbers[hospital] += 1
        died = person["death_date"] and person["death_date"] == stay["discharge_date"]
        rows.append(
            {
                "identificativoPaziente": stay["patient_id"],
                "codiceIstitutoDiCura": [hospital, f"{hospital}01", hospital[1:]][n % 3],
                "progressivoSDO": numbers[hospital],
                "sesso": {"M": 1, "F": 2}[person["sex"]],
                "dataNascita": italian(person["birth_date"]),
                "dataRicovero": italian(stay["admission_date"]),
                "dataDimissioneMorte": italian(stay["discharge_date"]),
                "modalitaDimissione": "06"
                if stay["transfer"] == "1"
                else "1"
                if died
                else ["2", "02", "7", "8"][n % 4],
                "regimeRicovero": 1,
                "DRG": stay["drg"],
                "diagnosiPrincipaleDimissione": stay["dx1"],
                **{f"diagnosiSecondariaDimissione{k}": stay[f"dx{k + 1}"] for k in range(1, 6)},
            }
        )
    return {
        "sdo": rows,
        "registry": tables["patients"],
        "er_visits": tables["er_visits"],
        "dispensings": tables["dispensings"],
    }


def test_the_edge_cases_as_sdo(tmp_path):
    assert_edge_cohort(write_study(tmp_path, as_sdo(edge_tables()), extract=SDO))


def test_without_a_registry_deaths_come_from_the_discharge_mode(tmp_path):
    tables = as_sdo(edge_tables())
    del tables["registry"]
    reading = built(write_study(tmp_path, tables, extract=SDO))
    assert {row["patient_id"]: row["time"] for row in reading.rows if row["status"] == "1"} == {
        "dies_day_0": "1",
        "exit_is_death": "10",
    }
    assert "no death registry" in reading.messages


def test_a_patient_whose_registry_row_is_unreadable_is_not_taken_as_alive(tmp_path):
    tables = as_sdo(edge_tables())
    tables["registry"][2]["death_date"] = "giugno"
    status = built(write_study(tmp_path, tables, extract=SDO, more=TOLERANT)).by_patient("status")
    assert (len(status), "dies_day_89" in status) == (29, False)


def left_out(reading):
    return {(row["table"], row["value"], row["reason"]): row["rows"] for row in reading.extract.left_out.to_dicts()}


def test_other_flows_cover_residents_who_were_never_admitted(tmp_path):
    tables = as_sdo(edge_tables())
    for name in ("registry", "er_visits", "dispensings"):
        tables[name] += [tables[name][0] | {"patient_id": f"resident{n}"} for n in range(300)]
    reading = assert_edge_cohort(write_study(tmp_path, tables | {"deaths": tables["registry"]}, extract=SDO))
    assert "deaths.csv was not read, because registry.csv was read instead" in reading.messages
    assert left_out(reading) == {(name, "", "not a patient"): 300 for name in ("deaths", "er_visits", "dispensings")}


def with_registry_ids(respell, folder):
    tables = as_sdo(edge_tables())
    tables["registry"] = [
        row | {"patient_id": respell(n, row["patient_id"])} for n, row in enumerate(tables["registry"])
    ]
    return write_study(folder, tables, extract=SDO)


@pytest.mark.parametrize(
    ("respell", "stops", "message"),
    [
        (lambda n, name: f"x{name}", True, "unknown_patient: 45 of 45"),
        (lambda n, name: f"x{name}" if n % 2 else name, False, "unregistered_patients: 22 of 45"),
    ],
)
def test_a_registry_under_other_ids_does_not_pass_for_other_residents(respell, stops, message, tmp_path):
    reading = read(with_registry_ids(respell, tmp_path))
    assert (reading.stops, message in reading.messages) == (stops, True)


def test_a_registry_that_spells_an_id_in_another_way_is_refused(tmp_path):
    study = with_registry_ids(lambda n, name: name.upper().replace("_", "-") if n == 2 else name, tmp_path)
    assert "row 4: the id matches a patient only if" in refusal(study)


def test_day_hospital_cycles_are_no_transfers_and_an_unknown_regime_shows(tmp_path):
    tables = as_sdo(edge_tables())
    cycle = {"codiceIstitutoDiCura": "039999", "dataRicovero": "15012020", "dataDimissioneMorte": "20122020"}
    tables["sdo"] += [
        tables["sdo"][0] | cycle | {"progressivoSDO": 900 + n, "regimeRicovero": regime, "modalitaDimissione": mode}
        for n, (regime, mode) in enumerate([(2, 2), ("02", 1), (3, 2), ("", 2)])
    ]
    reading = assert_edge_cohort(write_study(tmp_path, tables, extract=SDO))
    assert left_out(reading) == {
        ("admissions", "2", "ignored"): 2,
        ("admissions", "3", "unknown"): 1,
        ("admissions", "(blank)", "unknown"): 1,
    }
    assert "sdo.csv, column 'regimeRicovero', rows with (blank) (1), 3 (1): some rows are of a kind" in reading.messages
    assert "filtered_deaths: 1 of 1 deaths" in reading.messages


@pytest.mark.parametrize("with_registry", [True, False])
def test_a_region_in_which_mode_1_means_home(with_registry, tmp_path):
    tables, regional = as_sdo(edge_tables()), {"1": "4", "2": "1", "02": "1"}
    for row in tables["sdo"]:
        row["modalitaDimissione"] = regional.get(row["modalitaDimissione"], row["modalitaDimissione"])
    if not with_registry:
        del tables["registry"]
    reading = read(write_study(tmp_path, tables, extract=SDO))
    assert (reading.stops, "contradicted_deaths" in reading.messages) == (True, True)
    if with_registry:
        mapping = '[extract.tables.admissions]\ndied = { values = { 4 = 1, "*" = 0 } }'
        assert_edge_cohort(write_study(tmp_path, extract=SDO, more=mapping))


def test_each_way_to_contradict_a_death(tmp_path):
    tables = as_sdo(edge_tables())
    # Each has two stays: in 2019, and from 10 to 20 March 2020. The registry's last death is on 8 June 2020.
    for patient, stay in [("plain", 1), ("dies_day_89", 1), ("dies_day_90", 0)]:
        [row for row in tables["sdo"] if row["identificativoPaziente"] == patient][stay]["modalitaDimissione"] = "1"
    rule = read(write_study(tmp_path, tables, extract=SDO)).failures["contradicted_deaths", "admissions"]
    assert (rule["failed"], rule["checked"], rule["status"]) == (3, 5, "fail")


@pytest.mark.parametrize("kind", ["stay", "list of deaths"])
def test_a_death_without_a_date_sets_its_patient_aside(kind, tmp_path):
    tables = as_sdo(edge_tables())
    if kind == "stay":
        tables["sdo"].append(
            tables["sdo"][1] | {"progressivoSDO": 900, "dataDimissioneMorte": "", "modalitaDimissione": 1}
        )
    else:
        tables["deaths"] = [row for row in tables.pop("registry") if row["death_date"] or row["patient_id"] == "plain"]
    reading = built(write_study(tmp_path, tables, extract=SDO, more=TOLERANT))
    assert (len(reading.rows), "plain" in reading.by_patient("status")) == (29, False)
    assert "undated_death: 1 of" in reading.messages


def test_files_a_and_b_in_fixed_width(tmp_path):
    tables = as_sdo(edge_tables())
    stays, study = tables.pop("sdo"), []
    for row in stays:
        row["codiceIstitutoDiCura"] = row["codiceIstitutoDiCura"].zfill(6)
    identity = ["identificativoPaziente", "sesso", "dataNascita"]
    files = {
        ("patients", "sdo_a"): ["codiceIstitutoDiCura", "progressivoSDO", *identity],
        ("admissions", "sdo_b"): [name for name in stays[0] if name not in identity],
    }
    (tmp_path / "extract").mkdir()
    for (table, file), names in files.items():
        for row in stays if table == "admissions" else ():
            row["codiceIstitutoDiCura"] = (
                row["codiceIstitutoDiCura"].lstrip("0")
                if len(row["codiceIstitutoDiCura"]) == 6
                else row["codiceIstitutoDiCura"]
            )
        lines = [
            "".join(str(row[name]).ljust(30) for name in names) for row in stays[:: 1 if table == "patients" else -1]
        ]
        (tmp_path / "extract" / f"{file}.txt").write_text("\r\n".join(lines))
        study += [f"[extract.tables.{table}.positions]"]
        study += [f"{name} = [{30 * n + 1}, {30 * n + 30}]" for n, name in enumerate(names)]
    assert_edge_cohort(path := write_study(tmp_path, tables, extract=SDO, more="\n".join(study)))

    file_a = tmp_path / "extract" / "sdo_a.txt"
    file_a.write_text("\n".join(file_a.read_text().splitlines()[3:]))
    assert (
        "sdo_b.txt, row 98: the file of identities gives no patient for a stay, or more than one (unmatched_stay: 3"
        in read(path).messages
    )
