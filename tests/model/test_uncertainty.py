"""Frailty intervals, the test of θ, the bootstrap and the Ising block."""

from itertools import product

import numpy as np
import polars as pl
import pytest
from scipy import optimize, special, stats
from support import TWO_KINDS, cli, estimates, fit, two_kinds

from frailmix.model.numerics.workers import Runner
from frailmix.model.paper.simulation_study import simulate

FRAME = two_kinds(n=900, hospitals=15)


@pytest.fixture(scope="module")
def regression():
    return fit(FRAME, clusters=1, baseline="exponential", regressors="treated", horizon=90)


def log_marginal(deaths, exposure, theta):
    return (
        special.gammaln(1 / theta + deaths)
        - special.gammaln(1 / theta)
        + deaths * np.log(theta)
        - (1 / theta + deaths) * np.log1p(theta * exposure)
    )


def test_intervals_agree_with_a_mixture_of_closed_form_gamma_posteriors(regression):
    table, p = regression.frailties_, estimates(regression)
    d, s = table["events"].to_numpy(), table["expected"].to_numpy()
    plug_in = stats.gamma(1 / p["theta"] + d, scale=1 / (1 / p["theta"] + s))
    assert table["plugin_lower"].to_numpy() == pytest.approx(plug_in.ppf(0.025), rel=1e-3)
    assert table["plugin_upper"].to_numpy() == pytest.approx(plug_in.ppf(0.975), rel=1e-3)

    level, theta = np.linspace(-1.2, 1.2, 121)[:, None, None], np.linspace(0.01, 1.8, 120)[None, :, None] ** 2
    log_weight = (log_marginal(d, s * np.exp(level), theta) + d * level).sum(axis=2, keepdims=True)
    weight = special.softmax(log_weight)
    posterior = stats.gamma(1 / theta + d, scale=1 / (1 / theta + s * np.exp(level)))
    for column, probability in (("lower", 0.025), ("median", 0.5), ("upper", 0.975)):
        assert (weight * posterior.cdf(table[column].to_numpy())).sum(axis=(0, 1)) == pytest.approx(
            probability, abs=0.002
        )
    assert table["p_above_1"].to_numpy() == pytest.approx((weight * posterior.sf(1)).sum(axis=(0, 1)), abs=0.002)


def test_theta_has_a_boundary_test_and_a_profile_interval(regression):
    hospital, (time, died, treated) = (
        FRAME["hospital"].rank("dense").to_numpy() - 1,
        FRAME.select("time", "status", "treated").to_numpy().T,
    )

    def profile(theta):
        def loss(x):
            linear = x[0] + x[1] * treated
            return (
                -(died @ linear)
                - log_marginal(np.bincount(hospital, died), np.bincount(hospital, time * np.exp(linear)), theta).sum()
            )

        return -optimize.minimize(loss, [-4, 0], method="Nelder-Mead", options={"fatol": 1e-8, "xatol": 1e-6}).fun

    row = regression.parameters_.filter(parameter="theta").row(0, named=True)
    assert [2 * (regression.loglik_ - profile(row[end])) for end in ("lower", "upper")] == pytest.approx(
        [3.8415] * 2, abs=0.005
    )
    without = fit(FRAME, clusters=1, baseline="exponential", regressors="treated", frailty="none")
    assert row["p_value"] == pytest.approx(stats.chi2(1).sf(2 * (regression.loglik_ - without.loglik_)) / 2, rel=1e-4)
    assert regression.clusters_["kendall_tau"].item() == pytest.approx(row["estimate"] / (row["estimate"] + 2))


def test_with_no_hospital_effect_intervals_keep_a_width_and_nothing_is_flagged():
    same = two_kinds(n=60, hospitals=1)
    model = fit(pl.concat([same.with_columns(hospital=j) for j in range(8)]), clusters=1, baseline="weibull")
    assert (estimates(model)["theta"], estimates(model, "p_value")["theta"]) == (0, 1)
    assert (model.frailties_["plugin_lower"] == model.frailties_["plugin_upper"]).all()
    assert (model.frailties_["upper"] - model.frailties_["lower"]).min() > 0.1
    assert set(model.frailties_["flag"]) == {"none"}


@pytest.mark.slow
def test_bootstrap_agrees_with_theory_where_clusters_are_clear():
    model = fit(two_kinds(n=1200, hospitals=40), **TWO_KINDS, clusters=2, bootstrap=60)
    table = model.parameters_.filter(pl.col("parameter").is_in(["weight", "mean[score]", "treated"]))
    assert (table["bootstrap_se"] / table["se"]).to_list() == pytest.approx([1] * 6, abs=0.45)
    assert table.select(pl.col("estimate").is_between("bootstrap_lower", "bootstrap_upper").all()).item()
    assert model.clusters_["stability"].min() > 0.97


def test_bootstrap_warns_of_one_population_cut_in_two():
    model = fit(two_kinds(n=1000).filter(kind=0), **TWO_KINDS | {"categorical": ""}, clusters=2, bootstrap=15)
    assert any("unstable" in warning for warning in model.warnings_)


def test_overlapping_clusters_widen_standard_errors():
    frame = FRAME.with_columns(pl.col("score") - 4 * pl.col("kind"))
    table = fit(frame, **TWO_KINDS, start_column="kind").parameters_.filter(block="regression")
    assert (table["se"] / table["se_given_labels"]).is_between(1.005, 1.5).all()


def ising_sample(fields, interactions, size):
    states = np.array(list(product([0, 1], repeat=len(fields))))
    probability = special.softmax(states @ fields + np.einsum("si,ik,sk->s", states, np.triu(interactions, 1), states))
    drawn = np.random.default_rng(0).choice(states, size, p=probability)
    return two_kinds(n=size).with_columns(**dict(zip("abc", drawn.T, strict=False))), states


def test_ising_recovers_its_parameters_and_agrees_with_enumeration():
    frame, states = ising_sample([-1, 0.5, -0.3], [[0, 1.5, 0], [0, 0, -0.8], [0, 0, 0]], 20_000)
    model, without = (
        fit(frame, dependent="a,b,c", clusters=1, baseline="weibull"),
        fit(frame, clusters=1, baseline="weibull"),
    )
    table = model.parameters_.filter(block="ising")
    assert (np.abs(table["estimate"].to_numpy() - [-1, 0.5, -0.3, 1.5, 0, -0.8]) < 3 * table["se"].to_numpy()).all()

    a, b, c = states.T
    statistics = np.column_stack([a, b, c, a * b, a * c, b * c])
    counts = np.array([frame.filter(a=i, b=j, c=k).height for i, j, k in states])
    best = optimize.minimize(lambda x: -counts @ special.log_softmax(statistics @ x) / 20_000, np.zeros(6), tol=1e-10)
    assert table["estimate"].to_numpy() == pytest.approx(best.x, abs=1e-4)
    assert model.loglik_ - without.loglik_ == pytest.approx(-best.fun * 20_000, abs=1e-4)
    assert model.grid_["parameters"].item() - without.grid_["parameters"].item() == 6
    assert model.sample(20_000, seed=0).select((pl.col("a") * pl.col("b")).mean()).item() == pytest.approx(
        counts[6:].sum() / 20_000, abs=0.015
    )


@pytest.mark.slow
def test_dependent_binaries_invent_a_cluster_that_the_ising_block_does_not():
    frame = ising_sample([-1.5, -2.5], [[0, 4], [0, 0]], 1500)[0]
    options = {"baseline": "weibull", "clusters": "1-3", "starts": 4}
    independent = fit(frame, categorical="a,b", sensitivity=True, **options)
    assert independent.n_clusters_ > 1
    assert fit(frame, dependent="a,b", **options).n_clusters_ == 1
    assert independent.sensitivity_.filter(variant="Ising block")["clusters"].item() == 1
    assert any("found again with the Ising block" in warning for warning in independent.warnings_)


def test_ising_with_an_empty_cell_is_the_saturated_model():
    frame = FRAME.with_columns(both=(pl.col("treated") == 1) & (pl.col("smoker") == "yes"))
    model, without = (
        fit(frame, dependent="treated,both", clusters=1, baseline="weibull"),
        fit(frame, clusters=1, baseline="weibull"),
    )
    counts = frame.group_by("treated", "both").len()["len"].to_numpy()
    assert model.loglik_ - without.loglik_ == pytest.approx(counts @ np.log(counts / frame.height), abs=1e-4)
    assert "absent" in estimates(model, "note")["interaction[treated,both]"]


@pytest.mark.slow
def test_the_simulation_study_recovers_its_design():
    study = simulate(3, Runner(), starts=4, method="conditional")
    assert study.bic.filter("selected")["clusters"].to_list() == [3] * 3
    assert study.accuracy["ari"].min() > 0.84
    assert study.summary.filter(parameter="rho")["mean"].to_list() == pytest.approx([3] * 3, abs=0.3)


@pytest.mark.slow
def test_simulate_writes_the_results_of_the_papers_method(tmp_path):
    result = cli(
        "simulate", "--datasets", 3, "--starts", 4, "--method", "paper", "--jobs", 1, "--out", tmp_path, "--json"
    ).json
    assert result["selected_3"] == 3
    assert result["least_ari"] > 0.84
    assert pl.read_csv(tmp_path / "summary.csv").filter(parameter="rho")["mean"].to_list() == pytest.approx(
        [3] * 3, abs=0.3
    )
    assert {path.stem for path in (tmp_path / "figures").glob("*.png")} >= {"bic", "accuracy", "estimates_survival"}
