"""Regressors far from 0, and predictions that rest on a coefficient that is not estimable."""

import re

import numpy as np
import polars as pl
import pytest
from support import CASES, cli, estimates, fit, two_kinds

from frailmix import FitWarning, FrailtyCWM
from frailmix.flows.study.loading import load_study
from frailmix.model.mixture.families.baselines import BASELINES

YEARS, AGES = pl.read_csv(CASES / "raw_year.csv"), pl.read_csv(CASES / "uncentred_age.csv")
ROW = pl.int_range(pl.len())


@pytest.mark.parametrize("baseline", BASELINES)
def test_a_calendar_year_fits_like_a_centred_one(baseline, tmp_path):
    options = {"regressors": "x,year", "clusters": 1, "baseline": baseline, "group": None}
    raw = fit(YEARS, **options, centre=not BASELINES[baseline].absorbs_shift)
    shifted = YEARS.with_columns(pl.col("year") - pl.median("year"))
    by_hand = fit(shifted, **options)
    assert raw.loglik_ == pytest.approx(by_hand.loglik_, abs=1e-6)
    for column in ("estimate", "se"):
        found, expected = (model.parameters_[column].to_numpy() for model in (raw, by_hand))
        assert found == pytest.approx(expected, rel=1e-4, abs=1e-6, nan_ok=True)
    assert "at year = 202" in raw.parameters_["note"][1]
    raw.save(tmp_path / "model.json")
    assert FrailtyCWM.load(tmp_path / "model.json").predict_survival(YEARS[:9], [5, 60]) == pytest.approx(
        by_hand.predict_survival(shifted[:9], [5, 60]), abs=1e-5
    )


def test_the_default_grid_fits_a_calendar_year():
    model = fit(YEARS, regressors="x,year", clusters=1)
    assert model.grid_.filter(baseline="weibull")["loglik"].item() == pytest.approx(-4768.149, abs=0.001)
    assert model.grid_["loglik"].null_count() == 0
    weibull = fit(YEARS, regressors="x,year", clusters=1, baseline="weibull")
    assert estimates(weibull)["year"] == pytest.approx(-0.358, abs=0.001)
    assert any("'year' lies far from 0" in warning for warning in model.warnings_)


def test_an_effect_that_depends_on_the_origin_is_warned_of_with_the_centred_estimate():
    options = {"clusters": 1, "baseline": "lognormal"}
    raw, centred = (fit(AGES, regressors="age", **options, centre=centre) for centre in (False, True))
    assert estimates(raw)["age"] == pytest.approx(0.0154, abs=1e-4)
    by_hand = fit(AGES.with_columns(pl.col("age") - pl.median("age")), regressors="age", **options)
    assert estimates(centred)["age"] == pytest.approx(estimates(by_hand)["age"])
    assert abs(estimates(centred)["age"]) < estimates(centred, "se")["age"]  # the truth is 0
    (warning,) = raw.warnings_
    assert float(re.search(r"and (\S+) \(standard", warning)[1]) == pytest.approx(estimates(centred)["age"], abs=1e-4)
    assert centred.warnings_ == fit(AGES, regressors="age_c", **options).warnings_ == []
    assert fit(AGES, regressors="age", clusters=1, baseline="weibull").warnings_ == []


def test_the_centre_says_nothing_of_the_count_at_a_rare_value():
    frame = two_kinds().with_columns(dialysis=1 + (ROW < 3).cast(int))
    model = fit(frame, regressors="dialysis", clusters=1, baseline="weibull", group=None, centre=True)
    assert model.parameters_["note"][1] == "at dialysis = 1"


def test_init_writes_centre_and_it_leaves_flags_alone(tmp_path):
    cli("init", tmp_path)
    assert load_study(tmp_path).model.centre
    options = {"regressors": "treated,smoker", "clusters": 1, "baseline": "lognormal", "group": None}
    assert fit(two_kinds(), **options, centre=True).parameters_.equals(fit(two_kinds(), **options).parameters_)


SPARED = (pl.col("status") == 0) & (ROW % 3 == 0)


@pytest.mark.parametrize(
    ("column", "known", "unknown"),
    [
        (SPARED.cast(int), 0, 1),
        ((~SPARED).cast(int), 1, 0),
        (pl.lit(3), 3, 4),
        (pl.when(SPARED).then(pl.lit("c")).when(ROW % 2 == 0).then(pl.lit("a")).otherwise(pl.lit("b")), "b", "c"),
        (pl.when(SPARED).then(pl.lit("a")).when(ROW % 2 == 0).then(pl.lit("c")).otherwise(pl.lit("b")), "b", "a"),
        (pl.col("treated") * 2, None, 2),
    ],
)
def test_a_prediction_that_needs_a_lost_coefficient_says_so(column, known, unknown, tmp_path):
    model = fit(
        two_kinds().with_columns(odd=column), regressors="treated,odd", clusters=1, baseline="weibull", group=None
    )
    if known is not None:
        assert 0.05 < model.predict_survival({"treated": 0, "odd": known}, 90).item() < 0.6
    patients = pl.DataFrame({"treated": 0, "odd": [unknown if known is None else known, unknown]})
    with pytest.warns(FitWarning) as caught:  # a value that the fit never saw is warned of too
        model.predict_survival(patients, 90)
    assert re.match(f"Column 'odd', row {1 if known is None else 2}: .* not estimable", str(caught[-1].message))
    model.save(tmp_path / "model.json")
    patients.write_csv(tmp_path / "new.csv")
    outcome = cli("predict", tmp_path, tmp_path / "new.csv")
    assert "not estimable" in outcome.err
    assert pl.read_csv(outcome.out.encode())["not_estimable"].to_list() == [known is None, True]


def test_only_patients_who_may_be_in_that_cluster_are_warned_of():
    frame = two_kinds().with_columns(
        odd=((pl.col("kind") == 0) & (ROW % 2 == 0)).cast(int), score=pl.col("score") + 30 * pl.col("kind")
    )
    model = fit(frame, continuous="score", regressors="odd", baseline="weibull", frailty="none", start_column="kind")
    assert np.isfinite(model.predict_survival({"score": 10, "odd": 1}, 30)).all()
    with pytest.warns(FitWarning, match="not estimable"):
        model.predict_survival({"score": 49, "odd": 1}, 30)
