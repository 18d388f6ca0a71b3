"""The library as a user of lifelines, scikit-learn or pandas would try it."""

import doctest
import inspect
import re
from datetime import timedelta

import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.validation import check_is_fitted
from sksurv.metrics import brier_score, concordance_index_censored
from sksurv.util import Surv
from support import TWO_KINDS, estimates, fit, two_kinds
from surface import public_members

import frailmix
from frailmix import FitWarning, FrailtyCWM, ModelError

matplotlib.use("agg")
ROW = pl.int_range(pl.len())
FRAME = two_kinds()
TABLE = pd.DataFrame(FRAME.to_dict(as_series=False))
PLAIN = {"clusters": 1, "baseline": "weibull", "group": None}


@pytest.fixture(scope="module")
def model():
    return fit(FRAME, **TWO_KINDS, clusters=2)


@pytest.fixture(autouse=True)
def _closing_figures():
    yield
    pyplot.close("all")


def test_the_brier_score_and_concordance_agree_with_scikit_survival(model):
    rng = np.random.default_rng(1)
    lost, new = rng.uniform(1, 200, 600), two_kinds(seed=1)
    new = new.with_columns(status=(pl.col("time") < lost) & (pl.col("status") == 1), time=np.minimum(new["time"], lost))
    outcome = Surv.from_arrays(new["status"], new["time"])
    for time in (10.5, 60.5):
        theirs = brier_score(outcome, outcome, model.predict_survival(new, time, frailty="marginal"), [time])[1]
        assert model.brier_score(new, time) == pytest.approx(theirs[0], rel=1e-9)
    theirs = concordance_index_censored(outcome["event"], outcome["time"], model.predict_risk(new), tied_tol=0)[0]
    assert model.score(new) == pytest.approx(theirs)
    tenths = model.calibration(FRAME, 30)
    assert (tenths["observed"] * tenths["patients"]).sum() == pytest.approx(
        FRAME.filter(pl.col("time") <= 30)["status"].sum()
    )
    with pytest.raises(ModelError, match="Nobody is followed up to 200"):
        model.brier_score(FRAME, 200)


def test_the_median_and_the_residuals_agree_with_the_formulas(model):
    p, own = estimates(model, cluster=2), FRAME.with_columns(r=model.residuals(FRAME)).filter(model.labels_ == 2)
    median = (np.log(2) / p["lambda"] / np.exp(p["treated"])) ** (1 / p["rho"])
    assert model.predict_median({"treated": 1}, cluster=2) == pytest.approx([median])
    frailty = pl.col("hospital").replace_strict(dict(model.frailties_.filter(cluster=2)["group", "mean"].rows()))
    expected = frailty * p["lambda"] * pl.col("time") ** p["rho"] * (p["treated"] * pl.col("treated")).exp()
    assert own["r"].to_numpy() == pytest.approx(own.select(pl.col("status") - expected).to_numpy()[:, 0])
    few = FRAME.with_columns(status=pl.col("status") * (pl.col("time") < 10))
    assert fit(few, **PLAIN | {"baseline": "cox"}).predict_median({}) == np.inf


@pytest.mark.slow
def test_the_check_of_proportional_hazards_holds_its_level_and_finds_a_fading_effect():
    def p_values(seed):
        rng = np.random.default_rng(seed)
        steady, fading = rng.normal(size=400), rng.integers(2, size=400)
        time = (rng.exponential(size=400) / np.exp(0.5 * steady)) ** np.where(fading, 1.5, 1)
        frame = pl.DataFrame({"time": np.minimum(time, 2), "status": time < 2, "steady": steady, "fading": fading})
        return model.check_proportional_hazards(frame)["p_value"].to_list()

    model = fit(
        FRAME.with_columns(steady=(pl.col("score") - 14) / 5, fading="treated"), **PLAIN, regressors="steady,fading"
    )
    steady, fading, both = (np.array([p_values(seed) for seed in range(200)]) < 0.05).mean(axis=0)
    assert 0.015 <= steady <= 0.09
    assert min(fading, both) > 0.85


@pytest.mark.slow
def test_scikit_learn_works_with_the_outcome_in_the_frame_or_as_y():
    estimator, folds = FrailtyCWM(**PLAIN, regressors=["score", "treated"]), KFold(3)
    with pytest.raises(NotFittedError):
        check_is_fitted(estimator)
    by_hand = [estimator.fit(TABLE.iloc[train]).score(TABLE.iloc[test]) for train, test in folds.split(TABLE)]
    check_is_fitted(estimator)
    x, y = TABLE[["score", "treated"]], TABLE[["status", "time"]]
    for arguments in (
        [TABLE],
        [FRAME],
        [x, y],
        [x, y.to_numpy()[:, ::-1]],
        [x, Surv.from_dataframe("status", "time", y)],
    ):
        assert cross_val_score(estimator, *arguments, cv=folds).tolist() == pytest.approx(by_hand)

    scaling = ColumnTransformer(
        [("", StandardScaler(), ["score"])], remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = Pipeline([("scale", scaling), ("model", estimator)])
    with pytest.raises(ModelError, match="set_output"):
        pipeline.fit(x, y)
    search = GridSearchCV(
        pipeline.set_output(transform="pandas"), {"model__regressors": [[], ["score", "treated"]]}, cv=folds
    )
    assert search.fit(x, y).cv_results_["mean_test_score"].tolist() == pytest.approx([0.5, np.mean(by_hand)])
    assert search.predict(x).tolist() == [1] * 600


def test_cut_columns_keep_their_order_and_durations_are_days():
    table = TABLE.assign(band=pd.cut(TABLE["score"], [-5, 9, 12, 100]), time=pd.to_timedelta(TABLE["time"] * 24, "h"))
    model = fit(table, **PLAIN, regressors="band", output="pandas")
    by_hand = fit(TABLE.assign(band=table["band"].cat.codes.astype(str)), **PLAIN, regressors="band")
    assert list(model.parameters_["parameter"][-2:]) == ["band[(9, 12]]", "band[(12, 100]]"]
    assert list(model.parameters_["estimate"]) == pytest.approx(by_hand.parameters_["estimate"].to_list())
    assert model.parameters_["unit"][1] == "1/days^rho"
    assert model.predict_survival(table, [timedelta(30)]) == pytest.approx(model.predict_survival(table, 30))
    assert (model.labels_ == 1).all()
    assert isinstance(model.sample(5), pd.DataFrame)
    assert isinstance(model.set_params(output="polars").grid_, pl.DataFrame)


def test_predict_takes_the_frame_that_fit_took_and_warns_of_far_values():
    table = TABLE.copy()
    table.loc[3, "score"], table.loc[5, "smoker"], table.loc[7, "time"] = np.nan, None, np.nan
    model = fit(table, **TWO_KINDS, clusters=2)
    with pytest.warns(FitWarning, match=r"missing value in 'score', 'smoker', 'time' have no result \(3 of 600"):
        assert (model.predict(table) == model.labels_).all()
    with pytest.warns(FitWarning, match="2 of 600"):
        assert np.flatnonzero(np.isnan(model.predict_risk(table))).tolist() == [3, 5]
    table.loc[9, "score"] = 900
    with pytest.warns(FitWarning) as caught:
        model.predict_median(table)
    assert "Column 'score', row 10: the value is far outside" in str(caught[-1].message)
    table.loc[11, "smoker"] = "pipe"
    with pytest.warns(FitWarning), pytest.raises(ModelError, match="Column 'smoker', row 12: 'pipe' was not seen"):
        model.predict(table)


def test_a_sample_keeps_a_column_that_is_called_cluster():
    drawn = fit(FRAME.rename({"hospital": "cluster"}), group="cluster", clusters=1, baseline="weibull").sample(
        50, seed=0
    )
    assert (drawn["cluster"].str.starts_with("H").all(), set(drawn["cluster_"])) == (True, {1})


def test_plots_draw_the_models_numbers_on_a_given_axis_and_keep_names_as_text():
    model = fit(FRAME.rename({"treated": "$\\x$"}), **TWO_KINDS | {"regressors": "$\\x$"}, clusters=2)
    figure, axes = pyplot.subplots(2, 3)
    survival, ratios, frailties, funnel, grid, calibration = axes.ravel()
    assert model.plot_survival({"$\\x$": 1}, ax=survival) is survival
    times, alive = survival.lines[1].get_data()
    assert alive == pytest.approx(model.predict_survival({"$\\x$": 1}, times, cluster=2, frailty="marginal")[0])
    drawn = [line.get_xdata()[0] for line in model.plot_hazard_ratios(ax=ratios).lines[:2]]
    assert drawn == model.parameters_["hazard_ratio"].drop_nulls().to_list()
    assert list(model.plot_frailties(2, ax=frailties).lines[0].get_xdata()) == sorted(
        model.frailties_.filter(cluster=2)["median"]
    )
    points = np.vstack([one.get_offsets() for one in model.plot_funnel(ax=funnel).collections[1:]])
    assert sorted(set(points[:, 1])) == pytest.approx(sorted(model.hospitals_["ratio"]))
    assert list(model.plot_grid(ax=grid).lines[0].get_ydata()) == [model.bic_]
    observed = model.calibration_.filter(model="mixture")["observed"].to_list()
    assert list(model.plot_calibration(ax=calibration).lines[1].get_ydata()) == pytest.approx(observed)
    figure.canvas.draw()


LOADERS = {name: getattr(frailmix.datasets, name) for name in frailmix.datasets.__all__}
EXPORTED = {name: getattr(frailmix, name) for name in frailmix.__all__}
PUBLIC = EXPORTED | LOADERS | public_members()
CALLABLES = {name: one for name, one in PUBLIC.items() if callable(one)}
NEVER_CALLED_BY_USERS = ("ModelError", "FitWarning", "HospitalComparison")


def test_every_public_property_has_a_docstring():
    assert [name for name, one in PUBLIC.items() if isinstance(one, property) and not one.__doc__] == []


@pytest.mark.parametrize("name", [name for name in CALLABLES if name not in NEVER_CALLED_BY_USERS])
def test_a_public_docstring_describes_every_parameter(name):
    described = inspect.getdoc(CALLABLES[name]).partition("Parameters\n")[2].partition("Examples\n")[0]
    assert set(inspect.signature(CALLABLES[name]).parameters) - {"self"} <= set(re.findall(r"\w+", described))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::frailmix.FitWarning")
def test_every_public_docstring_has_an_example_that_runs(tmp_path, monkeypatch):
    def run_example(name, names):
        example = doctest.DocTestParser().get_doctest(inspect.getdoc(CALLABLES[name]), names, name, None, 0)
        assert example.examples, name
        assert doctest.DocTestRunner().run(example, clear_globs=False).failed == 0, name
        return example.globs

    monkeypatch.chdir(tmp_path)
    names = run_example("FrailtyCWM", EXPORTED | LOADERS)  # the others go on from its `patients` and `model`
    assert {"compare_hospitals", "HospitalComparison", "HospitalComparison.plot_funnel"} < set(CALLABLES)
    for name in CALLABLES:
        if name != "FrailtyCWM":
            run_example(name, names)
