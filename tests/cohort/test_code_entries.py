"""Which codes an entry of a list matches, and which codes the lists that come with frailmix match."""

import duckdb
import polars as pl
import pytest
from support import ROOT, write_study

from frailmix.cohort.code_forms import code_range
from frailmix.cohort.code_lists import code_lists
from frailmix.flows.study.loading import load_study

CODE_MATCHES = (ROOT / "sql" / "codes" / "code_matches.sql").read_text(encoding="utf-8")
COVID = {
    "icd9cm": "078.89 079.82 480.3 043.11 043.12 043.21 043.22 043.31 043.32 480.41 480.42 518.91 518.92 519.71 519.72 "
    "V01.85 V07.00 V07.08 V12.04 V71.84",
    "icd10": "U07.1 U07.2 U08.9 U09.9 U10.9 B34.2 B97.2 B97.29 J12.81 J12.82 Z11.52 Z20.822 Z86.16",
}


def matches(folder, rules, system, codes):
    """Return the codes that each condition matches, through the cohort's own SQL."""
    lists = code_lists(load_study(write_study(folder, cohort=rules)).cohort)
    with duckdb.connect() as db:
        lists.write_parquet(folder / "lists.parquet")
        values = pl.DataFrame({"value": codes.split()})
        values = values.with_columns(system=pl.lit(system), code=pl.col("value").str.replace(".", "", literal=True))
        values.write_parquet(folder / "values.parquet")
        db.execute("CREATE TABLE code_lists AS FROM read_parquet(?)", [str(folder / "lists.parquet")])
        db.execute("CREATE TABLE vocabulary AS FROM read_parquet(?)", [str(folder / "values.parquet")])
        db.execute(CODE_MATCHES)
        found = db.execute("SELECT condition, list(value) FROM code_matches GROUP BY 1").fetchall()
    return {condition: set(values) for condition, values in found}


@pytest.mark.parametrize(
    ("entry", "taken", "others"),
    [
        ("S72.0-S72.2 7th=ABC", "S72.0 S72.10 S72.001 S72.001A S72.23XC", "S72 S72.001D S72.301A S72.3"),
        ("s72.0  7TH = a", "S72.001A", "S72.001B"),
        ("M96.6 exactly", "M96.6", "M96 M96.66 M96.661"),
        ("I21.0-I21.4 exactly", "I21.0 I21.4", "I21.01 I21.9"),
        ("C77-C80", "C77.0 C80", "C7A.00"),
        ("O98-O9A", "O99.0 O9A.111", "O97"),
        ("QA0.01", "QA0.0101", "QA0.8 Q00.0"),
    ],
)
def test_what_an_entry_matches(entry, taken, others, tmp_path):
    found = matches(tmp_path, f'preset = "ami"\nindex.codes.icd10 = ["{entry}"]', "icd10", f"{taken} {others}")
    assert found["index"] == set(taken.split())


def test_a_file_of_conditions_has_the_same_entries(tmp_path):
    (tmp_path / "own.csv").write_text("condition,system,code\nfall,icd10,W19 7th=A\n")
    found = matches(tmp_path, 'preset = "ami"\nconditions_file = "own.csv"', "icd10", "W19 W19.XXXA W19.XXXD")
    assert found["fall"] == {"W19", "W19.XXXA"}


@pytest.mark.parametrize(
    ("entry", "system", "message"),
    [
        ("820 7th=A", "icd9cm", "must follow an icd10 code"),
        ("S72.001A 7th=B", "icd10", "at most six characters"),
        ("S72.001A-S72.009A", "icd10", "Write it like S72.001-S72.009 7th=A"),
        ("S72 7th=", "icd10", "is not an icd10 code"),
        ("S72 7th=A exactly", "icd10", "is not an icd10 code"),
        ("exactly", "icd10", "is not an icd10 code"),
    ],
)
def test_an_entry_that_cannot_work_is_refused(entry, system, message):
    with pytest.raises(ValueError, match=message):
        code_range(entry, system)


@pytest.mark.parametrize(
    ("system", "fractures", "excluding", "others"),
    [
        (
            "icd10",
            "S72.001A S72.142B S72.26XC M80.051A M80.059A M80.852A",
            "M97.01XA M97.02XA T84.040A T84.041A",
            "S72.001D S72.301A M80.051D M80.061A M80.0AXA M97.01XD M97.11XA T84.042A M96.661",
        ),
        ("icd10", "S72.0 S72.00 S72.11 S72.2", "M96.6", "S72.3 M80.0 M80.05 M80.85 T84.0"),
        ("icd9cm", "820 820.09 820.8", "996.44", "821.00 733.14 996.43"),
    ],
    ids=["ICD-10-CM", "WHO", "ICD-9-CM"],
)
def test_the_hip_fracture_preset_in_each_edition(system, fractures, excluding, others, tmp_path):
    found = matches(tmp_path, 'preset = "hip-fracture"', system, f"{fractures} {excluding} {others}")
    assert found == {"index": set(fractures.split()), "without_periprosthetic_fracture": set(excluding.split())}


@pytest.mark.parametrize(
    ("system", "pneumonias"), [("icd9cm", {"480.3", "480.41", "480.42"}), ("icd10", {"J12.81", "J12.82"})]
)
def test_a_covid_code_is_no_other_condition_than_pneumonia(system, pneumonias, tmp_path):
    found = matches(tmp_path, 'scores = ["mcs", "charlson", "elixhauser"]', system, COVID[system])
    del found["covid"]
    assert found == {"pna": pneumonias}


@pytest.mark.parametrize("preset", ["ami", "stroke", "hip-fracture", "heart-failure"])
@pytest.mark.parametrize("system", COVID)
def test_a_covid_code_is_in_no_list_of_an_acute_preset(preset, system, tmp_path):
    assert matches(tmp_path, f'preset = "{preset}"', system, COVID[system]) == {}
