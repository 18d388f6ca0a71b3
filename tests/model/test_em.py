from itertools import product

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import special, stats
from support import TWO_KINDS, estimates, fit, two_kinds

from frailmix.model import FrailtyCWM, ModelError
from frailmix.model.mixture.estimation.em import e_step, em, softened
from frailmix.model.mixture.estimation.engine import FELL, Candidate, Engine
from frailmix.model.mixture.families.baselines import BASELINES
from frailmix.model.mixture.inputs import prepare
from frailmix.model.mixture.settings import ModelSettings
from frailmix.model.options import ColumnNames

EM = TWO_KINDS | {"algorithm": "em"}
PLAIN = {"continuous": "score", "regressors": "treated", "baseline": "exponential", "algorithm": "em"}


def overlapping(seed=0, n=600, hospitals=10, gap=4.0):
    """`two_kinds`, with scores that lie only two SDs apart."""
    frame = two_kinds(seed, n, hospitals, theta=0.5)
    return frame.with_columns(pl.col("score") - (9 - gap) * pl.col("kind"))


def gains_of_bare_steps(baseline, law, method="conditional"):
    """Take EM's steps without the loop that would refuse a fall: ten from the start, and three from the maximum.

    Far from the maximum, even a wrong step gains.
    """
    columns, frame = {"continuous": "score", "regressors": "treated"}, overlapping(0, 300, 20)
    prepared, candidate = prepare(frame, ColumnNames(), ModelSettings(**columns)), Candidate(2, baseline, law)
    right, tried = (
        Engine(prepared.data, candidate, ModelSettings(**columns, method=one)) for one in ("conditional", method)
    )
    start, gains = right.m_step(softened(frame["kind"].to_numpy()[prepared.rows], 2), None, 1e-10), []
    for state, steps in ((start, 10), (right.restore(em(right, start, [], 1e-7)), 3)):
        for _ in range(steps):
            before, state = state.loglik, tried.m_step(e_step(tried, state), state.survival, 1e-10)
            gains.append(state.loglik - before)
    return np.array(gains)


@pytest.mark.parametrize("law", ["none", "gamma", "inverse-gaussian", "lognormal"])
@pytest.mark.parametrize("baseline", BASELINES)
def test_a_step_never_lowers_the_bound(baseline, law):
    gains = gains_of_bare_steps(baseline, law)
    assert gains.min() > -1e-7
    assert gains.sum() > 10


def test_the_bound_does_fall_with_the_papers_e_step():
    assert gains_of_bare_steps("exponential", "gamma", method="paper").min() < -0.1


def test_a_fall_is_undone_and_recorded(monkeypatch):
    scores = Engine.scores
    monkeypatch.setattr(Engine, "scores", lambda *arguments: scores(*arguments) / 50)
    assert set(fit(two_kinds(), **EM, start_column="kind").starts_["outcome"]) == {FELL.text}


def test_with_one_cluster_em_is_cem():
    by_em, by_cem = (fit(two_kinds(), **TWO_KINDS, clusters=1, algorithm=name) for name in ("em", "cem"))
    assert by_em.parameters_.equals(by_cem.parameters_)
    assert by_em.grid_.equals(by_cem.grid_)


NAMES = ("mean[score]", "variance[score]", "lambda", "treated", "theta")


def parameters_of(model, column="estimate"):
    """The first cluster's weight, and then each cluster's `NAMES`."""
    first, second = (estimates(model, column, cluster) for cluster in (1, 2))
    return np.array([first["weight"], *(own[name] for own in (first, second) for name in NAMES)], dtype=float)


class Plain:
    """The model of `PLAIN` with two clusters, written out from its definition."""

    def __init__(self, frame, parameters):
        mean, variance, rate, beta, self.theta = parameters[1:].reshape(2, 5).T[..., None]
        score, treated, time, self.died = frame.select("score", "treated", "time", "status").to_numpy().T
        hazard, weights = rate * np.exp(beta * treated), np.array([[parameters[0]], [1 - parameters[0]]])
        self.fixed = np.log(weights) + stats.norm.logpdf(score, mean, variance**0.5) + self.died * np.log(hazard)
        self.cumulative = hazard * time
        self.in_hospital = frame.select("hospital").to_dummies().to_numpy().astype(float)

    def counts(self, shares):
        return (shares * self.died) @ self.in_hospital, (shares * self.cumulative) @ self.in_hospital

    def complete(self, shares):
        (d, s), a = self.counts(shares), 1 / self.theta
        frailties = a * np.log(a) - special.gammaln(a) + special.gammaln(a + d) - (a + d) * np.log(a + s)
        return (shares * self.fixed).sum(axis=(-2, -1)) + frailties.sum(axis=(-2, -1))

    def bound(self):
        shares, a = special.softmax(self.fixed, axis=0), 1 / self.theta
        for _ in range(40):
            d, s = (count @ self.in_hospital.T for count in self.counts(shares))
            log_frailty, frailty = special.digamma(a + d) - np.log(a + s), (a + d) / (a + s)
            shares = special.softmax(self.fixed + self.died * log_frailty - self.cumulative * frailty, axis=0)
        return self.complete(shares) + special.entr(shares).sum()

    def exact(self):
        """Sum over every partition."""
        first = np.array(list(product([0.0, 1.0], repeat=len(self.died))))
        return special.logsumexp(self.complete(np.stack([first, 1 - first], axis=1)))


FRAME = overlapping(3, n=900, hospitals=15)


@pytest.fixture(scope="module")
def model():
    return fit(FRAME, **PLAIN, start_column="kind")


def test_the_reported_log_likelihood_is_the_bound(model):
    assert model.loglik_ == pytest.approx(Plain(FRAME, parameters_of(model)).bound(), abs=1e-4)


def test_the_standard_errors_are_those_of_the_bounds_curvature(model):
    best, given = parameters_of(model), parameters_of(model, "se_given_labels")
    steps, hessian = np.diag(given / 20), np.zeros((len(best), len(best)))
    for a, b in zip(*np.triu_indices(len(best)), strict=True):
        corners = [i * k * Plain(FRAME, best + i * steps[a] + k * steps[b]).bound() for i in (1, -1) for k in (1, -1)]
        hessian[a, b] = hessian[b, a] = sum(corners) / (4 * steps[a, a] * steps[b, b])
    expected = np.linalg.inv(-hessian).diagonal() ** 0.5
    assert parameters_of(model, "se") == pytest.approx(expected, rel=0.002)
    assert expected[0] > 1.5 * given[0]


def test_the_bound_lies_just_below_the_exact_likelihood():
    frame = overlapping(31, n=14, hospitals=2, gap=5.0)
    small = dict.fromkeys(("min_cluster_patients", "min_cluster_deaths", "min_cluster_death_times"), 2)
    model = fit(frame, **PLAIN, **small, start_column="kind")
    parameters = parameters_of(model)
    assert min(parameters[5::5]) > 0.1, "both clusters need a frailty, or the bound would be exact"
    assert 1e-4 < Plain(frame, parameters).exact() - model.loglik_ < 0.02


def test_em_finds_two_overlapping_kinds_and_their_means(model):
    assert fit(FRAME, **PLAIN, clusters="1-3", starts=2).n_clusters_ == 2
    rows = model.parameters_.filter(parameter="mean[score]")
    assert (rows["lower"] < pl.Series([10, 14])).all() and (pl.Series([10, 14]) < rows["upper"]).all()


def test_a_small_clusters_interval_reaches_further_towards_its_neighbour():
    frame = FRAME.filter((pl.col("kind") == 1) | (pl.int_range(pl.len()) % 4 == 0))
    small = fit(frame, **PLAIN, start_column="kind").parameters_.row(1, named=True)
    assert (small["parameter"], small["lower"]) == (
        "mean[score]",
        pytest.approx(small["estimate"] - 1.96 * small["se"], rel=1e-4),
    )
    assert small["upper"] > small["estimate"] + 2.1 * small["se"]


def test_certainty_is_the_mean_probability_of_a_patients_own_cluster(model):
    own = model.assignments_.group_by("cluster").agg(own=pl.max_horizontal("p_1", "p_2").mean()).sort("cluster")
    assert model.clusters_["certainty"].to_list() == pytest.approx(own["own"].to_list())


def test_the_tables_count_whole_patients(model):
    counts = FRAME.group_by(cluster=pl.Series(model.labels_), group="hospital").agg(
        patients=pl.len(), events=pl.sum("status")
    )
    assert sorted(model.frailties_.select(counts.columns).rows()) == sorted(counts.rows())
    assert model.clusters_["events"].to_list() == [FRAME["status"].filter(model.labels_ == g).sum() for g in (1, 2)]


def test_a_saved_model_gives_the_fitted_probabilities(model, tmp_path):
    model.save(tmp_path / "model.json")
    loaded = FrailtyCWM.load(tmp_path / "model.json")
    fitted = model.assignments_.select("p_1", "p_2").to_numpy()
    assert loaded.algorithm == "em"
    assert loaded.predict_proba(FRAME) == pytest.approx(fitted, abs=1e-3)
    assert loaded.predict_risk(FRAME, 30) == pytest.approx(model.predict_risk(FRAME, 30))


def test_results_do_not_depend_on_the_order_of_the_rows(model):
    assert_frame_equal(fit(FRAME.reverse(), **PLAIN, start_column="kind").parameters_, model.parameters_)


WITH_MORE = FRAME.with_columns(
    entry=pl.col("time") * pl.col("treated") / 3,
    cause=pl.col("status") + 2 * ((pl.col("status") == 0) & (pl.int_range(pl.len()) % 2 == 0)),
    copd=pl.int_range(pl.len()) % 3 == 0,
)


@pytest.mark.parametrize(
    "options",
    [
        {"baseline": "spline", "frailty": "inverse-gaussian"},
        {"frailty": "lognormal", "strata": "smoker", "entry": "entry"},
        {"frailty": "none", "dependent": "smoker,copd", "event": "cause", "competing": 2},
        {"penalty": "lasso", "categorical": "smoker,copd", "bootstrap": 2, "sensitivity": True},
    ],
    ids=lambda options: "-".join(options),
)
def test_em_works_with_the_other_options(options):
    model = fit(WITH_MORE, **PLAIN | options, start_column="kind")
    means = model.parameters_.filter(parameter="mean[score]")
    assert means["estimate"].to_list() == pytest.approx([10, 14], abs=0.6)
    assert (means["se"] > 1.3 * means["se_given_labels"]).all()
    assert "(EM)\n900 patients, 668 " in str(model.summary())


def test_a_heap_of_day_one_deaths_cannot_become_a_cluster():
    first = pl.int_range(pl.len()) < 100
    frame = FRAME.with_columns(
        time=pl.when(first).then(1).otherwise("time"), status=pl.when(first).then(1).otherwise("status"), heap=first
    )
    with pytest.raises(ModelError, match="fewer than 5 distinct death times"):
        fit(frame, **PLAIN | {"baseline": "weibull"}, start_column="heap")


@pytest.mark.parametrize(
    ("options", "message"),
    [({"frailty": "gamma,positive-stable"}, "cannot fit the frailty positive-stable"), ({"method": "paper"}, "paper")],
)
def test_what_em_cannot_fit_is_refused_by_name(options, message):
    with pytest.raises(ModelError, match=message):
        fit(FRAME, **PLAIN, **options)
