import numpy as np
import polars as pl
import pytest
from scipy import stats
from support import estimates, fit, two_kinds

from frailmix.model import FitWarning, FrailtyCWM, ModelError

OPTIONS = {"counts": "stays", "baseline": "exponential", "frailty": "none", "algorithm": "em", "starts": 2}


def with_stays(draw, n=3000):
    frame = two_kinds(n=n, theta=0)
    return frame.with_columns(stays=draw(np.random.default_rng(1), frame["kind"].to_numpy()))


def two_counts(rng, kind):
    """One kind has many zeros and few stays. The other has a negative binomial with the mean 12."""
    few = rng.poisson(1.5, len(kind)) * (rng.random(len(kind)) < 0.6)
    return np.where(kind, rng.negative_binomial(10, 10 / 22, len(kind)), few)


FRAME = with_stays(two_counts)


@pytest.fixture(scope="module")
def model():
    return fit(FRAME, **OPTIONS, continuous="score", start_column="kind")


@pytest.mark.parametrize(
    "law", [stats.poisson(0.4), stats.poisson(25), stats.nbinom(0.5, 0.1), stats.nbinom(4, 0.3), stats.binom(3, 0.4)]
)
def test_one_cluster_fits_a_textbook_law_as_well_as_the_law_itself(law):
    frame = with_stays(lambda rng, kind: law.rvs(len(kind), random_state=rng))
    one = {"clusters": 1, "baseline": "exponential"}
    of_counts = fit(frame, **one, counts="stays").loglik_ - fit(frame, **one).loglik_
    assert -2 < of_counts - law.logpmf(frame["stays"]).sum() < 8


def test_one_cluster_has_the_samples_mean_and_share_of_zeros():
    found = estimates(fit(FRAME, **OPTIONS, clusters=1))
    assert (found["mean[stays]"], found["zeros[stays]"]) == pytest.approx(
        (FRAME["stays"].mean(), (FRAME["stays"] == 0).mean()), rel=1e-5
    )


def test_the_intervals_hold_each_kinds_true_values(model):
    truth = {(1, "mean"): 0.9, (1, "zeros"): 0.4 + 0.6 * np.exp(-1.5), (2, "mean"): 12, (2, "variance"): 26.4}
    for (cluster, name), value in truth.items():
        row = model.parameters_.filter(cluster=cluster, parameter=f"{name}[stays]").row(0, named=True)
        assert row["lower"] < value < row["upper"] < row["lower"] * 1.25


def test_skew_and_many_zeros_are_no_profile():
    frame = with_stays(
        lambda rng, kind: np.ceil(rng.lognormal(1, 0.6, len(kind))) * (rng.random(len(kind)) < 0.55), 6000
    )
    assert fit(frame.filter(kind=0), **OPTIONS, clusters="1-2").n_clusters_ == 1


def test_drawn_patients_have_the_fitted_counts(model):
    drawn = model.sample(20_000, seed=1)["stays"]
    assert (drawn.mean(), (drawn == 0).mean()) == pytest.approx((FRAME["stays"].mean(), 0.27), rel=0.05)


def test_a_saved_model_warns_of_a_count_above_its_ceiling(model, tmp_path):
    model.save(tmp_path / "model.json")
    with pytest.warns(FitWarning, match="far outside"):
        found = FrailtyCWM.load(tmp_path / "model.json").predict(pl.DataFrame({"stays": [0, 10**9], "score": 14.5}))
    assert found.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("value", "message"), [(-1, "cannot be negative"), (2.5, "must be a whole number"), (2001, "at most 2,000")]
)
def test_a_value_that_is_no_count_is_refused_with_its_row(value, message):
    frame = FRAME.with_columns(FRAME["stays"].cast(float).scatter(6, value))
    with pytest.raises(ModelError, match=f"'stays', row 7: .*{message}"):
        fit(frame, **OPTIONS)


def test_a_column_of_two_values_is_sent_to_categorical():
    with pytest.raises(ModelError, match="Move it from counts to categorical"):
        fit(FRAME, **OPTIONS | {"counts": "treated"})
