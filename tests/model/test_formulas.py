import json

import numpy as np
import polars as pl
import pytest
from support import cli, estimates, fit, quick_study, two_kinds

from frailmix import FrailtyCWM, ModelError
from frailmix.flows.study.loading import load_study

ROW = pl.int_range(pl.len())
FRAME = two_kinds().with_columns(age=60 + ROW * 7 % 31, ward=ROW % 3, **{"my score": pl.col("score")})
PLAIN = {"group": None, "clusters": 1, "baseline": "weibull"}


def test_interactions_and_reference_levels_are_those_of_columns_made_by_hand():
    model = fit(FRAME, **PLAIN, formula="treated * C(smoker, contr.treatment('yes')) + log(age) + I(`my score` ** 2)")
    no, treated = pl.col("smoker") == "no", pl.col("treated")
    by_hand = FRAME.with_columns(a=treated, b=no, c=pl.col("age").log(), d=pl.col("score") ** 2, e=treated * no)
    terms = model.parameters_.filter(block="regression")
    assert terms["parameter"].to_list() == [
        "treated",
        "smoker[no]",
        "log(age)",
        "I(`my score` ** 2)",
        "treated:smoker[no]",
    ]
    theirs = estimates(fit(by_hand, **PLAIN, regressors="a,b,c,d,e"))
    assert terms["estimate"].to_list() == pytest.approx([theirs[name] for name in "abcde"], rel=1e-4)


def test_a_natural_spline_fits_as_one_made_with_scipy_does():
    from scipy.interpolate import CubicSpline

    basis = CubicSpline([60, 70, 80, 90], np.eye(4)[:, 1:], bc_type="natural")(FRAME["age"].to_numpy())
    by_hand = fit(FRAME.with_columns(**dict(zip("abc", basis.T, strict=True))), **PLAIN, regressors="a,b,c")
    assert fit(FRAME, **PLAIN, formula="cr(age, knots=[70, 80])").loglik_ == pytest.approx(by_hand.loglik_)


@pytest.mark.parametrize(
    "term", ["cr(age, df=3)", "bs(age, df=4)", "poly(age, 2)", "scale(age)", "center(age):C(ward)"]
)
def test_one_new_patient_gets_the_knots_centres_and_levels_of_the_fit(term, tmp_path):
    model = fit(FRAME, **PLAIN, formula=term)
    assert model.parameters_["estimate"].null_count() == 0
    model.save(tmp_path / "model.json")
    loaded = FrailtyCWM.load(tmp_path / "model.json")
    assert loaded.predict_risk(FRAME[5]) == pytest.approx(model.predict_risk(FRAME)[5])
    assert 0 < loaded.predict_risk({"age": 95, "ward": 1})[0] < 1


CODE = [
    "I(__import__('pathlib').Path('ran').touch())",
    "{open('ran', 'w')}",
    "np.save('ran', age)",
    "I(age.tofile('ran'))",
    "log(age, out=open('ran', 'w'))",
    "I([open('ran', 'w') for _ in age])",
    "I((lambda: open('ran', 'w'))())",
    "C(age, '`', open('ran', 'w'), '`')",
    "cr(age, df=open('ran', 'w'))",
    "I(f'{open(1)}' + age)",
    "I(age + 9 ** 9 ** 9)",
    "poly(age, 100000)",
    "age ** 99999999",
    "I(age + I('a') * 500000000)",
    ":".join(f"({' + '.join(f'{letter}{n}' for n in range(10))})" for letter in "abcdefg"),
]


@pytest.fixture(scope="module")
def saved_model(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "model.json"
    fit(FRAME, **PLAIN, formula="age").save(path)
    return path.read_text(encoding="utf-8")


@pytest.mark.parametrize("formula", CODE, ids=lambda formula: formula[:30])
def test_no_argument_study_file_or_stored_model_can_run_code(formula, saved_model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ModelError, match="formula"):
        fit(FRAME, **PLAIN, formula=formula)
    study = quick_study(tmp_path)
    study.write_text(study.read_text().replace('regressors = ["copd"]', f"formula = {json.dumps(formula)}"))
    assert "[model] formula" in cli("check", study).err
    stored = json.loads(saved_model)
    stored["mixture"]["schema"]["formula"]["text"] = formula
    (tmp_path / "model.json").write_text(json.dumps(stored))
    with pytest.raises(ModelError):
        FrailtyCWM.load("model.json")
    assert list(tmp_path.glob("ran*")) == []


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("time ~ age", "only the right side"),
        ("age - 1", "keep its intercept"),
        ("age +", "cannot be read"),
        ("agee", "Did you mean 'age'"),
        ("log(ward)", r"Column 'ward', row 1: log\(ward\) is not finite"),
        ("C(smoker, contr.treatment('maybe'))", "cannot be evaluated"),
        ("I((treated > 0) + (ward > 0))", "put each comparison in I"),
        ("log(age, score)", "takes one argument"),
        ("C(age > 80)", "C takes a column"),
        ("(age + ward + treated) ** 30", "too large"),
        ("smoker + C(smoker)", "one coefficient twice"),
        ("bs(age, df=20):bs(score, df=20) + bs(age, df=19):bs(score, df=19)", "more than 500 coefficients"),
        ("I(1 + 2)", "does not name a column"),
        ("I(((age > 70) & (ward > 0)) + (treated > 0))", "put each comparison in I"),
    ],
)
def test_an_error_in_a_formula_is_named(formula, message):
    with pytest.raises(ModelError, match=message):
        fit(FRAME, **PLAIN, formula=formula)


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("I(I(treated > 0) + I(ward > 0))", pl.col("treated") + (pl.col("ward") > 0)),
        ("I((age > 70) & (smoker == 'yes'))", (pl.col("age") > 70) & (pl.col("smoker") == "yes")),
        ("I(stage == '2')", pl.col("ward") == 2),
        ("I((age / 10) ** -1)", 10 / pl.col("age")),
        ("abs(age - 70)", (pl.col("age") - 70).abs()),
    ],
)
def test_a_transform_is_the_column_that_it_says(term, column):
    frame = FRAME.with_columns(stage=pl.col("ward").cast(str), made=column)
    assert fit(frame, **PLAIN, formula=term).loglik_ == pytest.approx(fit(frame, **PLAIN, regressors="made").loglik_)


@pytest.mark.parametrize("formula", ["year * treated", "year + I(year ** 2)", "level"])
def test_no_term_seems_sure_because_its_partner_is_held_at_a_bound(formula):
    level = pl.when((pl.col("status") == 0) & (ROW % 2 == 0)).then(pl.lit("a")).otherwise("smoker")
    frame = FRAME.with_columns(year=np.random.default_rng(5).integers(2015, 2021, 600), level=level)
    assert fit(frame, **PLAIN, formula=formula).parameters_.filter(pl.col("p_value") < 1e-4).is_empty()


def test_a_term_may_interact_with_the_strata_and_a_sample_stays_where_a_logarithm_is_defined():
    frame = FRAME.with_columns(crp=np.random.default_rng(0).lognormal(size=600))
    model = fit(frame, **PLAIN, formula="smoker * treated + log(crp)", strata="smoker")
    assert model.parameters_.filter(block="regression")["parameter"].to_list() == [
        "treated",
        "log(crp)",
        "smoker[yes]:treated",
    ]
    assert (model.warnings_, model.sample(500, seed=0)["crp"].min() > 0) == ([], True)


def test_a_formula_takes_the_place_of_a_presets_regressors(tmp_path):
    study = quick_study(tmp_path)
    study.write_text(study.read_text().replace('regressors = ["copd"]', 'formula = "copd * age"'))
    assert load_study(study).model.case_mix == ("copd", "age")
