import mpmath as mp
import numpy as np
import polars as pl
import pytest
from scipy import stats
from support import fit, two_kinds

from frailmix.model.mixture.estimation.likelihood import Likelihood
from frailmix.model.mixture.families.baselines import BASELINES, Baseline, Curves
from frailmix.model.mixture.families.laws import LAWS
from frailmix.model.mixture.families.spline import Spline
from frailmix.model.mixture.families.stratified import Stratified
from frailmix.model.mixture.inputs import prepare
from frailmix.model.mixture.settings import ModelSettings
from frailmix.model.options import ColumnNames

DISTRIBUTIONS = [
    ("exponential", [0.3], stats.expon(scale=1 / 0.3)),
    ("weibull", [0.3, 1.7], stats.weibull_min(1.7, scale=0.3 ** (-1 / 1.7))),
    ("gompertz", [0.3, 0.2], stats.gompertz(1.5, scale=5)),
    ("gompertz", [0.3, 0.0], stats.expon(scale=1 / 0.3)),
    ("lognormal", [0.4, 1.3], stats.lognorm(1.3, scale=np.exp(0.4))),
    ("loglogistic", [-1.0, 1.6], stats.fisk(1.6, scale=np.exp(1 / 1.6))),
    ("inverse-weibull", [2.0, 0.8], stats.invweibull(0.8, scale=2 ** (1 / 0.8))),
]


def curves(name, named, times):
    baseline = BASELINES[name]
    found = baseline.curves(baseline.working(np.array(named))[None], np.log(times))
    return found.cumulative[0, 0], found.log_hazard[0, 0]


@pytest.mark.parametrize(("name", "named", "law"), DISTRIBUTIONS)
def test_baselines_agree_with_scipy(name, named, law):
    times = np.geomspace(0.05, 20, 30)
    cumulative, log_hazard = curves(name, named, times)
    assert cumulative == pytest.approx(-law.logsf(times), rel=1e-9)
    assert log_hazard == pytest.approx(law.logpdf(times) - law.logsf(times), rel=1e-8)


@pytest.mark.parametrize("shape", [-8, -1.5, 0, 1.5, 8])
def test_log_skew_normal_agrees_with_scipy(shape):
    law, times = stats.skewnorm(shape, 0.4, 1.2), np.geomspace(0.02, 15, 40)
    cumulative, log_hazard = curves("log-skew-normal", [0.4, 1.2, shape], times)
    assert cumulative == pytest.approx(-np.log(law.sf(np.log(times))), rel=1e-6, abs=1e-12)
    assert log_hazard - cumulative == pytest.approx(law.logpdf(np.log(times)) - np.log(times), rel=1e-9)


def test_log_skew_normal_agrees_with_mpmath_beyond_scipys_reach():
    with mp.workdps(30):
        density = lambda u: 2 * mp.npdf(u) * mp.ncdf(-8 * u)  # noqa: E731
        survival = mp.quad(lambda u: density(u) / density(3), mp.linspace(3, 3.3, 20)) * density(3)
    assert curves("log-skew-normal", [0, 1, -8], np.exp([3]))[0] == pytest.approx(-float(mp.log(survival)), rel=1e-12)


@pytest.mark.parametrize("shape", [-4, 0, 4])
def test_log_skew_normal_finds_the_skew_and_never_fits_worse_than_lognormal(shape):
    time = np.exp(stats.skewnorm(shape).rvs(800, random_state=3))
    frame = pl.DataFrame({"time": np.minimum(time, 6), "status": time < 6, "hospital": np.arange(800) % 8})
    model = fit(frame, clusters=1, baseline="lognormal,log-skew-normal")
    plain, skewed = model.grid_["loglik"]
    assert skewed >= plain - 1e-9
    if shape:
        assert model.parameters_.filter(parameter="alpha")["estimate"].item() == pytest.approx(shape, rel=0.4)


class Cubic(Baseline):
    """log h0 is 0, and H0 the exponential of a cubic in log t: no model, but a function of four parameters."""

    names, lower, upper = tuple("abcd"), (-np.inf,) * 4, (np.inf,) * 4

    def curves(self, working, log_time):
        powers = (log_time / 4) ** np.arange(4)[:, None]
        factors = np.array([log_time**0, *powers, *(one * other for one in powers for other in powers)])
        cumulative = np.exp(working @ powers) * factors[:, None, :]
        return Curves(cumulative, np.zeros(cumulative.shape))

    def start(self, log_rate, mean, spread):
        return [log_rate, 1.0, 0.0, 0.0]

    def named(self, working, log_scale):
        return working

    def working(self, named):
        return named


def somewhere(baseline):
    """Two sets of working parameters near the baseline's own start, however many it has."""
    start = np.array(baseline.start(-1.0, 0.0, 2.0))
    moved = start + np.random.default_rng(0).uniform(0.1, 0.9, (2, len(start))) * [[1], [-2]]
    return moved.clip(np.add(baseline.lower, 0.2), np.subtract(baseline.upper, 0.2))


@pytest.mark.parametrize("baseline", BASELINES.values(), ids=BASELINES)
def test_named_parameters_and_the_hazard_follow_from_the_cumulative_hazard(baseline):
    working, log_time = somewhere(baseline), np.linspace(-2, 1.5, 8)
    at, up, down = (baseline.curves(working, log_time + step) for step in (0, 1e-5, -1e-5))
    slope = (up.cumulative[0] - down.cumulative[0]) / 2e-5
    assert np.exp(at.log_hazard[0] + log_time) == pytest.approx(slope, rel=1e-6, abs=1e-9)
    unscaled = np.array([baseline.working(baseline.named(row, 0.7)) for row in working])
    assert baseline.curves(unscaled, log_time + 0.7).cumulative[0] == pytest.approx(at.cumulative[0])


OTHERS = {
    "four parameters": Cubic(),
    "spline": Spline([0.2, 0.7, 1.5, 3]),
    "strata": Stratified(BASELINES["lognormal"], ["a", "b"]),
}


@pytest.mark.parametrize("baseline", (BASELINES | OTHERS).values(), ids=BASELINES | OTHERS)
@pytest.mark.parametrize("law", LAWS)
def test_gradient_and_hessian_agree_with_finite_differences(baseline, law):
    """Under one law there are enough terms for the Hessian to come from matrix products."""
    terms = "poly(score, 6) + treated" if law == "gamma" else "treated + smoker"
    prepared = prepare(
        two_kinds(n=80, hospitals=4).with_columns(entry=pl.col("time") * (pl.int_range(80) % 3) / 4),
        ColumnNames(entry=None if isinstance(baseline, Cubic) else "entry"),
        ModelSettings(formula=terms, strata="kind"),
    )
    likelihood = Likelihood(prepared.data, np.arange(80) % 2, 2, baseline, LAWS[law])
    point = baseline.layout.join(
        somewhere(baseline), np.resize([0.3, -0.2, -0.1, 0.4], (2, len(prepared.data.schema.terms))), [[0.25], [0.5]]
    )
    at = likelihood(point)
    for index, step in enumerate(1e-5 * np.eye(point.shape[1])):
        up, down = likelihood(point + step), likelihood(point - step)
        assert at.gradient[:, index] == pytest.approx((up.value - down.value) / 2e-5, rel=1e-6, abs=1e-6)
        assert at.hessian[:, index] == pytest.approx((up.gradient - down.gradient) / 2e-5, rel=1e-5, abs=1e-5)
