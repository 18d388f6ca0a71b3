"""Verdicts on whole cohorts, none of them drawn from a model that frailmix fits."""

from datetime import date

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scenarios
from polars.testing import assert_frame_equal
from scipy import stats
from support import LOMBARDY_COLUMNS, TWO_KINDS, cli, fit, read_rows, table_path, two_kinds

from frailmix import ModelError
from frailmix.report.named_hospitals import NamedHospitals

ROW = pl.int_range(pl.len())
ONE = LOMBARDY_COLUMNS | {"clusters": 1, "baseline": "weibull", "frailty": "none", "admitted": "index_date"}
SMALL = {"clusters": 1, "baseline": "weibull", "frailty": "none", "regressors": "score,treated"}


def cohort(seed=0, **ratios):
    return scenarios.case_mix(np.random.default_rng(seed), np.array([ratios.get(f"H{j:02}", 1) for j in range(1, 33)]))


def flags(table):
    return dict(table.filter(pl.col("flag") != "none").select("group", "flag").rows())


@pytest.fixture(scope="module")
def two_odd():
    return fit(cohort(H03=2.5, H07=0.25), **ONE)


def test_the_worse_and_the_better_hospital_are_named_and_no_other(two_odd):
    table = two_odd.hospitals_
    assert flags(table) == flags(two_odd.frailties_) == {"H03": "higher", "H07": "lower"}
    assert table.filter("unusual")["group"].to_list() == ["H03", "H07"]
    for name, truth in (("H03", 2.5), ("H07", 0.25)):
        row = table.filter(group=name).row(0, named=True)
        assert row["ratio_lower"] < truth < row["ratio_upper"]
        assert 0 < np.log(row["shrunk_ratio"]) / np.log(row["ratio"]) < 1
    assert "adjusted for age, mcs, sex, copd, brh, pna, rf, date of admission" in str(two_odd.summary())


def test_q_values_and_standardised_mortality_follow_from_the_counts(two_odd):
    table = two_odd.hospitals_
    deaths, expected = table["events"].to_numpy(), table["expected"].to_numpy()
    tails = np.minimum(stats.poisson.cdf(deaths, expected), stats.poisson.sf(deaths - 1, expected))
    p = 2 * tails - stats.poisson.pmf(deaths, expected)
    by_hand = [min(1, *(other * 32 / (p <= other).sum() for other in p[p >= own])) for own in p]
    assert table["q_value"].to_list() == pytest.approx(by_hand)
    assert table["ratio"].to_numpy() == pytest.approx(deaths / expected)
    # What the same patients would suffer in one hospital of that ratio, by drawing them again.
    for name in ("H03", "H07", "H10"):
        row = table.filter(group=name).row(0, named=True)
        again = scenarios.case_mix(np.random.default_rng(0), np.full(32, row["shrunk_ratio"]))
        assert row["standardised_mortality"] == pytest.approx(again["status"].mean(), abs=0.02)


def test_case_mix_and_dates_name_no_hospital_once_they_are_adjusted_for():
    frame = cohort(1)
    assert flags(fit(frame, **ONE).hospitals_) == {}
    assert flags(fit(frame, **ONE | {"adjust": [], "admitted": None}).hospitals_)
    # H01's patients all come in a deadly month.
    early = (pl.col("hospital") == "H01") | (ROW % 8 == 0)
    frame = frame.with_columns(
        time=pl.when(early).then((pl.col("time") / 6).ceil()).otherwise("time"),
        index_date=pl.when(early).then(pl.date(2019, 12, 1 + ROW % 28)).otherwise("index_date"),
    )
    assert flags(fit(frame, **ONE | {"admitted": None}).hospitals_)["H01"] == "higher"
    assert flags(fit(frame, **ONE).hospitals_) == {}


def test_a_bent_effect_is_followed():
    rng = np.random.default_rng(0)
    hospital = np.arange(4000) % 16
    pressure = rng.normal(140, np.where(hospital == 0, 32, 15))
    time = rng.exponential(200 / np.exp(np.abs(pressure - 140) / 20))
    frame = pl.DataFrame({"time": time.clip(max=90), "status": time < 90, "hospital": hospital, "sbp": pressure})
    assert flags(fit(frame, **SMALL | {"regressors": "", "adjust": "sbp"}).hospitals_) == {}
    assert flags(fit(frame, **SMALL | {"regressors": ""}).hospitals_) == {"0": "higher"}


def test_a_hospital_that_is_worse_for_one_profile_is_flagged_there():
    frame = two_kinds(n=3000, hospitals=10, theta=0)
    worse = (pl.col("hospital") == "H04") & (pl.col("kind") == 1)
    frame = frame.with_columns(time=pl.when(worse).then((pl.col("time") / 3).ceil()).otherwise("time"))
    model = fit(frame, **TWO_KINDS, frailty="none", start_column="kind")
    flagged = model.frailties_.filter(pl.col("flag") != "none").select("cluster", "group", "flag", "q_value")
    assert flagged.drop("q_value").rows() == [(2, "H04", "higher")]
    assert flagged.equals(model.profile_verdicts_.filter(flag="higher").select(flagged.columns))
    answers = dict(model.profile_checks_.select("question", "answer").rows())
    assert (answers["profiles_remain"], answers["hospital_effects_differ"]) == (True, True)
    blind = model.predict(frame, use_outcome=False)
    assert model.profile_verdicts_.filter(cluster=2)["patients"].sum() == (blind == 2).sum()


def test_profiles_predict_better_only_where_the_risk_model_lacks_their_columns():
    options = TWO_KINDS | {"frailty": "none", "start_column": "kind"}
    for adjust, better in ((None, False), ("treated", True)):
        checks = fit(two_kinds(theta=0), **options, adjust=adjust).profile_checks_
        assert checks.filter(question="profiles_predict_better")["answer"].item() is better


@pytest.mark.slow
def test_one_population_names_no_hospital_and_is_called_one(tmp_path):
    options = [f"--{name}={value}" for name, value in LOMBARDY_COLUMNS.items()]
    options += ["--admitted=index_date", "--clusters=1-4", "--baseline=weibull", "--starts=4", "--jobs=1", "--json"]
    result = cli("fit", table_path("one_population"), "--out", tmp_path, *options).json
    assert result["clusters"] > 1
    assert result["named"] == {name: [] for name in NamedHospitals._fields}
    assert read_rows(tmp_path / "profile_checks.csv")[0]["finding"].startswith(
        "One population explains the data as well"
    )
    risk, mixture = (float(row["auc"]) for row in read_rows(tmp_path / "performance.csv"))
    assert risk > 0.7 > 0.6 > mixture


def test_cross_validation_does_not_reward_noise():
    rng = np.random.default_rng(0)
    noise = {f"x{number}": rng.normal(size=300) for number in range(40)}
    model = fit(two_kinds(n=300).with_columns(**noise), **SMALL | {"regressors": "", "adjust": list(noise)})
    assert model.performance_["auc"][0] < 0.58
    assert model.performance_["brier_skill"][0] < 0
    assert "The risk model can hardly tell" in str(model.summary())
    assert any("The risk model fits poorly" in warning for warning in model.warnings_)


def test_the_seed_reaches_the_folds_and_not_the_verdicts():
    first, again, other = (fit(two_kinds(), **SMALL, seed=seed) for seed in (1, 1, 2))
    assert first.performance_.equals(again.performance_)
    assert not first.performance_.equals(other.performance_)
    assert first.hospitals_.equals(other.hospitals_)


def test_verdicts_do_not_depend_on_row_order_or_on_how_dates_are_held():
    frame = two_kinds().with_columns(day=pl.date(2020, 1, 1) + pl.duration(days=ROW * 7 % 300))
    options = SMALL | {"regressors": "treated", "adjust": "score,smoker", "admitted": "day"}
    first = fit(frame, **options)
    assert first.parameters_.equals(fit(frame, **SMALL | {"regressors": "treated"}).parameters_)
    for other in (
        frame.reverse(),
        frame.with_columns(pl.col("day").cast(pl.String)),
        frame.with_columns(pl.col("day").to_physical() - 18_000),
        pd.DataFrame(frame.to_dict(as_series=False)).astype({"day": "datetime64[ns]"}),
    ):
        found = fit(other, **options)
        assert_frame_equal(found.hospitals_, first.hospitals_)
        assert_frame_equal(found.performance_, first.performance_)


FRAME = two_kinds(theta=0)


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (FRAME.with_columns(status=(ROW % 100 == 0) & (pl.col("status") == 1)), {}, "fewer than 30 deaths"),
        (FRAME.with_columns(status=ROW == 0), {}, "fewer than 30 deaths"),
        (FRAME.with_columns(hospital=ROW % 2), {}, "With two hospitals"),
        (FRAME.with_columns(hospital=ROW // 3), {}, "No hospital has 5 patients"),
        (FRAME.with_columns(day=date(2020, 3, 1)), {"admitted": "day"}, "'day' holds one date"),
        (FRAME.with_columns(day=pl.col("hospital").rank("dense")), {"admitted": "day"}, "'day' is constant within"),
        (
            FRAME.with_columns(teaching=pl.col("hospital") < "H03"),
            {"adjust": "teaching,score"},
            "'teaching' is constant",
        ),
        (
            FRAME.with_columns(town=pl.when(ROW == 0).then(pl.lit("x")).otherwise("hospital")),
            {"adjust": "town"},
            "'town' is almost the same for all patients of a hospital",
        ),
        (FRAME, {"horizon": 0.5}, "No patients died by the horizon"),
        (FRAME, {"horizon": 200}, "No patients were followed to the horizon"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_thin_data_give_a_result_and_name_the_cause(frame, options, message, tmp_path):
    model = fit(frame, **SMALL | options)
    assert any(message in warning for warning in model.warnings_), model.warnings_
    assert model.hospitals_["expected"].is_finite().all()
    assert flags(model.hospitals_) == {}
    model.save(tmp_path / "model.json")


def test_one_wild_value_leaves_the_verdicts_alone():
    wild = FRAME.with_columns(other=pl.when(ROW == 3).then(1e9).otherwise("score"))
    found, plain = (fit(wild, **SMALL, adjust=name).hospitals_["expected"].to_list() for name in ("other", "score"))
    assert found == pytest.approx(plain, rel=0.05)


def test_a_hospital_level_column_cannot_hide_a_hospital():
    frame = cohort(H03=2.5).with_columns(special=pl.col("hospital") == "H03")
    assert flags(fit(frame, **ONE, adjust="age,mcs,sex,special").hospitals_) == {"H03": "higher"}


def test_a_rare_level_is_shrunk_and_excuses_no_hospital():
    frame = FRAME.with_columns(hospital=pl.when(ROW < 8).then(pl.lit("Small")).otherwise("hospital"))
    rare = frame.with_columns(
        ward=pl.when(ROW < 2).then(pl.lit("rare")).when(ROW % 2 == 0).then(pl.lit("a")).otherwise(pl.lit("b")),
        status=pl.when(ROW < 2).then(1).otherwise("status"),
        time=pl.when(ROW < 2).then(1).otherwise("time"),
    )
    with_level, without = (
        fit(rare, **SMALL, adjust=adjust).hospitals_.filter(group="Small")["expected"].item()
        for adjust in ("score,ward", "score")
    )
    assert without < with_level < without + 1  # unshrunk, the level would expect both of its deaths


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adjust": "scor"}, "no column 'scor'. Choose from .*score"),
        ({"adjust": "status"}, "cannot also be a covariate"),
        ({"admitted": "time"}, "cannot also be admitted"),
        ({"admitted": "smoker"}, "Column 'smoker', row 1: the value is not a date"),
    ],
)
def test_a_bad_column_for_the_risk_model_is_named(options, message):
    with pytest.raises(ModelError, match=message):
        fit(FRAME, **SMALL | options)


@pytest.mark.parametrize(
    ("form", "spoiled", "message"),
    [
        ("%d/%m/%Y", None, None),
        ("%Y%m%d", None, None),
        ("%Y-%m-%d", "2020-02-30", "column 'day', row 5: the value is not a date"),
        ("%d/%m/%Y", "12/31/2020", "column 'day', row 5: the month comes first here"),
        ("01/%m/%Y", None, "can be read in more than one way"),
    ],
)
def test_fit_reads_dates_as_an_extract_would(form, spoiled, message, tmp_path):
    frame = FRAME.with_columns(day=pl.date(2020, 1, 1) + pl.duration(days=ROW * 7 % 300))
    text = pl.when((ROW == 3) & bool(spoiled)).then(pl.lit(spoiled)).otherwise(pl.col("day").dt.strftime(form))
    frame.with_columns(day=text).write_csv(tmp_path / "t.csv")
    options = [f"--{name}={value}" for name, value in SMALL.items()]
    outcome = cli("fit", tmp_path / "t.csv", "--out", tmp_path, "--admitted=day", "--jobs=1", *options)
    if message:
        assert (outcome.status, message in outcome.err) == (2, True)
    else:
        assert_frame_equal(pl.read_csv(tmp_path / "hospitals.csv"), fit(frame, **SMALL, admitted="day").hospitals_)
