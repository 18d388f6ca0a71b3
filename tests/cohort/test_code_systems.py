"""ICD-10 beside ICD-9-CM: in each layout, in the scores, and where the study and the extract disagree."""

from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
from reading import built, read, refusal
from support import QUICK_MODEL, cohort_of, edge_tables, read_rows, toml, write_study

pytestmark = pytest.mark.slow

AMI = 'preset = "ami"\nmin_hospital_patients = 1\ndata_through = 2026-09-30'
CHANGE = "icd10_from = 2026-01-01"


def native(stays):
    """From (patient, day, codes), with stays of two days."""
    rows = [
        {"admission_id": n, "patient_id": who, "hospital_id": "030901", "admission_date": day}
        | {"discharge_date": str(np.datetime64(day) + np.timedelta64(2, "D"))}
        | {f"dx{place}": code for place, code in enumerate([*codes.split(), "", ""][:3], 1)}
        for n, (who, day, codes) in enumerate(stays, 1)
    ]
    people = dict.fromkeys(who for who, *_ in stays)
    patients = [{"patient_id": who, "sex": "F", "birth_date": "1950-01-01", "death_date": ""} for who in people]
    return {"patients": patients, "admissions": rows}


# V10.0 is a history of cancer in 2025, and a fall from a bicycle in 2026. E87.1 is low sodium only in 2026.
STAYS = [
    ("old", "2025-03-01", "V10.0 E871"),
    ("old", "2025-06-01", "410.71"),
    ("new", "2025-12-30", "V10.0 E87.1"),
    ("new", "2026-06-01", "I21.4"),
    ("both", "2024-01-01", "428.0"),
    ("both", "2026-02-01", "E11.9"),
    ("both", "2026-06-01", "I21.0 I10"),
    ("washed out", "2025-08-01", "410.01"),
    ("washed out", "2026-03-01", "I22.0"),
    ("secondary", "2026-03-01", "J18.9 I21.4"),
]
EXPECTED = {
    "old": ("2025-06-01", "10"),
    "new": ("2026-06-01", "4"),
    "both": ("2026-06-01", "6"),
    "washed out": ("2025-08-01", "0"),
}


def in_layout(layout):
    tables = native(STAYS)
    people, stays = (
        [list(row.values()) for row in tables["patients"]],
        [list(row.values()) for row in tables["admissions"]],
    )
    coded = [(stay[0], place, code) for stay in stays for place, code in enumerate(stay[5:], 1) if code][::-1]

    def rows(header, values):
        return [dict(zip(header.split(), one, strict=True)) for one in values]

    if layout == "sdo":
        header = "progressivoSDO identificativoPaziente codiceIstitutoDiCura dataRicovero dataDimissioneMorte"
        header += " diagnosiPrincipaleDimissione diagnosiSecondaria1 diagnosiSecondaria2"
        return {
            "sdo": [
                row | {"sesso": 2, "dataNascita": "1950-01-01", "modalitaDimissione": 2} for row in rows(header, stays)
            ]
        }
    if layout == "synpuf":
        header = (
            "CLM_ID DESYNPUF_ID PRVDR_NUM CLM_ADMSN_DT NCH_BENE_DSCHRG_DT ICD9_DGNS_CD_1 ICD9_DGNS_CD_2 ICD9_DGNS_CD_3"
        )
        bene = rows("DESYNPUF_ID BENE_SEX_IDENT_CD BENE_BIRTH_DT BENE_DEATH_DT", people)
        return {"bene": bene, "inpatient": [row | {"SEGMENT": 1} for row in rows(header, stays)]}
    if layout == "mimic3":
        return {
            "PATIENTS": rows("subject_id gender dob dod", people),
            "ADMISSIONS": rows("hadm_id subject_id unused admittime dischtime", [stay[:5] for stay in stays]),
            "DIAGNOSES_ICD": rows("hadm_id seq_num icd9_code", coded),
        }
    if layout == "omop":
        header = "visit_occurrence_id person_id care_site_id visit_start_date visit_end_date visit_concept_id"
        conditions = [(stay, 32902 if place == 1 else 32908, code) for stay, place, code in coded]
        return {
            "person": rows("person_id gender_concept_id birth_datetime", [(one[0], 8532, one[2]) for one in people]),
            "death": [{"person_id": "secondary", "death_date": "2026-09-01"}],
            "visit_occurrence": rows(header, [(*stay[:5], 9201) for stay in stays]),
            "condition_occurrence": rows(
                "visit_occurrence_id condition_status_concept_id condition_source_value", conditions
            ),
        }
    return tables


def assert_expected(tmp_path, tables, extract):
    reading = built(write_study(tmp_path, tables, extract, f'{AMI}\nscores = ["mcs"]'))
    assert {row["patient_id"]: (row["index_date"], row["mcs"]) for row in reading.rows} == EXPECTED
    assert reading.cohort.systems == ["icd9cm", "icd10"]


@pytest.mark.parametrize("layout", ["native", "sdo", "synpuf", "mimic3", "omop"])
def test_both_systems_in_one_history(layout, tmp_path):
    assert_expected(tmp_path, in_layout(layout), f'layout = "{layout}"\n{CHANGE}')


def test_the_command_says_that_the_icd10_lists_are_model_labelled(tmp_path):
    outcome, _ = cohort_of(write_study(tmp_path, native(STAYS), CHANGE, f'{AMI}\nscores = ["mcs"]'))
    assert "They are model-labelled: a language model wrote them, and no clinician has checked them" in outcome.err


def test_the_command_warns_of_a_condition_that_every_index_stay_has(tmp_path):
    tables = native([(who, "2025-06-01", "410.71 486") for who in "abc"])
    outcome, _ = cohort_of(write_study(tmp_path, tables, cohort=f'{AMI}\nconditions.pna = "index"'))
    assert "Nearly every index stay has 'pna'" in outcome.err


def test_the_command_writes_a_cohort_that_is_too_small_to_report(tmp_path):
    study = write_study(tmp_path, edge_tables(), more=f"{QUICK_MODEL}[report]\nmin_count = 30")
    outcome, rows = cohort_of(study)
    assert (len(rows), "frailmix run would stop here" in outcome.err) == (30, True)


def test_a_long_tables_own_version_or_concept_comes_before_the_date(tmp_path):
    omop, concepts = in_layout("omop"), []
    for n, row in enumerate(omop["condition_occurrence"], 1):
        is_icd10 = STAYS[row["visit_occurrence_id"] - 1][1] >= "2025-12-30"
        vocabulary = "ICD10CM" if is_icd10 else "ICD9CM"
        concepts.append({"concept_id": n, "vocabulary_id": vocabulary, "concept_code": row["condition_source_value"]})
        row |= {"condition_source_concept_id": n * (n % 2), "icd_version": "" if n % 2 else vocabulary}
    assert_expected(tmp_path, omop | {"concept": concepts}, 'layout = "omop"\nicd10_from = 2030-01-01')


def with_versions(*versions):
    tables = native(STAYS)
    return tables | {
        "admissions": [row | {"icd_version": one} for row, one in zip(tables["admissions"], versions, strict=True)]
    }


ICD10_ONLY = native([stay for stay in STAYS if stay[1] > "2026"])


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (ICD10_ONLY, 'add icd10_from = 2026-02-01 with the day of the change, or code_system = "icd10"'),
        (with_versions(9, 9, "", 10, 9, 10, 10, 9, 10, 10), "row 4: the code system is blank here"),
    ],
    ids=["unstated", "blank"],
)
def test_an_unknown_system_is_refused_with_the_line_to_add(tables, message, tmp_path):
    assert message in refusal(write_study(tmp_path, tables, cohort=AMI))


@pytest.mark.parametrize(
    ("tables", "extract", "message"),
    [
        (with_versions(9, 9, 11, 10, 9, 10, 10, 9, 10, 10), "", "a code system is neither 9 nor 10"),
        (native(STAYS), "icd10_from = 2026-05-01", "wrong_code_system: 4 of 10"),
        (native(STAYS), 'code_system = "icd10"', "wrong_code_system: 3 of 10"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_system_stops_the_run(tables, extract, message, tmp_path):
    reading = read(write_study(tmp_path, tables, extract, AMI))
    assert (reading.stops, message in reading.messages) == (True, True)


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ('index.codes = { icd9cm = ["410"] }', 'add icd10 = ["..."]'),
        ('prior.codes = { icd10 = ["E11"] }', "[cohort.prior] has no ICD-9-CM codes"),
        ('exclude = [{ label = "X", codes = { icd10 = ["C34"] }, where = "history" }]', "'X' has no ICD-9-CM"),
        ('conditions_file = "own.csv"', "Add rows like gout,icd10,"),
        ('mcs_file = "own.csv"\nscores = ["mcs"]', "Add rows like gout,2,icd10,"),
        ('index.codes = { icd9cm = ["820"], icd10 = ["S72"] }', "No stay in the extract has a code"),
        ('index.codes = { icd9cm = ["401"], icd10 = ["I10"] }', 'add position = "any"'),
    ],
)
def test_a_doubtful_list_is_refused_with_the_line_to_add(rules, message, tmp_path):
    (tmp_path / "own.csv").write_text("condition,weight,system,code\ngout,2,icd9cm,274\n")
    assert message in refusal(write_study(tmp_path, native(STAYS), CHANGE, f"{AMI}\n{rules}"))


@pytest.mark.parametrize(
    "rules",
    ['index.codes = { icd9cm = ["410"], icd10 = [] }', 'index = { codes = { icd9cm = ["410"] }, to = 2025-10-01 }'],
)
def test_a_list_needs_no_codes_of_a_system_that_it_rules_out(rules, tmp_path):
    reading = built(write_study(tmp_path, native(STAYS), CHANGE, f"{AMI}\n{rules}"))
    assert list(reading.by_patient("status")) == ["old", "washed out"]


def test_a_condition_that_the_new_codes_lose_is_flagged(tmp_path):
    """Diabetes is on a fifth of the stays throughout. Heart failure is too, but its new code is in no list."""
    before, after = ("41071", "25000", "4280", "4019", "5990"), ("I214", "E119", "I519", "I10", "N390")
    stays = [(f"p{n}", "2025-06-01", before[n % 5]) for n in range(500)]
    stays += [(f"q{n}", "2026-06-01", after[n % 5]) for n in range(250)]
    stays += [("early", "2020-01-01", "25000")] * 100
    outcome, _ = cohort_of(write_study(tmp_path, native(stays), CHANGE, AMI))
    assert "heart failure: a condition's share of stays shifted" in outcome.err
    found = {row["condition"]: list(row.values())[2:] for row in read_rows(tmp_path / "out" / "code_change.csv")}
    assert (found["diabetes"], found["heart_failure"]) == (
        ["500", "100", "250", "50", "false"],
        ["500", "100", "250", "0", "true"],
    )
    assert [name for name, row in found.items() if row[-1] == "true"] == ["heart_failure"]


def test_an_index_code_that_moves_from_the_first_place_is_a_shift_too(tmp_path):
    stays = [(f"p{n}", "2025-06-01", "41071 5990") for n in range(100)]
    stays += [(f"q{n}", "2026-06-01", "N390 I214" if n % 4 else "I214 N390") for n in range(100)]
    failures = built(write_study(tmp_path, native(stays), CHANGE, AMI)).failures
    assert failures["code_change", "admissions"]["first"] == "index"


def test_what_could_move_a_patient_or_lose_one_is_warned_of(tmp_path):
    tables = native([(who, "2026-06-01", "I21 E11") for who in ("sent", "sent", "tied", "tied", "blank")])
    for row, hospital in zip(tables["admissions"], "ABABA", strict=True):
        row |= {"hospital_id": hospital, "transfer": 0}
    tables["admissions"][1] |= {"transfer": 1, "discharge_date": "2026-06-01"}
    tables["admissions"][4] |= {"dx1": "", "dx2": "I21"}
    reading = built(write_study(tmp_path, tables, CHANGE, AMI))
    assert reading.by_patient("hospital") == {"sent": "B", "tied": "A"}
    assert all(
        text in reading.messages for text in ("tied_index_stays: 1 of 2", "no_principal: 1 of 5", "short_icd10_codes")
    )

    tables["admissions"] = [
        {name.replace("dx1", "main"): cell for name, cell in row.items()} for row in tables["admissions"]
    ]
    assert "as its principal diagnosis" in refusal(write_study(tmp_path, tables, CHANGE, AMI))


def scored(histories, system, tmp_path):
    """Each patient's row of the cohort, for a history with a stay for each code."""
    stays = [(who, "2025-01-01", code) for who, codes in histories.items() for code in codes]
    stays += [(who, "2026-01-01", {"icd9cm": "E999", "icd10": "Y999"}[system]) for who in histories]
    index = {"from": "2026-01-01", "codes": {"icd9cm": ["E999"], "icd10": ["Y99.9"]}}
    rules = f'min_hospital_patients = 1\nscores = ["charlson", "elixhauser"]\nindex = {toml(index)}'
    reading = built(write_study(tmp_path, native(stays), f'code_system = "{system}"', rules))
    return {row["patient_id"]: row for row in reading.rows}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("system", ["icd9cm", "icd10"])
def test_charlson_and_elixhauser_against_comorbidipy(system, public_data, tmp_path, monkeypatch):
    """On the MIMIC demo's patients, and on histories drawn from ICD-10-CM.

    comorbidipy departs from the published method in two ways. It gives a code to one condition only, where Quan's
    Elixhauser lists give I11.0 to heart failure and hypertension. And it raises van Walraven's negative totals to 0.
    """
    monkeypatch.setattr("pandas.core.common.SettingWithCopyWarning", Warning, raising=False)  # where pandas 1 had it
    from comorbidipy import comorbidity
    from comorbidipy.mapping import mapping
    from comorbidipy.weights import weights

    icd, histories = system.removesuffix("cm"), defaultdict(list)
    if system == "icd9cm":
        for row in read_rows(public_data / "mimic3_demo" / "DIAGNOSES_ICD.csv"):
            histories[row["subject_id"]].append(row["icd9_code"])
    else:
        every = sorted(
            {line.split()[0] for line in (public_data / "gems" / "2018_I10gem.txt").read_text().splitlines()}
        )
        # Every code of the chapters that the lists draw on, and a tenth of the others.
        pool = [code for n, code in enumerate(every) if code[0] in "BCDEFGIJKNRZ" or n % 10 == 0]
        for n, code in enumerate(np.random.default_rng(0).permutation(pool)):
            histories[f"p{n // 6}"].append(str(code))
    ours = scored(histories, system, tmp_path)
    frame = pd.DataFrame([(who, code) for who, codes in histories.items() for code in codes], columns=["id", "code"])

    for score, weighting in (("charlson", "charlson"), ("elixhauser", "vw")):
        lists, points = mapping[f"{score}_{icd}_quan"], weights[f"{score}_{icd}_quan"][weighting]
        columns = dict(
            zip(lists, (name for name in next(iter(ours.values())) if name.startswith(f"{score}_")), strict=True)
        )
        theirs = comorbidity(frame.copy(), age=None, score=score, icd=icd, weighting=weighting).set_index("id")
        compared, lists = 0, {name: tuple(prefixes) for name, prefixes in lists.items()}
        for who, codes in histories.items():
            matched = [[name for name, prefixes in lists.items() if code.startswith(prefixes)] for code in codes]
            assert {name for name in lists if ours[who][columns[name]] == "1"} == {
                name for some in matched for name in some
            }
            if all(len(some) < 2 for some in matched):
                assert max(int(ours[who][score]), 0) == theirs.loc[who, "comorbidity_score"], codes
                compared += 1
        assert compared > len(histories) / 2
        assert min(int(row[score]) for row in ours.values()) < 0 or min(points.values()) >= 0


HOSPITALS = "hospital_id,name,merged_into\n"


def with_hospitals(tmp_path, text, codes=("01", "02", "03", "04")):
    tables = native([(f"p{code}", "2025-06-01", "41071") for code in codes] + [("p01", "2025-06-03", "41071")])
    for row, code in zip(tables["admissions"], [*codes, "02"], strict=True):
        row["hospital_id"] = code
    study = write_study(tmp_path, tables, cohort=f'{AMI}\nindex.transfers = "exclude"')
    (tmp_path / "extract" / "hospitals.csv").write_text(text, encoding="utf-8")
    return study


def test_hospitals_get_their_names_and_a_move_within_a_merger_is_no_transfer(tmp_path):
    study = with_hospitals(tmp_path, HOSPITALS + "01,Old,05\n05,,02\n02,Civile,\n03,Civile,\n")
    reading = built(study)
    assert [row["hospital"] for row in reading.rows] == ["Civile (02)", "Civile (02)", "Civile (03)", "04"]
    assert "unnamed_hospitals: 1 of 3" in reading.messages


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("01,A,02\n02,B,01\n", "form a circle"),
        ("01,A,\n01,B,\n", "hospitals.csv, row 3: hospital '01' has another row"),
        ("1,A,\n", "'01' and '1' differ only in leading zeros"),
        ("01,A,0\n03,B,0\n", "row 2: merged_into is not the code of a known hospital"),
        (",A,\n", "row 2: a hospital's code is blank"),
    ],
)
def test_a_doubtful_table_of_hospitals_is_refused(rows, message, tmp_path):
    assert message in refusal(with_hospitals(tmp_path, HOSPITALS + rows))
