"""Small inputs that are easily misread, each with its right answer."""

import math

import lifelines
import pandas as pd
import pytest
from reading import built
from support import CASES, cli, read_rows

pytestmark = pytest.mark.slow

FAULTS = CASES / "faults"


def fitted(name, out, *options):
    fixed = ["--clusters=1", "--baseline=weibull", "--jobs=1"]
    outcome = cli("fit", FAULTS / name / "t.csv", "--out", out, *fixed, *options)
    rows = read_rows(out / "parameters.csv") if outcome.status == 0 else []
    return outcome, {row["parameter"]: float(row["estimate"]) for row in rows}


@pytest.mark.parametrize(
    ("name", "patients", "hospitals", "deaths"),
    [
        ("deaths-after-exit", 20, 4, 10),
        ("hospital-dot-zero", 20, 4, 10),
        ("omop-8717-stays", 20, 4, 10),
        ("omop-53-transfer", 15, None, None),
        ("omop-outpatient-unlinked", 20, 4, 10),
    ],
)
def test_extracts(name, patients, hospitals, deaths):
    reading = built(FAULTS / name / "study.toml")
    rows = reading.rows
    assert len(rows) == patients
    assert hospitals in (None, len({row["hospital"] for row in rows}))
    assert deaths in (None, sum(int(row["status"]) for row in rows))
    assert "unlinked_ids" not in reading.messages


def test_italys_covid_codes_are_not_aids():
    scores = built(FAULTS / "covid-is-aids" / "study.toml").by_patient("charlson")
    assert len(scores) == 5
    assert {who: score for who, score in scores.items() if score != "0"} == {"hiv_042": "6"}


def test_a_hip_fracture_counts_at_its_first_treatment():
    reading = built(FAULTS / "hip-seventh-character" / "study.toml")
    assert set(reading.by_patient("status")) == {"initial", "osteoporotic", "knee_periprosthetic"}


def test_one_null_in_parquet_sets_one_row_aside():
    reading = built(FAULTS / "null-cell-stops" / "study.toml")
    assert len(reading.rows) == 199
    assert reading.extract.rejected.select("column", "rule").rows() == [("hospital_id", "missing_value")]


def test_hospitals_in_two_cases_are_refused_by_name(tmp_path):
    outcome, _ = fitted("hospital-case", tmp_path)
    assert outcome.status == 2
    assert all(f"'{name}'" in outcome.err and f"'{name.upper()}'" in outcome.err for name in ("Alba", "Bruma", "Cedro"))


def test_each_code_gets_its_own_effect(tmp_path):
    _, estimates = fitted("coded-regressor", tmp_path, "--regressors=ward", "--frailty=none")
    table = pd.read_csv(FAULTS / "coded-regressor" / "t.csv", dtype={"ward": str})
    other = lifelines.WeibullAFTFitter().fit(table, "time", "status", formula="ward").params_
    for ward in ("08", "26"):
        expected = -other["lambda_", f"ward[T.{ward}]"] * math.exp(other["rho_", "Intercept"])
        assert estimates[f"ward[{ward}]"] == pytest.approx(expected, abs=1e-3)
    assert math.exp(estimates["ward[08]"]) == pytest.approx(3, rel=0.35)


def test_an_age_of_999_is_warned_of_until_it_is_declared_missing(tmp_path):
    outcome, _ = fitted("sentinel-999", tmp_path, "--regressors=age")
    assert "'age' holds 999, far from its other values" in outcome.err
    assert "(30 rows)" in outcome.err
    outcome, estimates = fitted("sentinel-999", tmp_path, "--regressors=age", "--missing", "age=999")
    assert estimates["age"] == pytest.approx(0.0361, abs=5e-5)
    assert "holds 999" not in outcome.err
