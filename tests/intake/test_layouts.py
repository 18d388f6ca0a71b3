from collections import defaultdict
from datetime import date
from itertools import cycle

import plain_cohort
import pytest
from reading import built, refusal
from support import cli, read_rows, write_study

from frailmix.cohort.preset_files import preset_names
from frailmix.flows.study.loading import load_study
from frailmix.intake.layout import layout_names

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
    reading = built(out / "study.toml")
    return reading.rows, dict(reading.cohort.attrition.rows())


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
    cohort = built(write_study(tmp_path, {"patients": patients, "admissions": shifted}, cohort=rules)).rows
    assert len(cohort) >= 100
    assert {row["patient_id"]: int(row["mcs"]) for row in cohort} == {
        who: plain_cohort.score(found, []) for who, found in histories.items()
    }


@pytest.mark.parametrize(
    ("layout", "preset"), [*zip(layout_names(), cycle(["hf-covid"])), *zip(cycle(["sdo"]), preset_names())]
)
def test_init_writes_a_study_whose_every_line_is_valid(layout, preset, tmp_path):
    assert cli("init", tmp_path, "--layout", layout, "--preset", preset).status == 0
    study = load_study(tmp_path)
    assert (study.extract.layout, study.cohort.preset) == (layout, preset)
    assert cli("init", tmp_path).status == 2
    assert "has no table" in refusal(tmp_path)
    lines = (tmp_path / "study.toml").read_text().splitlines()[2:]
    (tmp_path / "study.toml").write_text("\n".join(line.removeprefix("# ") for line in lines))
    uncommented = load_study(tmp_path)
    assert (uncommented.cohort.index.codes, uncommented.model.clusters) == (
        study.cohort.index.codes,
        study.model.clusters,
    )
    assert study.cohort.prior is None or uncommented.cohort.prior.drgs == study.cohort.prior.drgs
