"""The edge cases in the forms that OMOP's specification allows."""

from collections import defaultdict

import plain_cohort
import pytest
from reading import as_text, assert_edge_cohort, built, read
from support import EDGE, edge_tables, read_rows, write_study

pytestmark = pytest.mark.slow

OMOP = 'layout = "omop"'
WITH_EXITS = f'{OMOP}\n[extract.tables.exits]\nfile = "observation_period"'


def as_omop():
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
        if row["death_date"]:
            omop["death"].append(who | {"death_date": row["death_date"]})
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
    return omop


def test_the_edge_cases_where_periods_end_with_a_move(tmp_path):
    left_out = as_text(assert_edge_cohort(write_study(tmp_path, as_omop(), extract=WITH_EXITS)).extract.left_out)
    assert {(row["file"], row["value"], row["reason"]): row["rows"] for row in left_out} == {
        ("visit_occurrence.csv", "9202", "ignored"): "1",
        ("cost.csv", "DRUG", "ignored"): "102",
        ("cost.csv", "", "of a visit that is not read"): "1",
        ("condition_occurrence.csv", "", "of a visit that is not read"): "1",
    }


def test_periods_that_end_at_the_last_visit_censor_neither_the_dead_nor_the_living(tmp_path):
    omop = as_omop()
    last = {row["person_id"]: row["visit_start_date"] for row in omop["visit_occurrence"]}
    omop["observation_period"] = [{"person_id": who, "observation_period_end_date": day} for who, day in last.items()]
    expected = read_rows(EDGE / "expected_cohort.csv")
    for row in expected:  # 10 March to 1 May
        row |= {"time": "52", "status": "1"} if row["patient_id"] == "emigrates_day_30" else {}
    assert built(write_study(tmp_path, omop, extract=OMOP)).rows == expected
    assert "deaths_after_exit: 3 of 4 deaths" in built(write_study(tmp_path, extract=WITH_EXITS), stops=True).messages


def with_visit_concepts(omop, concepts):
    for row in omop["visit_occurrence"]:
        row["visit_concept_id"] = concepts.get(row["visit_concept_id"], row["visit_concept_id"])
    return omop


def test_common_descendants_need_no_vocabulary(tmp_path):
    omop = with_visit_concepts(as_omop(), {9201: 8717, 262: 32037, 9203: 8870})
    assert_edge_cohort(write_study(tmp_path, omop, extract=WITH_EXITS))


def test_a_stay_in_a_rehabilitation_facility_is_no_index_stay(tmp_path):
    omop = as_omop()
    for row in omop["visit_occurrence"]:
        row |= {"visit_concept_id": 8920} if row["person_id"] == "plain" else {}
    assert "plain" not in built(write_study(tmp_path, omop, extract=OMOP)).by_patient("status")


def test_other_descendants_are_warned_of_until_the_vocabulary_places_them(tmp_path):
    omop = with_visit_concepts(as_omop(), {262: 2000000001, 9203: 2000000002, 9202: 2000000003})
    messages = read(write_study(tmp_path, omop, extract=WITH_EXITS)).messages
    assert "column 'visit_concept_id', rows with 2000000001 (50), 2000000002 (1), 2000000003 (1)" in messages
    pairs = [(9201, 2000000001), (9203, 2000000002), (9202, 2000000003), (9203, 262), (9201, 262)]
    ancestors = [{"ancestor_concept_id": above, "descendant_concept_id": below} for above, below in pairs]
    reading = assert_edge_cohort(write_study(tmp_path, {"concept_ancestor": ancestors}, extract=WITH_EXITS))
    assert "unknown_kinds" not in reading.messages


def test_conditions_of_no_visit_are_ordinary_and_those_of_an_unknown_one_are_not(tmp_path):
    omop = as_omop()
    omop["condition_occurrence"] += [omop["condition_occurrence"][0] | {"visit_occurrence_id": ""}] * 500
    reading = read(write_study(tmp_path, omop, extract=OMOP))
    assert ("unlinked_ids", "diagnoses") not in reading.failures
    assert reading.extract.left_out.filter(reason="of no visit")["rows"].to_list() == [500]
    omop["condition_occurrence"] += [omop["condition_occurrence"][0] | {"visit_occurrence_id": 77777}] * 100
    assert read(write_study(tmp_path, omop, extract=OMOP)).failures["unlinked_ids", "diagnoses"]["failed"] == 100


def test_history_codes_are_observations_and_other_observations_are_no_codes(tmp_path):
    omop = as_omop()
    first = omop["condition_occurrence"][0]
    assert first["person_id"] == "plain"
    omop["observation"] = [
        {"visit_occurrence_id": first["visit_occurrence_id"], "observation_source_value": value}
        for value in ("V10.05", "196", "Never smoked", "72166-2")  # 196 would be a metastasis, and 18 more
    ]
    reading = built(write_study(tmp_path, omop, extract=OMOP))
    assert reading.by_patient("mcs")["plain"] == "14"  # heart failure 4, cancer 10
    assert "malformed" not in reading.messages


def test_drugs_and_local_diagnoses_are_reached_through_the_vocabulary(tmp_path):
    omop, concepts, ancestors = as_omop(), {}, []

    def concept(vocabulary, code):
        return concepts.setdefault((vocabulary, code), len(concepts) + 1)

    for n, row in enumerate(omop["drug_exposure"]):
        atc, drug = row["drug_source_value"], concept("RxNorm", str(n))
        row |= {"drug_source_value": f"0009310480{n}", "drug_concept_id": drug}
        above = [drug, concept("RxNorm", "C10"), *(concept("ATC", atc[:length]) for length in (1, 3, 4, 5, 7))]
        ancestors += [{"ancestor_concept_id": one, "descendant_concept_id": drug} for one in above]
    for n, row in enumerate(omop["condition_occurrence"]):
        code = row["condition_source_value"]
        local = {"condition_source_value": "1960", "condition_source_concept_id": concept("ICD9CM", code)}
        row |= local if n % 2 else {"condition_source_concept_id": 0}
    study = write_study(tmp_path, omop | {"concept_ancestor": ancestors}, extract=WITH_EXITS)
    # As OHDSI's downloads are: between tabs, and with no quoting.
    lines = [f'{n}\t"Odd" name of 5"\t{vocabulary}\t{code}\n' for (vocabulary, code), n in concepts.items()]
    header = "concept_id\tconcept_name\tvocabulary_id\tconcept_code\n"
    (tmp_path / "extract" / "CONCEPT.csv").write_text(header + "".join(lines))
    assert "malformed" not in assert_edge_cohort(study).messages


def test_a_death_without_a_date_sets_its_patient_aside(tmp_path):
    omop = as_omop()
    omop["death"] += [{"person_id": who, "death_date": ""} for who in ("plain", "dies_day_89")]
    assert read(write_study(tmp_path, omop, extract=OMOP)).stops
    status = built(write_study(tmp_path, extract=OMOP, more="[validation]\nmax_set_aside = 0.2")).by_patient("status")
    assert ("plain" in status, status["dies_day_89"]) == (False, "1")  # another row dates that death


def test_forms_that_real_exports_have(tmp_path):
    """A transfer to a descendant, months written by pandas, and optional tables that were exported for other ends."""
    omop = as_omop()
    for row in omop["visit_occurrence"]:
        row["discharged_to_concept_id"] = row["discharged_to_concept_id"] and 2000000001
    for row in omop["person"]:
        row["month_of_birth"] = row["month_of_birth"] and float(row["month_of_birth"])
    omop["concept_ancestor"] = [{"ancestor_concept_id": 9201, "descendant_concept_id": 2000000001}]
    omop["concept"] = [{"concept_id": 9201, "concept_name": "Inpatient Visit"}]
    study = write_study(tmp_path, omop, extract=WITH_EXITS)
    (tmp_path / "extract" / "observation.csv").touch()
    err = assert_edge_cohort(study).messages
    assert all(f"The table {name} cannot be read, and is not used" in err for name in ("concept", "observation"))
