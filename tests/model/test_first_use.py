"""A fit works out its costly tables on first use, and is whole once it is saved or pickled."""

import gc
import pickle
import sys
import warnings
import weakref

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import TWO_KINDS, estimates, fit, two_kinds

from frailmix import FitWarning, FrailtyCWM, frailty_regression
from frailmix.model.mixture.estimation import survival_fit

FRAME = two_kinds()
TABLES = ("hospitals", "profile_verdicts", "frailties", "clusters", "performance", "calibration", "profile_checks")
NOISE = {f"x{n}": values for n, values in enumerate(np.random.default_rng(0).normal(size=(40, 300)))}
MISCALIBRATED = {"frame": two_kinds(n=300).with_columns(**NOISE), "frailty": "none", "adjust": list(NOISE)}


def two_clusters():
    return fit(FRAME, **TWO_KINDS, start_column="kind")


def costly_calls(work):
    """Which of the costly functions some work calls."""
    called = set()
    sys.setprofile(lambda frame, event, _: called.add(frame.f_code.co_name) if event == "call" else None)
    try:
        work()
    finally:
        sys.setprofile(None)
    return called & {"fit_risk_model", "fit_fold", "predict_fold", "frailty_table", "profiles_remain"}


@pytest.fixture(scope="module")
def whole():
    return pickle.loads(pickle.dumps(two_clusters()))


@pytest.mark.parametrize("baseline", ["weibull", "cox"])
def test_a_regression_and_its_predictions_need_no_costly_table(baseline):
    def work():
        model = frailty_regression(FRAME, regressors="treated", baseline=baseline)
        return model.parameters_, model.bic_, model.labels_, model.predict_risk(FRAME), model.score(FRAME)

    assert costly_calls(work) == set()


def test_the_verdicts_need_no_work_on_the_mixture():
    model = two_clusters()
    assert costly_calls(lambda: model.hospitals_) == {"fit_risk_model", "fit_fold"}
    assert costly_calls(lambda: model.hospitals_) == set()


@pytest.mark.parametrize("name", TABLES)
def test_a_table_that_is_asked_for_first_equals_that_of_a_pickled_model(name, whole):
    assert getattr(two_clusters(), f"{name}_").equals(getattr(whole, f"{name}_"))


def test_a_saved_model_is_the_same_whatever_was_read_before(whole, tmp_path):
    model = two_clusters()
    for name in reversed(TABLES):
        getattr(model, f"{name}_")
    model.save(tmp_path / "read.json")
    whole.save(tmp_path / "unread.json")
    assert (tmp_path / "read.json").read_bytes() == (tmp_path / "unread.json").read_bytes()


def test_a_saved_model_lets_go_of_its_patients(tmp_path):
    model = two_clusters()
    patients = weakref.ref(model._results.prepared)
    model.save(tmp_path / "model.json")
    gc.collect()
    assert patients() is None


def test_later_changes_to_the_frame_or_the_arguments_do_not_reach_the_tables(whole):
    frame = pd.DataFrame(FRAME.to_dict(as_series=False))
    model = fit(frame, **TWO_KINDS, start_column="kind")
    for name in ("time", "status", "score", "treated"):
        frame[name].array[:] = 0
    model.set_params(false_discovery_rate=0.5, seed=9)
    assert model.hospitals_.equals(whole.hospitals_)
    assert model.performance_.equals(whole.performance_)


def test_editing_a_table_in_place_does_not_reach_the_later_ones(whole):
    model = two_clusters()
    parameters = model.parameters_
    parameters[parameters.height - 1, "estimate"] = 50.0
    assert model.clusters_.equals(whole.clusters_)


def test_the_warning_of_a_poor_risk_model_comes_once_with_the_verdicts():
    with pytest.warns(FitWarning, match="The risk model fits poorly") as raised:
        model = frailty_regression(**MISCALIBRATED)
        assert not raised.list
        model.hospitals_, model.hospitals_, model.summary()
    assert [one.filename for one in raised] == [__file__]


def test_the_warning_of_a_poor_risk_model_comes_with_the_flags_among_the_frailties():
    with pytest.warns(FitWarning, match="The risk model fits poorly"):
        assert "flag" in frailty_regression(**MISCALIBRATED).frailties_.columns


def test_a_caller_who_silenced_the_fit_gets_no_later_warning():
    with warnings.catch_warnings(action="ignore"):
        model = frailty_regression(**MISCALIBRATED)
    with warnings.catch_warnings(action="error"):
        assert any("The risk model fits poorly" in text for text in model.warnings_)


def test_a_loaded_model_keeps_the_warnings_that_came_late(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        frailty_regression(**MISCALIBRATED).save(tmp_path / "model.json")
    assert any("The risk model fits poorly" in text for text in FrailtyCWM.load(tmp_path / "model.json").warnings_)


@pytest.mark.parametrize("frailty", ["gamma", "positive-stable"])
def test_the_cheap_further_starts_of_a_wide_table_reach_the_same_maximum(frailty, monkeypatch):
    frame = MISCALIBRATED["frame"].with_columns(pl.col("score") / 10)
    options = {"clusters": 1, "baseline": "gompertz", "frailty": frailty, "regressors": ["score", *list(NOISE)[:8]]}
    plain = fit(frame, **options)
    monkeypatch.setattr(survival_fit, "_WIDE", 0)
    assert estimates(fit(frame, **options)) == pytest.approx(estimates(plain), rel=1e-6)
