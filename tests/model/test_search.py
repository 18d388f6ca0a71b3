import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from scipy import stats
from support import TWO_KINDS, estimates, fit, two_kinds

from frailmix.common.partitions import adjusted_rand_index, misclassified
from frailmix.model import ModelError
from frailmix.model.mixture.estimation.engine import FELL, Candidate, Engine
from frailmix.model.mixture.estimation.members import classify
from frailmix.model.mixture.families.baselines import BASELINES
from frailmix.model.mixture.families.laws import LAWS
from frailmix.model.mixture.inputs import prepare
from frailmix.model.mixture.search.sem import split_r_hat
from frailmix.model.mixture.settings import ModelSettings
from frailmix.model.options import ColumnNames
from frailmix.model.paper.published import draw_simulation


@settings(max_examples=25)
@given(st.integers(0, 10_000), st.sampled_from(list(BASELINES)), st.sampled_from(list(LAWS)))
def test_a_conditional_step_never_lowers_the_objective(seed, baseline, law):
    """Take the bare steps, without the loop that would undo a fall. They start with 40% in the wrong cluster."""
    options = ModelSettings(continuous="score", regressors="treated")
    frame = two_kinds(seed, n=300, hospitals=4)
    prepared = prepare(frame, ColumnNames(), options)
    engine = Engine(prepared.data, Candidate(2, baseline, law), options)
    misplaced = np.random.default_rng([seed, 1]).permutation(300) < 120
    states = [engine.m_step(frame["kind"].to_numpy()[prepared.rows] ^ misplaced, None, 1e-9)]
    for _ in range(8):
        states.append(engine.m_step(classify(engine.scores(states[-1])), states[-1].survival, 1e-9))
    gains = np.diff([state.loglik for state in states])
    assert gains.min() > -1e-7
    assert gains.sum() > 10


def falls(model):
    return model.starts_.filter(outcome=FELL.text).height


@pytest.mark.parametrize("law", ["none", "gamma", "inverse-gaussian", "lognormal"])
@pytest.mark.slow
def test_no_start_of_the_conditional_method_records_a_fall(law):
    model = fit(two_kinds(n=300, hospitals=4), **TWO_KINDS, clusters="2-3", frailty=law)
    assert model.starts_["iterations"].sum() > 20
    assert falls(model) == 0


def test_a_fall_is_undone_recorded_and_warned_of(monkeypatch):
    """With an E-step that is no tangent: it sends the first 40 patients to the wrong cluster."""
    scores = Engine.scores

    def wrong(*arguments):
        found = scores(*arguments)
        found[:, :40] *= -1
        return found

    monkeypatch.setattr(Engine, "scores", wrong)
    model = fit(two_kinds(), **TWO_KINDS, start_column="kind")
    assert falls(model) == 1
    assert adjusted_rand_index(two_kinds()["kind"].to_numpy(), model.labels_) == 1
    assert any("has not converged: stopped before a step that lowers" in warning for warning in model.warnings_)


@settings(max_examples=6)
@given(st.integers(0, 10_000), st.sampled_from(["conditional", "paper"]), st.sampled_from(["cem", "sem"]))
@pytest.mark.slow
def test_results_do_not_depend_on_row_order_hospital_names_or_time_unit(seed, method, algorithm):
    frame, rng = two_kinds(seed, n=400), np.random.default_rng(seed)
    options = TWO_KINDS | {
        "clusters": "1-3",
        "method": method,
        "algorithm": algorithm,
        "sem_iterations": 30,
        "burn_in": 10,
    }
    order, names = (
        rng.permutation(400),
        dict(zip(frame["hospital"].unique().sort(), rng.permutation(10) * 7, strict=True)),
    )
    first = fit(frame, **options)
    second = fit(
        frame[order].with_columns(pl.col("hospital").replace_strict(names), pl.col("time") / 365.25), **options
    )
    assert (second.labels_ == first.labels_[order]).all()
    shift = frame["status"].sum() * np.log(365.25)
    assert (second.grid_["loglik"] - shift).to_list() == pytest.approx(first.grid_["loglik"].to_list(), abs=1e-6)
    renamed = first.frailties_.with_columns(pl.col("group").replace_strict(names).cast(pl.String))
    assert_frame_equal(renamed.sort("cluster", "group"), second.frailties_.sort("cluster", "group"), rel_tol=1e-4)


@pytest.mark.slow
def test_results_do_not_depend_on_jobs():
    one, two = (
        fit(two_kinds(), **TWO_KINDS, clusters="1-3", bootstrap=12, sensitivity=True, jobs=jobs) for jobs in (1, 2)
    )
    for table in ("grid_", "parameters_", "frailties_", "starts_", "assignments_", "sensitivity_"):
        assert getattr(one, table).equals(getattr(two, table))


def test_objective_and_criteria_agree_with_a_hand_calculation():
    frame = two_kinds()
    model = fit(frame, **TWO_KINDS, clusters=2)
    total = 0
    for cluster in (1, 2):
        p, members = estimates(model, cluster=cluster), frame.filter(model.labels_ == cluster)
        t, died, risk = (
            members["time"].to_numpy(),
            members["status"].to_numpy(),
            np.exp(p["treated"] * members["treated"].to_numpy()),
        )
        total += (died * np.log(p["lambda"] * p["rho"] * t ** (p["rho"] - 1) * risk)).sum() + members.height * np.log(
            p["weight"]
        )
        total += stats.norm(p["mean[score]"], p["variance[score]"] ** 0.5).logpdf(members["score"]).sum()
        total += sum(np.log(p[f"smoker[{level}]"]) for level in members["smoker"])
        caseloads = (
            members.with_columns(s=p["lambda"] * t ** p["rho"] * risk).group_by("hospital").agg(pl.sum("status", "s"))
        )
        for _, d, s in caseloads.rows():
            total += np.log1p(np.arange(d) * p["theta"]).sum() - (1 / p["theta"] + d) * np.log1p(p["theta"] * s)
    size = 2 * (2 + 1 + 1 + 2 + 1) + 1
    row, p = model.grid_.row(0, named=True), model.assignments_.select("p_1", "p_2").to_numpy()
    assert (row["loglik"], row["parameters"]) == (pytest.approx(total), size)
    assert (row["bic"], row["aic"]) == pytest.approx((2 * total - size * np.log(600), 2 * total - 2 * size))
    assert row["entropy"] == pytest.approx(stats.entropy(p, axis=1).sum())
    assert model.clusters_["mortality"].is_sorted(descending=True)
    assert model.trace_["loglik"].is_sorted()


def test_a_heap_of_day_one_deaths_or_of_one_value_cannot_win():
    frame, first = two_kinds(), pl.int_range(pl.len())
    frame = frame.with_columns(
        time=pl.when(first < 60).then(1).otherwise("time"),
        status=pl.when(first < 60).then(1).otherwise("status"),
        score=pl.when(first.is_between(60, 140)).then(15).otherwise(pl.col("score").round()),
    )
    heaps = {"death times": first < 60, "rounding": first.is_between(60, 140)}
    for reason, heap in heaps.items():
        with pytest.raises(ModelError, match=reason):
            fit(frame.with_columns(start=heap), **TWO_KINDS, start_column="start")
    model = fit(frame, **TWO_KINDS | {"baseline": "lognormal", "starts": 8}, clusters="1-4")
    assert model.parameters_.filter(parameter="nu")["estimate"].min() > 0.2
    assert model.parameters_.filter(parameter="variance[score]")["estimate"].min() > 0.8


def test_a_small_table_gets_one_cluster_and_says_why():
    model = fit(two_kinds(n=25, hospitals=5), **TWO_KINDS, clusters="1-2")
    assert model.grid_.select("status", "selected").rows() == [
        ("converged", True),
        ("no admissible fit: a cluster has fewer than 30 patients", False),
    ]
    assert model.starts_.filter(clusters=2, kind="k-prototypes")["outcome"].str.starts_with("rejected").to_list() == [
        True,
        True,
    ]


def test_the_largest_number_tried_is_warned_of():
    assert any(
        "largest that was tried" in warning for warning in fit(two_kinds(), **TWO_KINDS, clusters="1-2").warnings_
    )
    assert fit(two_kinds(theta=0), **TWO_KINDS, clusters="1-3").warnings_ == []


@pytest.mark.parametrize("method", ["conditional", "paper"])
@pytest.mark.slow
def test_sem_recovers_the_simulation_design(method):
    frame = draw_simulation(np.random.default_rng(4))
    options = {"continuous": "u1,u2", "categorical": "v1,v2", "regressors": "u1,u2,v1,v2", "baseline": "weibull"}
    model = fit(frame, **options, clusters=3, starts=3, method=method, algorithm="sem", sem_iterations=160, burn_in=40)
    known = frame.group_by("true_cluster").agg(pl.mean("u1"))["u1"].sort()
    assert model.parameters_.filter(parameter="mean[u1]")["estimate"].sort().to_list() == pytest.approx(
        known.to_list(), abs=0.1
    )
    assert model.parameters_.filter(parameter="rho")["estimate"].to_list() == pytest.approx([3, 3, 3], abs=0.4)
    assert adjusted_rand_index(frame["true_cluster"].to_numpy(), model.labels_) > 0.84
    assert model.trace_.height == 160
    assert not model.trace_["loglik"].is_sorted()
    assert model.starts_.row(-1)[4::3] == ("SEM", "converged")


def test_r_hat_tells_a_drifting_chain():
    noise = np.random.default_rng(0).normal(size=400)
    steady, drifting = split_r_hat(np.column_stack([noise, noise + np.linspace(0, 4, 400)]))
    assert steady < 1.02
    assert drifting > 1.3


def test_agreement_measures_on_a_worked_example():
    first, second = np.array([0, 0, 0, 1, 1, 1]), np.array([2, 2, 1, 1, 0, 0])
    # 2 pairs together in both, of 6 and 3, among 15: (2 − 1.2) / (4.5 − 1.2).
    assert adjusted_rand_index(first, second) == pytest.approx(0.8 / 3.3)
    assert misclassified(first, second) == pytest.approx(2 / 6)
