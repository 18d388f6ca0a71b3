"""The parts of the risk model and of its checks, each against an independent source."""

import json
from unittest import mock

import lifelines
import numpy as np
import pytest
from scipy import optimize, stats
from support import REFERENCE, TWO_KINDS, fit, two_kinds

from frailmix.model.data.outcome import Outcome
from frailmix.model.evaluation.accuracy import KnownOutcomes
from frailmix.model.hospitals.risk_model import FoldFit
from frailmix.model.hospitals.risk_terms import natural_spline
from frailmix.model.hospitals.typical import overdispersion, spiegelhalter_tau2, typical_ratio
from frailmix.model.numerics import poisson
from frailmix.model.numerics.cox import RiskSets, fit_cox

COX_FITS = json.loads((REFERENCE / "survival_fits.json").read_text())["fits"]
PROFILING = json.loads((REFERENCE / "profiling.json").read_text())
CLIPPED_NORMAL = (stats.norm.ppf((np.arange(10**6) + 0.5) / 10**6).clip(*stats.norm.ppf([0.1, 0.9])) ** 2).mean()

# On gastadj, R's search for θ used all its steps and stopped short of the maximum. tests/reference/README.md has the
# likelihoods that R gives at fixed values of θ.
R_AT_ITS_MAXIMUM = {"gastadj": {"theta": 0.36296, "i_likelihood": -12647.882916}}


@pytest.mark.parametrize("case", COX_FITS, ids=lambda case: case["data"])
def test_cox_fits_agree_with_coxph(case, real_table):
    frame = real_table(case["data"])
    names, group = np.unique(frame[case["group"]].to_numpy(), return_inverse=True)
    design = frame.select(case["regressors"]).to_numpy().astype(float)
    sample = RiskSets(frame["time"].to_numpy(), frame["status"].to_numpy() == 1, group, design - design.mean(axis=0))

    plain = fit_cox(sample, np.zeros(design.shape[1]), frailty=False)
    assert plain.loglik == pytest.approx(case["cox"]["partial_loglik"], abs=1e-6)
    assert plain.beta == pytest.approx([case["cox"]["beta"][name] for name in case["regressors"]], abs=1e-6)

    found, theirs = fit_cox(sample, np.zeros(design.shape[1])), case["cox_gamma"]
    assert theirs["done"] == (case["data"] not in R_AT_ITS_MAXIMUM)
    assert found.loglik > theirs["i_likelihood"] - 1e-6
    theirs |= R_AT_ITS_MAXIMUM.get(case["data"], {})
    assert (found.theta, found.loglik) == pytest.approx((theirs["theta"], theirs["i_likelihood"]), abs=2e-4)
    assert found.beta == pytest.approx([theirs["beta"][name] for name in case["regressors"]], abs=2e-4)
    assert found.frailties == pytest.approx([theirs["frailty"][str(name)] for name in names], abs=0.01)


def test_the_priors_give_the_maximum_of_the_penalised_partial_likelihood():
    rng = np.random.default_rng(0)
    design, precision = rng.normal(size=(60, 2)), np.array([3.0, 20.0])
    time, event = np.ceil(5 * rng.exponential(np.exp(-design @ [1, -1]))), rng.random(60) < 0.7

    def loss(beta):
        linear = design @ beta
        at_risk = (time >= time[event][:, None]) @ np.exp(linear)
        return precision @ beta**2 / 2 - linear[event].sum() + np.log(at_risk).sum()

    found = fit_cox(RiskSets(time, event, np.zeros(60, dtype=int), design), precision)
    assert found.beta == pytest.approx(optimize.minimize(loss, [0, 0], tol=1e-10).x, abs=1e-5)
    assert found.cumulative(design, time).sum() == pytest.approx(event.sum())


@pytest.mark.parametrize("name", ["six_hospitals", "stroke_trial"])
def test_overdispersion_agrees_with_funnelplotr(name):
    case, theirs = PROFILING[name], PROFILING[name]["overdispersion"]
    deaths, expected = np.array(case["observed"]), np.array(case["expected"])
    phi, tau2 = overdispersion(deaths, expected).phi * CLIPPED_NORMAL, spiegelhalter_tau2(deaths, expected)
    z = (np.sqrt(deaths / expected) - 1) / np.sqrt(1 / (4 * expected) + tau2)
    assert (phi, tau2) == pytest.approx((theirs["phi"], theirs["tau2"]), abs=1e-8)
    if name == "six_hospitals":
        assert z == pytest.approx(theirs["z_adjusted"], abs=1e-8)
    else:
        assert list(np.array(case["hospitals"])[z > 1.96]) == theirs["higher"]
        assert list(np.array(case["hospitals"])[z < -1.96]) == theirs["lower"]
        z = poisson.z_score(deaths, expected).clip(max=stats.norm.isf(1e-6))  # where the reference cuts it
        assert z == pytest.approx(case["midp_z"], abs=1e-6)


@pytest.mark.parametrize("sd", [0, 0.1, 0.2])
def test_the_overdispersion_is_the_true_spread(sd):
    """The SD of √ratio is half that of the log ratio."""
    rng = np.random.default_rng(0)
    expected = rng.uniform(100, 600, 20_000)
    found = overdispersion(rng.poisson(expected * np.exp(rng.normal(0, sd, 20_000))), expected)
    assert 2 * np.sqrt(found.tau2) == pytest.approx(sd, abs=0.008)


def test_mid_p_intervals_and_limits_agree_with_scipys_poisson():
    def upper_tail(count, mean):
        return stats.poisson.sf(count, mean) + stats.poisson.pmf(count, mean) / 2

    counts = np.array([0, 1, 7, 46, 5000])
    lower, upper = poisson.interval(counts)
    assert lower[0] == 0
    assert upper_tail(counts, lower)[1:] == pytest.approx(0.025)
    assert upper_tail(counts, upper) == pytest.approx(0.975)
    for mean in (0.5, 6.0, 55.5):
        every, (least, most) = np.arange(200), poisson.limits(np.array([mean]), 0.004)
        beyond = 2 * np.minimum(upper_tail(every, mean), 1 - upper_tail(every, mean)) <= 0.004
        assert (beyond == ((every < least) | (every > most))).all()


def test_the_spline_spans_the_textbook_natural_basis():
    knots, x = np.array([0.0, 1, 2.5, 6, 7]), np.linspace(-4, 12, 80)

    def divided(k):
        return (np.maximum(x - knots[k], 0) ** 3 - np.maximum(x - knots[-1], 0) ** 3) / (knots[-1] - knots[k])

    textbook = np.column_stack([x, *(divided(k) - divided(3) for k in range(3))])
    ours = np.column_stack([np.ones(80), natural_spline(x, knots)])
    assert ours @ np.linalg.lstsq(ours, textbook)[0] == pytest.approx(textbook, abs=1e-9)


def test_one_extreme_hospital_does_not_move_the_typical_one():
    expected = np.array([100.0, 80, 120, 90, 600])
    assert typical_ratio(np.array([98, 85, 117, 90, 1800]), expected) == pytest.approx(1)
    assert typical_ratio(np.array([98, 85, 117, 90, 600]) * 2, expected) == pytest.approx(2)


def test_auc_and_brier_on_a_worked_example():
    # Of the four who outlive day 2, one is censored at 3, so the other three count 4/3 each.
    time, event = np.array([2.0, 3, 4, 5, 9]), np.array([True, False, True, False, True])
    known, risk = KnownOutcomes.by(5, Outcome(time, event.astype(int))), np.array([0.9, 0.5, 0.3, 0.3, 0.1])
    assert known.weights == pytest.approx([1, 0, 4 / 3, 4 / 3, 4 / 3])
    assert known.auc(risk) == pytest.approx((1 * 2 + 4 / 3 * 1.5) / (7 / 3 * 2))
    assert known.squared_errors(risk).mean() == pytest.approx((0.01 + 4 / 3 * (0.49 + 0.09 + 0.01)) / 5)


@pytest.mark.filterwarnings("ignore:::lifelines")
def test_weights_undo_censoring():
    rng = np.random.default_rng(0)
    rate = np.exp(rng.normal(size=20_000)) / 30
    death, leaving = np.ceil(rng.exponential(1 / rate)), np.ceil(rng.exponential(40, 20_000))
    time, event, risk = np.minimum(death, leaving), death <= leaving, -np.expm1(-20 * rate)
    known = KnownOutcomes.by(20.5, Outcome(time, event.astype(int)))
    alive = lifelines.KaplanMeierFitter().fit(time, event).predict(20.5)
    assert np.average(known.happened, weights=known.weights) == pytest.approx(1 - alive)
    pairs = stats.mannwhitneyu(risk[death <= 20], risk[death > 20]).statistic
    assert known.auc(risk) == pytest.approx(pairs / (death <= 20).sum() / (death > 20).sum(), abs=0.005)
    tenths = known.calibration(risk, np.arange(20_000))
    assert ((tenths["observed"] - tenths["predicted"]).abs() < 3.5 * tenths["se"]).all()


def test_a_fold_that_the_mixture_cannot_be_fitted_in_is_told(monkeypatch):
    model = fit(two_kinds(), clusters=2, **TWO_KINDS)
    monkeypatch.setattr("frailmix.model.mixture.mixture_fit.softmax", mock.Mock(side_effect=np.linalg.LinAlgError))
    assert model.performance_.filter(model="mixture")["auc"].item() is None
    assert any("mixture model could not be fitted in every fold" in str(warning) for warning in model.warnings_)
    assert "could not be tested" in model.profile_checks_.filter(question="profiles_predict_better")["finding"].item()


def test_a_fold_that_the_risk_model_cannot_be_fitted_in_is_told(monkeypatch):
    monkeypatch.setattr(
        "frailmix.model.hospitals.analysis.fit_fold", lambda *given: FoldFit(None, np.full(given[4].sum(), np.nan))
    )
    model = fit(two_kinds(), clusters=1, **TWO_KINDS)
    assert any("risk model could not be fitted in every fold" in str(warning) for warning in model.warnings_)
