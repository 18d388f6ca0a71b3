"""A competing event, against R's figures and against simulation."""

import json
import pickle
import warnings

import numpy as np
import polars as pl
import pytest
from support import REFERENCE, cli, estimates, fit, read_rows

from frailmix import FitWarning, FrailtyCWM, ModelError, compare_hospitals
from frailmix.common.observed_incidence import aalen_johansen
from frailmix.model.data.outcome import Outcome
from frailmix.model.evaluation.cross_validation import Folds
from frailmix.model.mixture.inputs import prepare
from frailmix.model.mixture.settings import ModelSettings
from frailmix.model.mixture.uncertainty.bootstrap import whole_hospitals
from frailmix.model.options import ColumnNames

R = json.loads((REFERENCE / "competing_risks.json").read_text())["bladder"]
COX = {"group": "group", "regressors": R["covariates"], "clusters": 1, "baseline": "cox", "competing": 2}


def close(expected):
    return pytest.approx(expected, abs=1e-5)


@pytest.fixture(scope="module")
def bladder(public_data):
    return pl.read_csv(public_data / "survival" / "bladder.csv")


def test_the_observed_incidences_are_those_of_r(bladder):
    for number, time in enumerate(R["times"]):
        found = fit(bladder, **COX, horizon=time).clusters_.select("mortality", "competing_incidence").row(0)
        assert found == close([R["aalen_johansen"][cause][number] for cause in ("cause1", "cause2")])


@pytest.mark.parametrize("cause", ["cause1", "cause2"])
@pytest.mark.parametrize(("frailty", "kind"), [("none", "plain"), ("gamma", "gamma")])
def test_the_cause_specific_fits_are_those_of_r(bladder, cause, frailty, kind):
    table = bladder if cause == "cause1" else bladder.with_columns(pl.col("status").replace({1: 2, 2: 1}))
    model, expected = fit(table, **COX, frailty=frailty), R["cause_specific"][cause][kind]
    theta = {"theta": expected["theta"]} if frailty == "gamma" else {}
    assert estimates(model) == close({"weight": 1} | expected["coef"] | theta)
    assert {name: estimates(model, "se")[name] for name in expected["se"]} == close(expected["se"])
    assert model.loglik_ == close(expected.get("loglik") or expected["marginal_loglik"])


@pytest.mark.parametrize(
    ("kind", "law", "frailty"),
    [
        ("plain_matrix", "none", "marginal"),
        ("gamma_at_frailty_1_matrix", "gamma", "average"),
        ("gamma_at_own_frailty_matrix", "gamma", "hospital"),
    ],
)
def test_the_predicted_incidences_are_those_of_r(bladder, kind, law, frailty):
    model, expected = fit(bladder, **COX, frailty=law), R["predicted"][kind]
    risk = model.predict_risk(bladder, R["horizon"], frailty=frailty)
    free = model.predict_survival(bladder, R["horizon"], frailty=frailty)[:, 0]
    for name, values in {"cause1": risk, "cause2": 1 - risk - free, "event_free": free}.items():
        assert values[:5] == close(expected["first_five_rows"][name])
    sums = bladder.with_columns(risk=risk).group_by("group").agg(pl.sum("risk")).sort("group")["risk"]
    assert sums.to_list() == pytest.approx(expected["by_group"]["cause1"], rel=1e-5)


def test_aalen_johansen_by_hand():
    """Two of five have an event at 1, one is censored at 2, and one of the last two has the event at 3."""
    time, cause = np.array([1, 1, 2, 3, 4]), np.array([1, 2, 0, 1, 0])
    assert aalen_johansen(time, cause, 3) == pytest.approx((1 / 5 + 3 / 5 * 1 / 2, 1 / 5))


def draw(rng, n, kind=None, treated=None, hospitals=30):
    """Two kinds of patient. The event's times are Weibull, and those of death are lognormal, as in no fitted model."""
    kind = rng.integers(2, size=n) if kind is None else np.full(n, kind)
    treated = rng.integers(2, size=n) if treated is None else np.full(n, treated)
    hospital = rng.integers(hospitals, size=n)
    frailty = rng.gamma(20, 1 / 20, hospitals)[hospital]
    returns = 30 * (rng.exponential(size=n) / (np.array([0.9, 0.3])[kind] * frailty * np.exp(0.5 * treated))) ** 1.25
    dies = np.exp(rng.normal(np.array([3.0, 4.5])[kind] - 0.4 * treated, 1.3))
    followed = np.minimum(rng.uniform(10, 90, n), 30)
    time = np.minimum.reduce([returns, dies, followed])
    columns = {"time": time, "status": (time == returns) + 2 * (time == dies), "hospital": hospital, "treated": treated}
    return pl.DataFrame(columns | {"score": rng.normal(10 * kind, 1.5), "returns": returns, "dies": dies})


MIXTURE = {"continuous": "score", "regressors": "treated", "clusters": 2, "baseline": "weibull", "starts": 2}
PATIENTS = draw(np.random.default_rng(0), 20_000)


@pytest.fixture(scope="module")
def mixture():
    return fit(PATIENTS, **MIXTURE, competing=2, horizon=25)


@pytest.mark.parametrize("kind", [0, 1])
@pytest.mark.parametrize("treated", [0, 1])
def test_the_mixtures_incidence_agrees_with_simulation(mixture, kind, treated):
    new = draw(np.random.default_rng(1), 200_000, kind, treated, hospitals=20_000)
    patient = {"score": 10 * kind, "treated": treated}
    for time in (5, 25):
        returned, died = (
            (new[one] < new[other].clip(upper_bound=time)).mean()
            for one, other in (("returns", "dies"), ("dies", "returns"))
        )
        assert mixture.predict_risk(patient, time)[0] == pytest.approx(returned, abs=0.02)
        assert mixture.predict_survival(patient, time, frailty="marginal")[0, 0] == pytest.approx(
            1 - returned - died, abs=0.025
        )


def test_both_models_are_calibrated_against_the_uncensored_truth(mixture):
    truth = (PATIENTS["returns"] < PATIENTS["dies"].clip(upper_bound=25)).to_numpy()
    means = mixture.calibration_.group_by("model").agg(pl.mean("predicted", "observed")).drop("model").to_numpy()
    assert means == pytest.approx(np.full((2, 2), truth.mean()), abs=0.006)
    by_hand = ((truth - mixture.predict_risk(PATIENTS)) ** 2).mean()
    assert mixture.brier_score(PATIENTS) == pytest.approx(by_hand, abs=0.002)


def test_drawn_patients_have_the_predicted_incidences(mixture):
    drawn = pl.concat(mixture.sample(2000, censor_at=25, seed=seed) for seed in range(15))
    risk, free = mixture.predict_risk(drawn[:5000]), mixture.predict_survival(drawn[:5000], 25, frailty="marginal")
    shares = [(drawn["status"] == status).mean() for status in (0, 1)]
    assert shares == pytest.approx([free.mean(), risk.mean()], abs=0.015)


def test_a_saved_model_keeps_the_competing_event(mixture, tmp_path):
    mixture.save(tmp_path / "model.json")
    for again in (FrailtyCWM.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(mixture))):
        assert again.competing == 2
        assert (again.predict_risk(PATIENTS[:9]) == mixture.predict_risk(PATIENTS[:9])).all()
        assert "death" not in str(again.summary())


def test_the_plot_has_both_incidences_of_each_cluster(mixture):
    from matplotlib.figure import Figure

    patient = {"treated": 1}
    lines = mixture.plot_survival(patient, ax=Figure().add_subplot()).lines
    assert lines[0].get_ydata()[-1] == pytest.approx(mixture.predict_risk(patient, cluster=1)[0])
    assert len(lines) == 5


def test_strata_and_late_entry_give_the_incidence_from_entry():
    """With constant hazards a and b, the incidence over a time t is a / (a + b) times 1 − exp(−(a + b) t)."""
    rng, n = np.random.default_rng(2), 20_000
    ward, entry = rng.integers(2, size=n), rng.choice([0.0, 10.0], n)
    a, b = np.array([0.02, 0.05])[ward], np.array([0.06, 0.01])[ward]
    time, first = entry + rng.exponential(1 / (a + b)), np.where(rng.random(n) < a / (a + b), 1, 7)
    table = pl.DataFrame({"time": time.clip(max=40), "status": first * (time < 40), "ward": ward, "entry": entry})
    for baseline in ("exponential", "cox"):
        model = fit(table, group=None, clusters=1, baseline=baseline, strata="ward", entry="entry", competing=7)
        expected = a / (a + b) * -np.expm1(-(a + b) * (30 - entry))
        assert model.calibration(table, 30)["predicted"].mean() == pytest.approx(expected.mean(), abs=0.008)
        assert model.predict_risk(table[:50], 30) == pytest.approx(
            (a / (a + b) * -np.expm1(-(a + b) * 30))[:50], abs=0.02
        )


def test_a_hospital_with_more_deaths_does_not_seem_to_readmit_less():
    rng, n = np.random.default_rng(3), 30_000
    hospital = rng.integers(10, size=n)
    returns, dies = rng.exponential(120, n), rng.exponential(np.where(hospital == 0, 25, 400))
    time = np.minimum(np.minimum(returns, dies), 30)
    table = pl.DataFrame(
        {"time": np.ceil(time), "status": (time == returns) + 2 * (time == dies), "hospital": hospital}
    )
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        hospitals = compare_hospitals(table, competing=2, outcome="readmission", horizon=30).hospitals
    first = hospitals.row(0, named=True)
    assert first["events"] / first["patients"] < 0.7 * (table["status"] == 1).mean()
    assert set(hospitals["flag"]) == {"none"}
    assert first["competing_events"] == (table.filter(hospital=0)["status"] == 2).sum()
    a, b = 1 / 120, 1 / 25
    assert first["typical_events"] == pytest.approx(
        first["patients"] * a / (a + b) * -np.expm1(-30 * (a + b)), rel=0.05
    )
    assert np.ptp(hospitals["standardised_mortality"].to_numpy()) < 0.01


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "If the value stands for a competing event, give it as competing"),
        ({"competing": 3}, "row .*: the value must be 1 for the event, 3 for the competing event"),
        ({"competing": 1}, "It cannot be 0 or 1"),
        ({"competing": "2"}, "must be the whole number"),
        ({"competing": 2, "censoring": "discharge"}, "only for death with no competing event"),
        ({"competing": 2, "outcome": "relapse"}, "outcome must be 'death' or 'readmission'"),
        ({"competing": 2, "person": "nobody"}, "There is no column 'nobody'"),
    ],
)
def test_a_wrong_setting_is_refused(settings, message):
    with pytest.raises(ModelError, match=message):
        fit(PATIENTS[:300], clusters=1, **settings)


@pytest.mark.parametrize(
    ("settings", "warning"),
    [
        ({"competing": 2}, "No patient had the competing event first"),
        ({"outcome": "readmission"}, "Every risk is then too high"),
    ],
)
def test_absent_deaths_are_warned_of(settings, warning):
    model = fit(PATIENTS[:600].filter(pl.col("status") < 2), clusters=1, baseline="weibull", **settings)
    assert any(warning in text for text in model.warnings_)
    assert model.predict_risk({}, 9) == pytest.approx(1 - model.predict_survival({}, 9, frailty="marginal")[0])


def test_the_commands_read_fit_and_predict_a_competing_event(tmp_path):
    PATIENTS[:800].write_csv(tmp_path / "t.csv")
    options = ["--regressors=treated", "--clusters=1", "--baseline=weibull", "--jobs=1", "--out", tmp_path / "fit"]
    assert "must be given as competing" in cli("fit", tmp_path / "t.csv", *options).err
    fitted = cli("fit", tmp_path / "t.csv", *options, "--competing=2", "--outcome=readmission")
    assert (
        f"{(PATIENTS[:800]['status'] == 1).sum()} readmissions, {(PATIENTS[:800]['status'] == 2).sum()} deaths"
        in fitted.out
    )
    cli("predict", tmp_path / "fit", tmp_path / "t.csv", "--times=20", "--out", tmp_path / "p.csv")
    row, model = read_rows(tmp_path / "p.csv")[0], FrailtyCWM.load(tmp_path / "fit" / "model.json")
    assert float(row["risk_20"]) == pytest.approx(model.predict_risk(PATIENTS[:1], 20, frailty="hospital")[0])
    assert sum(float(row[f"{name}_20"]) for name in ("survival", "risk", "competing_risk")) == pytest.approx(1)


def test_the_label_dead_is_not_read_as_the_event(tmp_path):
    import pyreadstat
    from reading import read_columns

    labels = {"status": {0: "Censored", 1: "Event", 2: "Dead"}}
    pyreadstat.write_sav(
        pl.DataFrame({"status": [0.0, 1.0, 2.0]}), str(tmp_path / "t.sav"), variable_value_labels=labels
    )
    assert read_columns(tmp_path / "t.sav", {"status": "event"}, competing=2).frame["status"].to_list() == [0, 1, 2]


def test_a_fold_holds_all_of_a_persons_episodes():
    person = np.random.default_rng(0).integers(700, size=2000)
    outcome = Outcome(PATIENTS["time"][:2000].to_numpy(), PATIENTS["status"][:2000].to_numpy(), person=person)
    held_out = Folds(outcome, 20, 0).held_out
    assert sum(len(set(person[fold])) for fold in held_out) == len(set(person))
    assert np.ptp([outcome.event[fold].sum() for fold in held_out]) <= np.bincount(person).max()


@pytest.mark.parametrize("hospitals", [1, 12])
def test_a_bootstrap_draw_holds_all_of_a_persons_episodes(hospitals):
    rng = np.random.default_rng(0)
    table = draw(rng, 600, hospitals=hospitals).with_columns(who=rng.integers(300, size=600))
    data = prepare(table, ColumnNames(competing=2, person="who"), ModelSettings()).data
    rows, group = whole_hospitals(data, rng)
    times_drawn = pl.DataFrame({"who": data.outcome.person, "drawn": np.bincount(rows, minlength=600)})
    assert times_drawn.n_unique() == times_drawn["who"].n_unique()
    assert times_drawn["drawn"].max() > 1
    assert len(set(zip(group, data.group[rows], strict=True))) == group.max() + 1  # no drawn hospital mixes two
    assert hospitals == 1 or len(set(zip(rows, group, strict=True))) == len(rows)  # or has one row twice


def test_repeating_every_row_gives_no_more_evidence():
    once = PATIENTS[:3000].with_row_index("who")
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        single, double = (
            compare_hospitals(one, competing=2, person="who").hospitals for one in (once, pl.concat([once] * 2))
        )
    for column in ("ratio_lower", "ratio_upper"):
        assert double[column].to_list() == pytest.approx(single[column].to_list(), abs=0.02)


def test_repeating_every_row_doubles_the_variance_of_the_calibration():
    once = PATIENTS[:3000].with_row_index("who")
    settings = {"regressors": "score", "clusters": 1, "baseline": "weibull", "competing": 2, "person": "who"}
    single, double = (fit(one, **settings) for one in (once, pl.concat([once] * 2)))
    assert double.calibration_["se"].mean() == pytest.approx(single.calibration_["se"].mean(), rel=0.05)
    assert [any("several episodes" in text for text in model.warnings_) for model in (single, double)] == [False, True]


def test_a_risk_past_the_follow_up_gives_a_warning(mixture):
    with pytest.warns(FitWarning, match="No patient was followed past 30"):
        mixture.predict_risk(PATIENTS[:1], 90)


def test_drawn_patients_share_a_day_on_which_both_baselines_jump():
    rng = np.random.default_rng(0)
    table = pl.DataFrame({"time": np.ceil(rng.exponential(5, 3000)), "status": rng.integers(1, 3, 3000)})
    model = fit(table, group=None, clusters=1, baseline="cox", competing=2)
    drawn = model.sample(30_000, censor_at=10.5, seed=0)
    assert (drawn["status"] == 1).mean() == pytest.approx(model.predict_risk({}, 10.5)[0], abs=0.01)


def test_a_structured_outcome_is_read_by_its_names():
    y = np.rec.fromarrays([PATIENTS["status"][:500], PATIENTS["time"][:500]], names="status,time")
    model = FrailtyCWM(group=None, clusters=1, baseline="weibull", competing=2).fit(PATIENTS.select("treated")[:500], y)
    assert model.clusters_["competing_events"].item() == (y["status"] == 2).sum()
