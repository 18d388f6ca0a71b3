from datetime import date, timedelta

import numpy as np
import plain_cohort
import polars as pl
import pytest
from reading import assert_edge_records, built
from support import CASES, EDGE, assert_edge_cohort, cli, cohort_of, edge_tables, read_rows, write_study

from frailmix.cohort.code_lists import code_lists
from frailmix.common.user_errors import InputError
from frailmix.flows.study.loading import load_study
from frailmix.model.paper.published import draw_lombardy

DIAGNOSES = [
    "4280",
    "40201",
    "40200",
    "25000",
    "1970",
    "1749",
    "V1071",
    "01882",
    "1882",
    "49121",
    "496",
    "4660",
    "486",
    "48041",
    "51881",
    "51882",
    "3320",
    "34510",
    "4019",
    "203",
    "07889",
]
DRUGS = ["A10BA02", "N05BA06", "L03AA02", "C10AA05", "C01BA01", "C07AB05"]


@pytest.mark.parametrize("case", ["edge_extract", "edge_extract_as_saved"])
def test_the_edge_cases_give_the_expected_files_byte_for_byte(case, tmp_path):
    assert cli("cohort", CASES / case / "study.toml", "--out", tmp_path).status == 0
    for name in ("cohort", "attrition"):
        assert (tmp_path / f"{name}.csv").read_bytes() == (EDGE / f"expected_{name}.csv").read_bytes()


def test_the_plain_rules_give_the_edge_cases_too():
    cohort, _ = plain_cohort.build(edge_tables(), data_through=date(2021, 7, 31), min_hospital_patients=3)
    assert cohort == read_rows(EDGE / "expected_cohort.csv")


def random_case(seed):
    """Records whose dates crowd around each rule's boundary, and settings away from the defaults."""
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    rules = {
        "data_through": pick(date(2021, 7, 31), date(2021, 1, 5)),
        "min_hospital_patients": pick(1, 12),
        "min_age": pick(0, 80),
        "transfer_gap_days": pick(0, 1, 3),
        "reinfection_days": pick(30, 90),
        "follow_up_days": pick(30, 90),
        "history_years": pick(1, 5),
        "history_includes_er": pick(True, False),
        "conditions": {name: pick("history", "index", "either") for name in ("copd", "pna")},
    }
    tables = {"patients": [], "admissions": [], "er_visits": [], "dispensings": []}
    for number in range(250):
        who, anchor = (
            f"p{number}",
            pick(date(2020, 1, 31), date(2020, 2, 29), date(2020, 12, 31), date(2021, 6, 18), date(2020, 6, 1)),
        )

        def near(*offsets, anchor=anchor):
            return str(anchor + timedelta(int(pick(*offsets) + rng.integers(-1, 2))))

        def coded(count):
            return {f"dx{n}": pick(*DIAGNOSES, "", "", "4280") for n in range(1, count + 1)} | {
                "drg": pick("127", "089", "089", "")
            }

        past = (-1827, -1826, -790, -366, -365, -100, -3, 0, 2, 30, 90)
        birth = pick(near(-29220), "1940-02-29", "1930-07-01", "1935-01-01", "1945-01-01", near(0), "")
        ends = {"death_date": pick(near(0, 30, 90), "", ""), "exit_date": pick(near(0, 30, 90), "9999-12-31", "", "")}
        tables["patients"].append({"patient_id": who, "sex": pick(*"MFMFMFMF", ""), "birth_date": birth, **ends})
        for order in range(rng.integers(1, 6)):
            start = near(*past) if order else near(0)
            end = pick(str(date.fromisoformat(start) + timedelta(pick(0, 1, 2))), "")
            stay = {"admission_id": f"s{rng.integers(10**9):09}", "patient_id": who, "hospital_id": pick(*"AAAABC")}
            flags = {"covid": pick(*"0001") if order else "1", "transfer": pick(*"000000001")}
            tables["admissions"].append(stay | {"admission_date": start, "discharge_date": end} | flags | coded(3))
        tables["er_visits"].append({"patient_id": who, "visit_date": near(*past)} | coded(2))
        tables["dispensings"] += [
            {"patient_id": who, "dispensing_date": near(*past), "atc": pick(*DRUGS)} for _ in range(2)
        ]
    return tables, rules


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_the_sql_agrees_with_the_plain_rules(seed, tmp_path):
    tables, rules = random_case(seed)
    sources = ", ".join(f'{name} = "{source}"' for name, source in rules["conditions"].items())
    lines = [f"{key} = {str(value).lower()}" for key, value in (rules | {"conditions": f"{{ {sources} }}"}).items()]
    reading = built(write_study(tmp_path, tables, cohort="\n".join(lines)))
    cohort, attrition = plain_cohort.build(tables, **rules)
    assert reading.rows == cohort
    assert dict(reading.cohort.attrition.rows()) == attrition
    assert attrition["single_infection"] > 5


def test_an_empty_cohort_gives_its_attrition_and_names_the_step(tmp_path):
    outcome, rows = cohort_of(write_study(tmp_path, edge_tables(), cohort="min_age = 100"))
    assert rows == []
    assert "nobody is left after step old_enough" in outcome.err
    assert "data_through is not set" in outcome.err
    assert pl.read_csv(tmp_path / "out" / "attrition.csv")["patients"].to_list() == [45, 43, 40, 38, 36, 0, 0, 0, 0]


def test_patients_are_counted_by_code(tmp_path):
    assert_edge_cohort(write_study(tmp_path, edge_tables()))
    counts = {
        (row["condition"], row["code"]): row["patients"] for row in read_rows(tmp_path / "out" / "code_counts.csv")
    }
    assert [
        counts[key]
        for key in [("diabetes", "250"), ("diabetes", "A10"), ("heart_failure", "127"), ("rf", "51883-51884")]
    ] == list("2110")


def test_a_study_can_bring_its_own_lists(tmp_path):
    (tmp_path / "mcs.csv").write_text("Condition;Weight;System;Code\ndiabetes;7;icd9cm;250.0\n", encoding="utf-8-sig")
    (tmp_path / "lists.csv").write_text("condition,system,code\nheart_failure,icd9cm,428\nit's; --,atc,N05\n")
    rules = 'min_hospital_patients = 3\nmcs_file = "mcs.csv"\nconditions_file = "lists.csv"'
    outcome, rows = cohort_of(write_study(tmp_path, edge_tables(), cohort=rules))
    assert {row["patient_id"] for row in rows if row["mcs"] == "7"} == {"counted_once", "lookback_edges"}
    assert [row["patient_id"] for row in rows if row["it's; --"] == "1"] == ["drugs_only"]
    assert "Corrao" not in outcome.err


@pytest.mark.parametrize(
    ("code", "message"), [("", "is not an icd9cm code"), ("18.82", "keep any zeros"), ("486-480", "lower first")]
)
def test_a_bad_entry_in_a_list_is_refused(code, message, tmp_path):
    (tmp_path / "mcs.csv").write_text(f"condition,weight,system,code\ngout,2,icd9cm,274\nother,3,icd9cm,{code}\n")
    study = load_study(write_study(tmp_path, cohort='mcs_file = "mcs.csv"'))
    with pytest.raises(InputError, match=rf"mcs\.csv, column 'code', row 3: .*{message}"):
        code_lists(study.cohort)


@pytest.mark.parametrize(("kind", "residents"), [("csv", 8000), ("parquet", 300_000)])
@pytest.mark.slow
def test_the_synthetic_extract_gives_back_the_drawn_patients(kind, residents, tmp_path):
    assert cli("synth", tmp_path, "--residents", residents, "--seed", 5, "--format", kind).status == 0
    result = cli("cohort", tmp_path, "--out", tmp_path / "out", "--json").json
    assert (result["patients"], result["hospitals"], result["attrition"]["registered"]) == (3086, 32, residents)
    assert (np.diff(list(result["attrition"].values())) < 0).all()
    found = pl.read_csv(tmp_path / "out" / "cohort.csv").join(
        pl.read_csv(tmp_path / "true_labels.csv"), on="patient_id"
    )
    drawn = draw_lombardy(np.random.default_rng(5)).drop("true_frailty")
    assert found.select(drawn.columns).sort(drawn.columns).equals(drawn.sort(drawn.columns))
    assert pl.read_csv(tmp_path / "out" / "quality.csv").filter(status="fail").is_empty()


def test_synth_replaces_only_its_own_extract(tmp_path):
    write_study(tmp_path, edge_tables())
    assert cli("synth", tmp_path).status == 2
    assert_edge_records(tmp_path / "study.toml")
