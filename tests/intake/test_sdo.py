"""The edge cases as the Italian discharge record has them."""

from collections import defaultdict
from datetime import date

import pytest
from support import assert_edge_cohort, checked, cohort_of, edge_tables, read_rows, write_study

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
    outcome, cohort = cohort_of(write_study(tmp_path, tables, extract=SDO))
    assert {row["patient_id"]: row["time"] for row in cohort if row["status"] == "1"} == {
        "dies_day_0": "1",
        "exit_is_death": "10",
    }
    assert "no death registry" in outcome.err


def test_a_patient_whose_registry_row_is_unreadable_is_not_taken_as_alive(tmp_path):
    tables = as_sdo(edge_tables())
    tables["registry"][2]["death_date"] = "giugno"
    _, cohort = cohort_of(write_study(tmp_path, tables, extract=SDO, more=TOLERANT))
    assert len(cohort) == 29
    assert "dies_day_89" not in [row["patient_id"] for row in cohort]


def left_out(folder):
    rows = read_rows(folder / "out" / "restricted" / "left_out.csv")
    return {(row["table"], row["value"], row["reason"]): int(row["rows"]) for row in rows}


def test_other_flows_cover_residents_who_were_never_admitted(tmp_path):
    tables = as_sdo(edge_tables())
    for name in ("registry", "er_visits", "dispensings"):
        tables[name] += [tables[name][0] | {"patient_id": f"resident{n}"} for n in range(300)]
    err = assert_edge_cohort(write_study(tmp_path, tables | {"deaths": tables["registry"]}, extract=SDO)).err
    assert "deaths.csv was not read, since registry.csv is there" in err
    assert left_out(tmp_path) == {(name, "", "not a patient"): 300 for name in ("deaths", "er_visits", "dispensings")}


@pytest.mark.parametrize(
    ("respell", "status", "message"),
    [
        (lambda n, name: f"x{name}", 3, "unknown_patient: 45 of 45"),
        (lambda n, name: f"x{name}" if n % 2 else name, 0, "unregistered_patients: 22 of 45"),
        (
            lambda n, name: name.upper().replace("_", "-") if n == 2 else name,
            2,
            "row 4: the id links to a patient only once",
        ),
    ],
)
def test_a_registry_under_other_ids_does_not_pass_for_other_residents(respell, status, message, tmp_path):
    tables = as_sdo(edge_tables())
    tables["registry"] = [
        row | {"patient_id": respell(n, row["patient_id"])} for n, row in enumerate(tables["registry"])
    ]
    outcome, _ = cohort_of(write_study(tmp_path, tables, extract=SDO))
    assert (outcome.status, message in outcome.err) == (status, True)


def test_day_hospital_cycles_are_no_transfers_and_an_unknown_regime_shows(tmp_path):
    tables = as_sdo(edge_tables())
    cycle = {"codiceIstitutoDiCura": "039999", "dataRicovero": "15012020", "dataDimissioneMorte": "20122020"}
    tables["sdo"] += [
        tables["sdo"][0] | cycle | {"progressivoSDO": 900 + n, "regimeRicovero": regime, "modalitaDimissione": mode}
        for n, (regime, mode) in enumerate([(2, 2), ("02", 1), (3, 2), ("", 2)])
    ]
    err = assert_edge_cohort(write_study(tmp_path, tables, extract=SDO)).err
    assert left_out(tmp_path) == {
        ("admissions", "2", "ignored"): 2,
        ("admissions", "3", "unknown"): 1,
        ("admissions", "(blank)", "unknown"): 1,
    }
    assert "sdo.csv, column 'regimeRicovero', rows with (blank) (1), 3 (1): rows are of a kind" in err
    assert "filtered_deaths: 1 of 1 deaths" in err


@pytest.mark.parametrize("with_registry", [True, False])
def test_a_region_in_which_mode_1_means_home(with_registry, tmp_path):
    tables, regional = as_sdo(edge_tables()), {"1": "4", "2": "1", "02": "1"}
    for row in tables["sdo"]:
        row["modalitaDimissione"] = regional.get(row["modalitaDimissione"], row["modalitaDimissione"])
    if not with_registry:
        del tables["registry"]
    outcome, _ = cohort_of(write_study(tmp_path, tables, extract=SDO))
    assert (outcome.status, "contradicted_deaths" in outcome.err) == (3, True)
    if with_registry:
        mapping = '[extract.tables.admissions]\ndied = { values = { 4 = 1, "*" = 0 } }'
        assert_edge_cohort(write_study(tmp_path, extract=SDO, more=mapping))


def test_each_way_to_contradict_a_death(tmp_path):
    tables = as_sdo(edge_tables())
    # Each has two stays: in 2019, and from 10 to 20 March 2020. The registry's last death is on 8 June 2020.
    for patient, stay in [("plain", 1), ("dies_day_89", 1), ("dies_day_90", 0)]:
        [row for row in tables["sdo"] if row["identificativoPaziente"] == patient][stay]["modalitaDimissione"] = "1"
    rule = checked(write_study(tmp_path, tables, extract=SDO))["contradicted_deaths", "admissions"]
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
    outcome, cohort = cohort_of(write_study(tmp_path, tables, extract=SDO, more=TOLERANT))
    assert (len(cohort), "plain" in [row["patient_id"] for row in cohort]) == (29, False)
    assert "undated_death: 1 of" in outcome.err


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
        "sdo_b.txt, row 98: a stay has no one patient in the file of identities (unmatched_stay: 3"
        in checked(path)["err"]
    )
