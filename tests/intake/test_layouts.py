from collections import defaultdict
from datetime import date

import plain_cohort
import polars as pl
import pytest
from support import assert_edge_cohort, cli, cohort_of, edge_tables, read_rows, write_study

from frailmix.flows.study.study_file import load_study
from frailmix.intake.layout import layout_names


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
    assert_edge_cohort(write_study(tmp_path, as_sdo(edge_tables()), extract='layout = "sdo"'))


def test_without_a_registry_deaths_come_from_the_discharge_mode(tmp_path):
    tables = as_sdo(edge_tables())
    del tables["registry"]
    outcome, cohort = cohort_of(write_study(tmp_path, tables, extract='layout = "sdo"'))
    assert {row["patient_id"]: row["time"] for row in cohort if row["status"] == "1"} == {
        "dies_day_0": "1",
        "exit_is_death": "10",
    }
    assert "no death registry" in outcome.err


def test_a_patient_whose_registry_row_is_unreadable_is_not_taken_as_alive(tmp_path):
    tables = as_sdo(edge_tables())
    tables["registry"][2]["death_date"] = "giugno"
    _, cohort = cohort_of(
        write_study(tmp_path, tables, extract='layout = "sdo"', more="[validation]\nmax_set_aside = 0.5")
    )
    assert len(cohort) == 29
    assert "dies_day_89" not in [row["patient_id"] for row in cohort]


def test_the_edge_cases_as_omop(tmp_path):
    native, omop = edge_tables(), defaultdict(list)
    for row in native["patients"]:
        who = {"person_id": row["patient_id"]}
        parts = dict(
            zip(
                ("year_of_birth", "month_of_birth", "day_of_birth"), (row["birth_date"] or "--").split("-"), strict=True
            )
        )
        omop["person"].append(
            who | {"gender_concept_id": {"M": 8507, "F": 8532}[row["sex"]], "birth_datetime": ""} | parts
        )
        omop["death"] += [who | {"death_date": row["death_date"]}] * bool(row["death_date"])
        for end in ("2010-01-01", row["exit_date"] or "2021-07-31"):
            omop["observation_period"].append(who | {"observation_period_end_date": end})
    outpatient = {"patient_id": "out_no_hf", "visit_date": "2019-01-01", "drg": "", "dx1": "4280", "kind": 9202}
    for n, row in enumerate([*native["admissions"], *native["er_visits"], outpatient]):
        visit = {"visit_occurrence_id": n, "person_id": row["patient_id"]}
        omop["visit_occurrence"].append(
            visit
            | {"visit_concept_id": row.get("kind") or ([9201, 262][n % 2] if "admission_id" in row else 9203)}
            | {
                "visit_start_date": row.get("admission_date") or row["visit_date"],
                "visit_end_date": row.get("discharge_date"),
            }
            | {
                "care_site_id": row.get("hospital_id"),
                "discharged_to_concept_id": 8717 if row.get("transfer") == "1" else 0,
            }
        )
        omop["condition_occurrence"] += [visit | {"condition_source_value": code} for code in plain_cohort.codes(row)]
        omop["cost"] += [
            {"cost_event_id": n, "cost_domain_id": domain, "drg_source_value": drg}
            for domain, drg in [("Visit", row["drg"]), ("Drug", "127")]
        ]
    for row in native["dispensings"]:
        omop["drug_exposure"].append(
            {
                "person_id": row["patient_id"],
                "drug_exposure_start_date": row["dispensing_date"],
                "drug_source_value": row["atc"],
            }
        )
    assert_edge_cohort(write_study(tmp_path, omop, extract='layout = "omop"'))


WIDE = {
    "data_through": date(2250, 1, 1),
    **dict.fromkeys(("heart_failure_from", "covid_from"), date(2000, 1, 1)),
    **dict.fromkeys(("heart_failure_to", "covid_to"), date(2250, 1, 1)),
    "min_hospital_patients": 1,
}


def mimic_as_native(folder):
    found = defaultdict(list)
    for row in read_rows(folder / "DIAGNOSES_ICD.csv"):
        found[row["hadm_id"]].append(row["icd9_code"])
    failure = {
        row["hadm_id"] for row in read_rows(folder / "DRGCODES.csv") if row["description"].startswith("HEART FAILURE &")
    }
    names = {"subject_id": "patient_id", "gender": "sex", "dob": "birth_date", "dod": "death_date"}
    names |= {"hadm_id": "admission_id", "admittime": "admission_date", "dischtime": "discharge_date"}
    patients, stays = (
        [{names.get(k, k): v for k, v in row.items()} for row in read_rows(folder / f"{name}.csv")]
        for name in ("PATIENTS", "ADMISSIONS")
    )
    for row in stays:
        row |= {"hospital_id": "BIDMC", "drg": "127" if row["admission_id"] in failure else ""}
        row |= {f"dx{n}": code for n, code in enumerate(found[row["admission_id"]])}
    return {"patients": patients, "admissions": stays}


def synpuf_as_native(folder):
    patients = {}
    for row in read_rows(folder / "bene.csv"):
        known = patients.setdefault(
            row["DESYNPUF_ID"], {"patient_id": row["DESYNPUF_ID"], "birth_date": row["BENE_BIRTH_DT"]}
        )
        known |= {
            "sex": "MF"[int(row["BENE_SEX_IDENT_CD"]) - 1],
            "death_date": known.get("death_date") or row["BENE_DEATH_DT"],
        }
    names = {
        "DESYNPUF_ID": "patient_id",
        "CLM_ID": "admission_id",
        "PRVDR_NUM": "hospital_id",
        "CLM_ADMSN_DT": "admission_date",
    }
    names |= {"NCH_BENE_DSCHRG_DT": "discharge_date", **{f"ICD9_DGNS_CD_{n}": f"dx{n}" for n in range(1, 6)}}
    stays = [
        {new: row[old] for old, new in names.items()}
        | {"drg": "127" if row["CLM_DRG_CD"] in ("291", "292", "293") else ""}
        for row in read_rows(folder / "inpatient.csv")
    ]
    return {"patients": list(patients.values()), "admissions": stays}


def public_cohort(folder, layout, index, out, rules=""):
    lines = "\n".join(f"{key} = {value}" for key, value in WIDE.items())
    text = (
        f"name = 'a'\n[extract]\npath = '{folder}'\nlayout = '{layout}'\n[cohort]\ncovid_codes = ['{index}']\n"
        f"{lines}\n{rules}"
    )
    (out / "study.toml").write_text(text)
    outcome, rows = cohort_of(out / "study.toml")
    assert outcome.status == 0, outcome.err
    return rows, dict(pl.read_csv(out / "out" / "attrition.csv").rows())


@pytest.mark.parametrize(
    ("layout", "name", "convert"), [("mimic3", "mimic3_demo", mimic_as_native), ("synpuf", "synpuf", synpuf_as_native)]
)
def test_public_data_agree_with_the_plain_rules(layout, name, convert, public_data, tmp_path):
    tables = convert(public_data / name)
    rows, attrition = public_cohort(public_data / name, layout, "480-486", tmp_path)
    assert rows
    assert (rows, attrition) == plain_cohort.build(tables, **WIDE, covid_codes=["480-486"])
    if layout == "mimic3":
        assert attrition["heart_failure"] == 35


@pytest.mark.parametrize(
    ("layout", "name", "convert"), [("mimic3", "mimic3_demo", mimic_as_native), ("synpuf", "synpuf", synpuf_as_native)]
)
@pytest.mark.slow
def test_the_score_of_every_public_patient_agrees(layout, name, convert, public_data, tmp_path):
    """The pneumonia cohorts are tiny, so here every patient with a stay gets an index stay after their last."""
    tables, histories = convert(public_data / name), defaultdict(list)
    stays = [row | {"covid": "0", "drg": "127"} for row in tables["admissions"]]
    for row in stays:
        histories[row["patient_id"]] += plain_cohort.codes(row)
    header = dict.fromkeys(key for row in stays for key in row)
    index = {"admission_date": "2240-01-01", "discharge_date": "", "covid": "1", "hospital_id": "X"}
    stays += [index | {"admission_id": f"index {who}", "patient_id": who} for who in histories]
    patients = [row | {"death_date": "", "birth_date": "2200-01-01"} for row in tables["patients"]]
    rules = "\n".join(f"{key} = {value}" for key, value in (WIDE | {"history_years": 100}).items())
    shifted = [
        header | row | {"admission_date": "2239-01-01", "discharge_date": ""} if row["covid"] == "0" else header | row
        for row in stays
    ]
    _, cohort = cohort_of(write_study(tmp_path, {"patients": patients, "admissions": shifted}, cohort=rules))
    assert len(cohort) >= 100
    assert {row["patient_id"]: int(row["mcs"]) for row in cohort} == {
        who: plain_cohort.score(found, []) for who, found in histories.items()
    }


@pytest.mark.parametrize("layout", layout_names())
def test_init_writes_a_study_whose_every_line_is_valid(layout, tmp_path):
    assert cli("init", tmp_path, "--layout", layout).status == 0
    study = load_study(tmp_path)
    assert study.extract.layout == layout
    assert cli("init", tmp_path).status == 2
    assert "has no table" in cli("check", tmp_path).err
    lines = (tmp_path / "study.toml").read_text().splitlines()[2:]
    (tmp_path / "study.toml").write_text("\n".join(line.removeprefix("# ") for line in lines))
    uncommented = load_study(tmp_path)
    assert (uncommented.cohort.heart_failure_drgs, uncommented.model.clusters) == (
        study.cohort.heart_failure_drgs,
        (1, 2, 3, 4, 5),
    )
