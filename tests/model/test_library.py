import inspect
import json
import pickle
import pickletools

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats
from support import ROOT, TWO_KINDS, estimates, fit, two_kinds

from frailmix.model import FitWarning, FrailtyCWM, ModelError, frailty_regression
from frailmix.model.mixture.families.baselines import BASELINES
from frailmix.model.mixture.families.laws import LAWS
from frailmix.model.mixture.settings import ModelSettings

FRAME = two_kinds()
ROW = pl.int_range(pl.len())


@pytest.fixture(scope="module")
def model():
    return fit(FRAME, **TWO_KINDS, clusters="1-3")


def test_the_constructor_has_the_settings_and_their_defaults():
    defaults = {name: parameter.default for name, parameter in inspect.signature(FrailtyCWM).parameters.items()}
    assert (
        defaults
        == {"time": "time", "event": "status", "group": "hospital", "admitted": None, "entry": None, "output": "polars"}
        | {"follow_up": None, "censoring": None, "competing": None, "outcome": None, "person": None}
        | ModelSettings().model_dump()
    )
    assert repr(FrailtyCWM(starts=3).set_params(seed=1)) == "FrailtyCWM(starts=3, seed=1)"
    assert not hasattr(FrailtyCWM(), "bic_")


def test_pandas_with_its_own_types_gives_the_same_fit(model):
    table = pd.DataFrame(FRAME.to_dict(as_series=False), index=range(600, 0, -1))
    table = table.astype({"smoker": "category", "status": bool, "treated": "Int64", "hospital": "string"})
    assert fit(table, **TWO_KINDS, clusters="1-3").parameters_.equals(model.parameters_)


@pytest.mark.parametrize("empty", ["continuous", "categorical", "regressors", "continuous,categorical,regressors"])
@pytest.mark.slow
def test_any_list_may_be_empty(empty):
    found = fit(FRAME, **TWO_KINDS | dict.fromkeys(empty.split(","), ()), clusters="1-2")
    assert found.grid_["bic"][0] is not None
    assert found.predict_proba(FRAME, use_outcome=False).sum(axis=1) == pytest.approx(np.ones(600))
    assert found.predict_survival(FRAME, 30).shape == (600, 1)
    assert found.sample(5).height == 5


@pytest.mark.slow
def test_every_baseline_and_law_fits_in_one_grid():
    found = fit(
        two_kinds(n=240, hospitals=5),
        continuous="score",
        clusters="1-2",
        baseline=list(BASELINES),
        frailty=list(LAWS),
        method="paper",
        starts=1,
    )
    assert found.grid_["bic"].is_finite().sum() == 70
    without = (
        found.grid_.filter(clusters=1)
        .group_by("baseline")
        .agg(pl.min("loglik") - pl.col("loglik").filter(frailty="none").first())
    )
    assert without["loglik"].min() > -1e-6


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.slow
def test_each_law_gives_whole_results_that_survive_saving(law, tmp_path):
    frame = FRAME.filter((pl.col("hospital") != "H00") | (pl.col("score") < 11))  # leaves one cell empty
    found = fit(frame, **TWO_KINDS, clusters=2, frailty=law)
    found.save(tmp_path / "model.json")
    loaded = FrailtyCWM.load(tmp_path / "model.json")
    assert loaded.predict_proba(frame) == pytest.approx(found.assignments_.select("p_1", "p_2").to_numpy(), abs=1e-9)
    assert np.isfinite(loaded.predict_survival(frame, [5, 50], frailty="hospital")).all()
    assert str(loaded.summary()) == str(found.summary())
    assert ((found.frailties_["upper"] > found.frailties_["lower"]) == (law != "none")).all()


def test_predict_proba_from_covariates_is_bayes_rule(model):
    def joint(cluster):
        p = estimates(model, cluster=cluster)
        return p["weight"] * p["smoker[yes]"] * stats.norm(p["mean[score]"], p["variance[score]"] ** 0.5).pdf(14.5)

    assert model.predict_proba({"score": 14.5, "smoker": "yes"})[0, 0] == pytest.approx(
        joint(1) / (joint(1) + joint(2))
    )
    assert (model.predict(FRAME) == model.labels_).all()


def test_predict_survival_agrees_with_the_formulas(model):
    p, times, patient = estimates(model, cluster=2), np.array([0, 7, 90]), {"treated": 1, "hospital": "H03"}
    cumulative = p["lambda"] * times ** p["rho"] * np.exp(p["treated"])
    mean = model.frailties_.filter(cluster=2, group="H03")["mean"].item()
    expected = {
        "average": np.exp(-cumulative),
        "hospital": np.exp(-mean * cumulative),
        "marginal": (1 + p["theta"] * cumulative) ** (-1 / p["theta"]),
    }
    for frailty, survival in expected.items():
        assert model.predict_survival(patient, times, cluster=2, frailty=frailty)[0] == pytest.approx(survival)
    patient |= {"score": 14.5, "smoker": "no"}
    within = [model.predict_survival(patient, 30, cluster=cluster).item() for cluster in (1, 2)]
    assert model.predict_survival(patient, 30).item() == pytest.approx(model.predict_proba(patient)[0] @ within)


@pytest.mark.slow
def test_a_sample_refits_to_the_same_model(model):
    sample = model.sample(20_000, censor_at=90, seed=1)
    again = fit(sample, **TWO_KINDS, start_column="cluster")
    for name in ("weight", "mean[score]", "smoker[yes]", "rho", "treated"):
        assert estimates(again)[name] == pytest.approx(estimates(model)[name], abs=0.06)
    assert sample.equals(model.sample(20_000, censor_at=90, seed=1))


def test_summary_is_text_in_a_terminal_and_escaped_html_in_a_notebook():
    summary = frailty_regression(FRAME.rename({"treated": "<b>"}), regressors="<b>").summary()
    assert "600 patients" in repr(summary)
    assert "&lt;b&gt;" in summary._repr_html_()
    assert "<b>" not in summary._repr_html_()


def test_zero_times_and_missing_values_are_counted():
    frame = FRAME.with_columns(
        time=pl.when(ROW < 3).then(0).otherwise("time"),
        score=pl.when(ROW == 10).then(float("nan")).otherwise("score"),
        smoker=pl.when(ROW.is_in([10, 11])).then(None).otherwise("smoker"),
    )
    with pytest.warns(FitWarning) as caught:
        found = FrailtyCWM(**TWO_KINDS, clusters=1).fit(frame)
    assert [str(warning.message) for warning in caught] == [
        "Rows with a missing value in 'score' were used for the verdicts on whole hospitals, but not for the model "
        "(1 row)",
        "Rows with a missing value in 'smoker' were used for the verdicts on whole hospitals, but not for the model "
        "(2 rows)",
        "Times of 0 in 'time' were changed to half the least positive time (3 rows)",
    ]
    by_hand = frame.drop_nulls().with_columns(pl.col("time").replace(0, 0.5))
    assert found.loglik_ == pytest.approx(fit(by_hand, **TWO_KINDS, clusters=1).loglik_)
    assert found.assignments_["row"][9:11].to_list() == [10, 13]
    assert np.flatnonzero(found.labels_ == 0).tolist() == [10, 11]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"status": pl.col("status") + 1}, {}, "Column 'status', row .*1/2 coding"),
        ({"status": 0}, {}, "no deaths"),
        ({"time": pl.when(ROW == 4).then(-1).otherwise("time")}, {}, "Column 'time', row 5: the time is negative"),
        ({"time": pl.when(ROW == 4).then(float("inf")).otherwise("time")}, {}, "row 5: the value is infinite"),
        ({"score": 3}, {}, "'score' is constant"),
        ({"copy": pl.col("score") * 2}, {"continuous": "score,copy"}, "'copy' duplicates"),
        ({"id": ROW}, {"categorical": "id"}, "'id' has 600 levels .* looks like an id"),
        ({}, {"continuous": "smoker", "categorical": ""}, "Column 'smoker', row 1: the value is not a number"),
        ({}, {"continuous": "scor"}, "Did you mean 'score'"),
        ({}, {"regressors": "treated,treated"}, "listed twice"),
        ({}, {"regressors": "status"}, "cannot also be a covariate"),
        ({}, {"baseline": "weibul"}, "Did you mean 'weibull'"),
        ({}, {"clusters": "1-500"}, "from 1 to 20"),
        ({}, {"starts": 10**6}, "the limit is 100,000"),
        ({}, {"min_group_size": 500}, "Lower min_group_size"),
        ({}, {"dependent": "smoker,hospital", "group": "kind"}, "needs exactly 2"),
    ],
)
def test_a_bad_table_or_setting_is_named(change, options, message):
    with pytest.raises(ModelError, match=message):
        fit(FRAME.with_columns(**change), **TWO_KINDS | options)


@pytest.mark.parametrize("baseline", ["weibull", "lognormal"])
@pytest.mark.parametrize(
    ("column", "note"),
    [
        (pl.lit(1), "constant"),
        (pl.col("treated") * 2, "copy"),
        ((pl.col("status") == 0) & (ROW % 3 == 0), "separates"),
        ((pl.col("status") == 1) | (ROW % 3 == 0), "separates"),
    ],
)
def test_a_regressor_that_cannot_be_estimated_is_named(baseline, column, note):
    found = fit(FRAME.with_columns(odd=column), regressors="treated,odd", clusters=1, baseline=baseline)
    assert estimates(found)["odd"] is None
    assert note in estimates(found, "note")["odd"]
    assert 0 < estimates(found, "se")["treated"] < 0.2
    assert any("'odd' is not estimable" in warning for warning in found.warnings_)


def test_levels_are_not_compared_with_an_absent_first_level():
    ward = pl.when(pl.col("kind") == 1).then(ROW % 3).otherwise(1 + ROW % 2).replace_strict({0: "a", 1: "b", 2: "c"})
    frame = FRAME.with_columns(ward=ward, score=pl.col("score") + 30 * pl.col("kind"))
    found = fit(frame, continuous="score", regressors="ward", baseline="weibull", start_column="kind")
    assert [estimates(found, cluster=cluster)["ward[b]"] is None for cluster in (1, 2)] == [True, False]


def test_a_single_hospital_has_no_frailty():
    found = fit(FRAME.with_columns(hospital=7), clusters=1)
    assert found.frailty_ == "none"
    assert "only one hospital" in found.warnings_[0]


def test_an_unseen_level_or_hospital_is_named(model):
    with pytest.raises(ModelError, match=r"Column 'smoker', row 2: 'Yes' was not seen.*Did you mean 'yes'"):
        model.predict_proba({"score": [1, 2], "smoker": ["no", "Yes"]})
    with pytest.raises(ModelError, match="'H99' was not seen"):
        model.predict_survival({"treated": 0, "hospital": "H99"}, 5, cluster=1, frailty="hospital")
    assert np.isfinite(model.predict_proba(FRAME.with_columns(hospital=pl.lit("H99")))).all()


def test_a_pickle_holds_the_json_form_and_names_only_the_public_class(model):
    content = pickle.dumps(model, protocol=2)
    named = {name for code, name, _ in pickletools.genops(content) if code.name == "GLOBAL"}
    assert named == {"frailmix.model FrailtyCWM", "_codecs encode"}
    again = pickle.loads(content)
    assert again.get_params() == model.get_params()
    assert again.assignments_.equals(model.assignments_)
    assert again.parameters_.equals(model.parameters_)
    assert (again.predict_proba(FRAME) == model.predict_proba(FRAME)).all()
    assert not hasattr(pickle.loads(pickle.dumps(FrailtyCWM())), "bic_")


def test_a_pickle_of_version_0_1_still_opens():
    old = pickle.loads((ROOT / "tests" / "stored" / "v1" / "model.pickle").read_bytes())
    assert old.predict_proba(two_kinds(n=200, hospitals=4)) == pytest.approx(
        old.assignments_.select("p_1", "p_2").to_numpy()
    )
    assert "2 clusters" in str(old.summary())
    assert old.get_params().keys() == FrailtyCWM().get_params().keys()


def test_a_damaged_or_newer_model_file_is_refused(model, tmp_path):
    model.save(path := tmp_path / "model.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(ModelError, match="Upgrade"):
        FrailtyCWM.load(path)
    path.write_text(path.read_text()[:100])
    with pytest.raises(ModelError, match="not a whole frailmix model"):
        FrailtyCWM.load(path)


def test_a_regressor_of_a_doubtful_type_is_warned_of():
    frame = pd.DataFrame(two_kinds().to_dict(as_series=False)).assign(stage=np.arange(600) % 12)
    options = {"clusters": 1, "baseline": "weibull", "regressors": "stage"}
    assert fit(frame, **options).warnings_ == fit(frame.astype({"stage": str}), **options).warnings_ == []
    assert "one linear effect" in fit(frame.astype({"stage": "category"}), **options).warnings_[0]
    frame = frame.astype({"stage": object})
    frame.loc[41, "stage"] = "n.d."
    assert "some text, first in row 42" in fit(frame, **options).warnings_[0]
