"""Splines, left truncation, strata, Cox's baseline and the lasso: against R, and on data with a known truth."""

import json

import numpy as np
import polars as pl
import pytest
from scenarios import sparse_profiles
from support import REFERENCE, TWO_KINDS, cli, estimates, fit, publish, read_rows, table_study, two_kinds

from frailmix import FitWarning, FrailtyCWM, ModelError
from frailmix.model.evaluation.accuracy import concordance

CASES = json.loads((REFERENCE / "survival_fits.json").read_text())["fits"]
ROW = pl.int_range(pl.len())
FRAME = two_kinds().with_columns(
    entry=ROW % 4 / 2, time=pl.col("time") + ROW % 4 / 2, age=60 + ROW * 7 % 31, ward=ROW % 3
)


@pytest.fixture(params=CASES, ids=lambda case: case["data"])
def case(request, real_table):
    return request.param, real_table(request.param["data"])


def assert_met(model, theirs, named):
    assert model.loglik_ == pytest.approx(theirs["loglik"], abs=0.002)
    expected = theirs["beta"] | named
    assert {name: estimates(model)[name] for name in expected} == pytest.approx(expected, rel=0.002, abs=1e-5)
    assert {name: estimates(model, "se")[name] for name in theirs["se"]} == pytest.approx(theirs["se"], rel=0.002)


def test_the_spline_truncated_and_stratified_references_are_met(case):
    fits, frame = case
    plain, spline = {"group": None, "clusters": 1, "regressors": fits["regressors"]}, fits["royston_parmar"]
    gammas = {f"gamma{index}": value for index, value in enumerate(spline["gamma"])}
    assert_met(fit(frame, **plain, baseline="spline", knots=spline["knots"]), spline, gammas)

    late = frame.with_columns(entry=fits["left_truncated"]["step"] * (ROW % 4)).filter(pl.col("time") > pl.col("entry"))
    for baseline in ("weibull", "lognormal"):
        theirs = fits["left_truncated"][baseline]
        assert_met(fit(late, **plain, baseline=baseline, entry="entry"), theirs, theirs["baseline"])

    theirs = fits["stratified_weibull"]
    frame = frame.with_columns(stratum=pl.col(theirs["stratum"].split()[0]) % 2)
    named = {f"{name}[{level}]": value for level, own in theirs["baseline"].items() for name, value in own.items()}
    assert_met(
        fit(frame, **plain | {"regressors": theirs["regressors"]}, baseline="weibull", strata="stratum"), theirs, named
    )


def test_the_cox_and_harrell_references_are_met(case):
    fits, frame = case
    options = {"clusters": 1, "baseline": "cox", "regressors": fits["regressors"]}
    assert_met(fit(frame, group=None, **options), fits["cox"] | {"loglik": fits["cox"]["partial_loglik"]}, {})
    if (theirs := fits["cox_gamma"])["done"]:
        model = fit(frame, group=fits["group"], **options)
        assert (model.loglik_, estimates(model)["theta"]) == pytest.approx(
            (theirs["i_likelihood"], theirs["theta"]), abs=0.002
        )
        assert {name: estimates(model, "se")[name] for name in theirs["se"]} == pytest.approx(theirs["se"], rel=0.005)
        assert estimates(model, "lower")["theta"] <= theirs["theta"] < estimates(model, "upper")["theta"]

    frame = frame.with_columns(risk=sum(weight * pl.col(name) for name, weight in fits["harrell"]["predictor"].items()))
    model = fit(frame, group=None, clusters=1, baseline="weibull", regressors="risk")
    assert model.score(frame) == pytest.approx(fits["harrell"]["c"], abs=1e-6)


def test_the_concordance_with_late_entry_is_that_of_a_plain_loop():
    time, event, entry, risk = FRAME[:200].select("time", "status", pl.col("entry").floor(), "age").to_numpy().T
    scores = [
        (risk[i] > risk[j]) + (risk[i] == risk[j]) / 2
        for i in np.flatnonzero(event)
        for j in range(200)
        if entry[j] < time[i] and (time[j] > time[i] or (time[j] == time[i] and not event[j]))
    ]
    assert concordance(risk, time, event == 1, entry) == pytest.approx(np.mean(scores))


@pytest.mark.filterwarnings("ignore:::lifelines")
def test_cox_with_strata_and_late_entry_agrees_with_lifelines():
    import lifelines
    import pandas as pd

    frame = FRAME.select("status", "entry", "treated", "age", "ward", time=pl.col("time") + ROW / 1000)  # without ties
    table = pd.DataFrame(frame.to_dict(as_series=False))
    theirs = lifelines.CoxPHFitter().fit(table, "time", "status", entry_col="entry", strata=["ward"])
    model = fit(frame, group=None, clusters=1, baseline="cox", regressors="treated,age", entry="entry", strata="ward")
    assert_met(
        model, {"loglik": theirs.log_likelihood_, "beta": dict(theirs.params_), "se": dict(theirs.standard_errors_)}, {}
    )
    assert (
        frame.select(pl.Series(model.residuals(frame)).alias("r"), "ward").group_by("ward").sum()["r"].abs().max()
        < 1e-6
    )


def truncated(seed, kinds):
    """Hospitals of a given size, whose patients are those who lived to their entry: about half of them."""
    rng, hospitals, size = np.random.default_rng(seed), 150, 40 * kinds
    hospital, frailty, found = np.arange(hospitals).repeat(size), rng.gamma(2, 0.5, (kinds, hospitals)), []
    kind = rng.integers(kinds, size=len(hospital))
    while len(hospital):
        treated, entry = rng.integers(2, size=len(hospital)), rng.uniform(0, 30, len(hospital))
        hazard = 0.01 * frailty[kind, hospital] * np.exp(np.array([0.7, -0.5])[kind] * treated)
        time = (rng.exponential(size=len(hospital)) / hazard) ** (1 / 1.4)
        columns = {"hospital": hospital, "kind": kind, "treated": treated, "entry": entry, "time": time}
        found.append(pl.DataFrame(columns).filter(time > entry))
        hospital, kind = hospital[time <= entry], kind[time <= entry]
    frame = pl.concat(found)
    score = rng.normal(8 * frame["kind"].to_numpy(), 2)
    return frame.with_columns(status=pl.col("time") < 60, time=pl.col("time").clip(0, 60), score=score)


@pytest.mark.slow
@pytest.mark.parametrize("kinds", [1, 2])
def test_truncation_with_a_gamma_frailty_recovers_beta_and_theta(kinds):
    options = {"regressors": "treated", "continuous": "score", "baseline": "weibull", "clusters": kinds, "starts": 2}
    frame = truncated(0, kinds)
    model = fit(frame, entry="entry", **options)
    for cluster, beta in enumerate([0.7, -0.5][:kinds], 1):
        found, errors = estimates(model, cluster=cluster), estimates(model, "se", cluster)
        for name, truth in {"treated": beta, "theta": 0.5, "rho": 1.4}.items():
            assert abs(found[name] - truth) < 2.5 * errors[name] < 0.2
    assert model.hospitals_["ratio"].mean() == pytest.approx(1, abs=0.1)
    if kinds == 1:  # without its entry, the same table misleads
        assert estimates(fit(frame, **options))["rho"] > 1.8


@pytest.mark.slow
@pytest.mark.parametrize("heap", [1, 30, 89])
def test_the_splines_hazard_is_positive_and_has_no_spike_on_a_heap_of_tied_deaths(heap):
    """A spike would gain far more as a density than it does as the probability of each death's day."""
    frame = two_kinds(n=900).with_columns(
        time=pl.when((ROW % 3 == 0) & (pl.col("status") == 1)).then(heap).otherwise("time")
    )
    for clusters in (1, 2):
        model, times = (
            fit(frame, continuous="score", baseline="spline", clusters=clusters, starts=2),
            np.geomspace(0.01, 500, 2000),
        )
        for cluster in range(1, clusters + 1):
            assert (np.diff(model.predict_survival({}, times, cluster=cluster)[0]) <= 0).all()
            day, instant = (
                -np.diff(model.predict_survival({}, [heap - w / 2, heap + w / 2], cluster=cluster)[0]) / w
                for w in (1, 1e-4)
            )
            assert instant < 1.25 * day


def test_a_spline_does_not_win_the_grid_where_a_weibull_is_true():
    assert fit(two_kinds(), **TWO_KINDS | {"baseline": "weibull,spline"}, clusters="1-2").baseline_ == "weibull"


def test_a_spline_wins_the_grid_on_the_stroke_trial(real_table):
    frame = real_table("ist_italy")
    grid = fit(
        frame, group=None, clusters=1, regressors="age,drowsy", baseline="weibull,lognormal,spline", centre=True
    ).grid_
    assert grid["loglik"][2] > grid["loglik"][:2].max() + 10


@pytest.mark.slow
def test_the_lasso_finds_each_clusters_own_terms():
    frame, truth = sparse_profiles(np.random.default_rng(0))
    names = [name for name in frame.columns if name.startswith("c")]
    options = {"continuous": "score", "penalty": "lasso", "baseline": "weibull", "clusters": "1-2", "starts": 2}
    with pytest.warns(FitWarning) as caught:
        model = FrailtyCWM(regressors=names, **options).fit(frame)
    kept = model.parameters_.filter(pl.col("estimate") != 0, block="regression")
    found = [set(kept.filter(cluster=cluster)["parameter"]) for cluster in (1, 2)]
    assert sum(len(own & true) for own, true in zip(found, truth, strict=True)) >= 9
    assert sum(len(own - true) for own, true in zip(found, truth, strict=True)) <= 2
    assert model.grid_["parameters"][1] == kept.height + 2 * 6 - 1
    assert any("take that choice as given" in str(warning.message) for warning in caught)


def test_the_lassos_path_meets_the_conditions_of_its_optimum():
    from frailmix.model.mixture.estimation.likelihood import Likelihood
    from frailmix.model.mixture.estimation.survival_fit import SurvivalFit
    from frailmix.model.mixture.families.laws import LAWS
    from frailmix.model.mixture.inputs import prepare
    from frailmix.model.mixture.search.lasso import _information, _path
    from frailmix.model.mixture.settings import ModelSettings
    from frailmix.model.options import ColumnNames

    data = prepare(FRAME, ColumnNames(), ModelSettings(regressors="treated,age,score,smoker,ward")).data
    model = data, np.zeros(600, dtype=int), 1, data.baseline("weibull"), LAWS["gamma"]
    every, empty = (
        SurvivalFit(Likelihood(*model)),
        SurvivalFit(Likelihood(*model, np.zeros((1, 5), dtype=bool))).fit(None, 1e-9),
    )
    weights = np.sqrt(_information(every, empty.parameters, empty.point)[0].diagonal())
    top = np.abs(empty.point.gradient[0, 2:-1] / weights).max()
    for step, parameters in enumerate(_path(every, empty.parameters), 1):
        z, beta = every.likelihood(parameters).gradient[0, 2:-1] / weights, parameters[0, 2:-1]
        assert z[beta != 0] == pytest.approx(np.sign(beta[beta != 0]) * top * 0.85**step, abs=0.05)
        assert (np.abs(z[beta == 0]) < top * 0.85**step + 0.05).all()
    assert step > 8


KINDS = {
    "spline": {"baseline": "spline", "knots": [2, 20, 80]},
    "entry and strata": {"entry": "entry", "strata": "ward", "baseline": "spline,weibull"},
    "cox": {"baseline": "cox", "clusters": 1, "strata": "ward"},
    "lasso": {"regressors": "treated,age,ward", "penalty": "lasso", "bootstrap": 10},
    "formula": {"regressors": (), "formula": "cr(age, df=3) + treated * C(ward, contr.treatment(2))"},
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_model_publishes_a_saved_model_that_predicts_as_a_new_fit_does(kind, tmp_path):
    """The run works out every table. The library's fit needs none of them to predict."""
    options = TWO_KINDS | {"clusters": 2, "sensitivity": True} | KINDS[kind]
    study = table_study(tmp_path, FRAME)
    lines = {key: f"{key} = {json.dumps(value)}\n" for key, value in (options | {"jobs": 1}).items()}
    study.write_text(
        f'name = "test"\n[table]\npath = "table.csv"\n{lines.pop("entry", "")}[model]\n{"".join(lines.values())}'
    )
    run = publish(study, figures="unrendered")
    page = (run / "release" / "report.html").read_text(encoding="utf-8")
    assert ("how it changes with each regressor" in page) == ("formula" not in options)

    model = fit(FRAME, **options | {"sensitivity": False, "bootstrap": 0})
    loaded = FrailtyCWM.load(run / "restricted" / "model.json")
    assert loaded.bic_ == pytest.approx(model.bic_)
    for method in ("predict_proba", "predict_risk", "predict_median", "residuals", "score", "brier_score"):
        assert np.array_equal(getattr(loaded, method)(FRAME), getattr(model, method)(FRAME))
    assert loaded.predict_proba(FRAME) == pytest.approx(model.assignments_.drop("row", "cluster").to_numpy(), abs=1e-9)
    assert abs(model.residuals(FRAME).mean()) < 0.01
    drawn = loaded.sample(4000, censor_at=90, seed=1)
    assert drawn["status"].mean() == pytest.approx(loaded.predict_risk(drawn, 90).mean(), abs=0.12)

    predicted = pl.read_csv(cli("predict", run, tmp_path / "table.csv", "--times", 30).out.encode())["survival_30"]
    assert predicted.to_numpy() == pytest.approx(model.predict_survival(FRAME, 30, frailty="hospital")[:, 0])
    curves, points = (
        pl.read_csv(run / "release" / "tables" / f"{name}.csv").filter(cluster=1) for name in ("curves", "kaplan_meier")
    )
    assert np.interp(points["time"], curves["time"], curves["average"]) == pytest.approx(
        points["survival"].to_numpy(), abs=0.08
    )
    if kind == "cox":  # its steps would give each day's deaths
        assert curves["hazard"].n_unique() <= 10


OTHER_KINDS = {
    "sem": {"algorithm": "sem", "sem_iterations": 30, "burn_in": 10},
    "no group": {"group": None},
    "no continuous column": {"continuous": (), "start_column": "kind"},
    "no column to describe the clusters": {"continuous": (), "categorical": (), "start_column": "kind"},
    "lasso without regressors": {"regressors": (), "penalty": "lasso", "clusters": 1},
    "cox with late entry": {"baseline": "cox", "clusters": 1, "entry": "entry"},
    "cox without a group": {"baseline": "cox", "clusters": 1, "group": None},
}


@pytest.mark.parametrize("kind", OTHER_KINDS)
def test_the_other_kinds_of_model_work_out_every_table_when_they_are_saved(kind, tmp_path):
    model = fit(FRAME, **TWO_KINDS | {"clusters": 2} | OTHER_KINDS[kind])
    model.save(tmp_path / "model.json")
    loaded = FrailtyCWM.load(tmp_path / "model.json")
    assert loaded.clusters_["patients"].sum() == loaded.frailties_["patients"].sum() == 600
    assert loaded.hospitals_["events"].sum() == FRAME["status"].sum()
    assert str(loaded.summary()) == str(model.summary())


@pytest.mark.slow
def test_fit_takes_the_same_options(tmp_path):
    FRAME.write_csv(tmp_path / "table.csv")
    options = "--entry=entry --strata=ward --formula=treated*age --penalty=lasso"
    options += " --baseline=spline --knots=2,20,80 --clusters=1"
    assert cli("fit", tmp_path / "table.csv", "--out", tmp_path, "--jobs=1", *options.split()).status == 0
    assert {"gamma2[2]", "treated:age"} < {row["parameter"] for row in read_rows(tmp_path / "parameters.csv")}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"entry": "age"}, "Column 'age', row 3: the entry is not before"),
        ({"strata": "age"}, "at most 10 strata"),
        ({"strata": "treated"}, "cannot also be a regressor"),
        ({"strata": "rare"}, "Stratum '1' of 'rare' has fewer than 2 distinct"),
        ({"baseline": "spline", "knots": [1, 30, 30.5, 80]}, "fewer than 3 .* between the knots 30 and 30.5"),
        ({"baseline": "spline", "knots": [5, 1]}, "in rising order"),
        ({"knots": [1, 5]}, "knots are for the spline"),
        ({"baseline": "cox", "clusters": 2}, "clusters = 1"),
        ({"baseline": "cox,weibull"}, "the only baseline"),
        ({"formula": "age"}, "not both"),
    ],
)
def test_a_choice_that_cannot_work_is_named(options, message):
    with pytest.raises(ModelError, match=message):
        fit(FRAME.with_columns(rare=(ROW == 0).cast(int)), **TWO_KINDS | {"clusters": 1} | options)


@pytest.mark.parametrize(
    ("column", "note"), [(pl.col("treated") * 2, "copy"), ((pl.col("status") == 0) & (ROW % 3 == 0), "separates")]
)
def test_cox_names_a_regressor_that_cannot_be_estimated(column, note):
    model = fit(FRAME.with_columns(odd=column), regressors="treated,odd", clusters=1, baseline="cox")
    assert (estimates(model)["odd"], note in estimates(model, "note")["odd"]) == (None, True)
    assert 0 < estimates(model, "se")["treated"] < 0.2
