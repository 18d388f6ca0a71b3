import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, stats

from frailmix.model.mixture.families.laws import LAWS
from frailmix.model.mixture.families.laws.base import CENTRES, EDGES

FRAILTIES = ["gamma", "inverse-gaussian", "positive-stable", "lognormal"]


def terms(name, d, s, theta):
    with np.errstate(all="ignore"):
        found = LAWS[name].terms(np.array([[d]]), np.array([[float(s)]]), np.array([[float(theta)]]))
    return found._make(part.item() for part in found)


def by_quadrature(log_density, d, s, theta):
    """log ∫ exp(dy − s e^y) f(y) dy, split around the mode."""

    def log_integrand(y):
        return d * y - s * mp.exp(y) + log_density(y)

    low, high = mp.mpf(-60), mp.mpf(30)
    while high - low > 1e-8:
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        low, high = (left, high) if log_integrand(left) < log_integrand(right) else (low, right)
    width, peak = 1 / mp.sqrt(d + 1 / theta), log_integrand(low)
    with mp.workdps(16):
        area, error = mp.quad(
            lambda k: mp.exp(log_integrand(low + k * width) - peak),
            [-400, -100, -30, -10, -3, 0, 3, 10, 20],
            method="gauss-legendre",
            error=True,
        )
    assert error < 1e-13 * area
    return peak + mp.log(area * width)


def stable_moment(d, s, theta):
    """From the cumulants: E[m^(n+1) e^(−ms)] is a convolution of the lower moments with the derivatives of s^α."""
    alpha = 1 - theta
    scaled = [abs(mp.binomial(alpha, k)) * k * s**alpha for k in range(d + 1)]
    number = mp.mpf if d <= 200 else float  # every term is positive, so doubles lose nothing that matters
    first = mp.exp(-(s**alpha) / 2)  # the moments grow by up to exp(s^α)
    scaled, moments = np.array(list(map(number, scaled))), np.full(d + 1, number(first))
    for n in range(1, d + 1):
        moments[n] = scaled[1 : n + 1] @ moments[n - 1 :: -1] / n
    return mp.log(moments[d] / first) + mp.loggamma(d + 1) - d * mp.log(s) - s**alpha


def exact(name, d, s, theta):
    with mp.workdps(35):
        s, t = mp.mpf(s), mp.mpf(theta)
        if name == "gamma":
            return float(mp.loggamma(1 / t + d) - mp.loggamma(1 / t) + d * mp.log(t) - (1 / t + d) * mp.log1p(t * s))
        if name == "positive-stable":
            return float(stable_moment(d, s, t))
        constant = -mp.log(2 * mp.pi * t) / 2
        if name == "lognormal":
            return float(constant + by_quadrature(lambda y: -y * y / (2 * t), d, s, t))
        return float(constant + by_quadrature(lambda y: -y / 2 - 2 * mp.sinh(y / 2) ** 2 / t, d, s, t))


@pytest.mark.parametrize("name", FRAILTIES)
@pytest.mark.parametrize("theta", [1e-9, 1e-4, 0.3, 5])
@pytest.mark.slow
def test_k_agrees_with_mpmath(name, theta):
    theta = min(theta, 0.9) if name == "positive-stable" else theta
    for d, s in [(0, 0.01), (0, 40), (1, 0.5), (7, 2), (200, 260)]:
        assert terms(name, d, s, theta).value == pytest.approx(exact(name, d, s, theta), rel=1e-8)


@pytest.mark.parametrize("name", FRAILTIES)
@pytest.mark.slow
def test_k_holds_for_5000_deaths(name):
    found = terms(name, 5000, 4000, 0.2)
    assert found.value == pytest.approx(exact(name, 5000, 4000, 0.2), rel=1e-8)
    assert np.isfinite(found).all()
    assert -found.ds == pytest.approx(1.25, abs=0.001)


@pytest.mark.parametrize("name", LAWS)
def test_theta_zero_is_no_frailty(name):
    found = terms(name, 6, 4.5, 0)
    assert (found.value, found.ds, found.dss) == pytest.approx((-4.5, -1, 0), abs=1e-12)


@pytest.mark.parametrize("name", FRAILTIES)
@pytest.mark.parametrize("theta", [0, 2e-5, 0.05, 0.6])
@pytest.mark.parametrize(("d", "s"), [(0, 1.3), (1, 0.2), (4, 6), (40, 33)])
def test_derivatives_agree_with_finite_differences(name, theta, d, s):
    at, h = terms(name, d, s, theta), 1e-7
    up, down = terms(name, d, s * (1 + 1e-5), theta), terms(name, d, s * (1 - 1e-5), theta)
    assert at.ds == pytest.approx((up.value - down.value) / (2e-5 * s), rel=1e-6)
    assert at.dss == pytest.approx((up.ds - down.ds) / (2e-5 * s), rel=1e-5, abs=1e-8)
    one, two = terms(name, d, s, theta + h), terms(name, d, s, theta + 2 * h)
    for derivative, of in (("dt", "value"), ("dtt", "dt"), ("dst", "ds")):
        forward = (4 * getattr(one, of) - 3 * getattr(at, of) - getattr(two, of)) / (2 * h)
        assert getattr(at, derivative) == pytest.approx(forward, rel=1e-3, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("gamma", stats.gamma(2, scale=0.5)),
        ("inverse-gaussian", stats.invgauss(0.5, scale=2)),
        ("lognormal", stats.lognorm(0.5**0.5)),
        ("positive-stable", stats.levy(scale=0.5)),  # index 1/2
    ],
)
def test_distribution_and_draws_agree_with_scipy(name, law):
    assert LAWS[name].masses(0.5).cumsum()[:-1] == pytest.approx(law.cdf(np.exp(EDGES[1:-1])), abs=1e-5)
    assert stats.kstest(LAWS[name].sample(0.5, 4000, np.random.default_rng(1)), law.cdf).pvalue > 0.01


@pytest.mark.parametrize("name", FRAILTIES)
@pytest.mark.parametrize("theta", [0.02, 0.4])
def test_binned_posterior_has_the_exact_moments(name, theta):
    law, deaths, exposure = LAWS[name], np.array([[0, 3, 60]]), np.array([[2.0, 1.5, 40.0]])
    thetas = np.array([[theta]])
    mean = -law.terms(deaths, exposure, thetas).ds
    assert law.posterior(deaths[0], exposure[0], theta) @ np.exp(CENTRES) == pytest.approx(mean[0], rel=1e-3)
    draws = law.draw(np.tile(deaths, 700), np.tile(exposure, 700), thetas, np.random.default_rng(0)).reshape(-1, 3)
    assert draws.mean(axis=0) == pytest.approx(mean[0], rel=0.08)
    # E[log m] is the slope of the convex K in d, so it lies between the slopes of the neighbouring chords.
    here, slope = law.value(deaths, exposure, thetas), law.log_mean(deaths, exposure, thetas)
    assert (slope < law.value(deaths + 1, exposure, thetas) - here).all()
    assert (slope > here - law.value(np.maximum(deaths - 1, 0), exposure, thetas))[deaths > 0].all()


@pytest.mark.parametrize("name", FRAILTIES)
@pytest.mark.parametrize("theta", [0.003, 0.5])
def test_kendall_tau_agrees_with_its_integral(name, theta):
    """τ = 4 ∫ s L(s) L''(s) ds − 1, here over log s."""

    def integrand(x):
        return np.exp(2 * x + terms(name, 0, np.exp(x), theta).value + terms(name, 2, np.exp(x), theta).value)

    tau = 4 * integrate.quad(integrand, -40, 15, points=[-10, -3, 0, 3], limit=200)[0] - 1
    assert LAWS[name].kendall_tau(theta) == pytest.approx(tau, abs=1e-6)


@pytest.mark.parametrize("name", ["gamma", "inverse-gaussian", "lognormal"])
@pytest.mark.parametrize("theta", [1e-6, 0.002, 5])
def test_k_of_fractional_deaths_agrees_with_mpmath(name, theta):
    for d, s in [(0.01, 0.02), (3.6, 2), (200.5, 260)]:
        assert terms(name, d, s, theta).value == pytest.approx(exact(name, d, s, theta), rel=1e-8)


@pytest.mark.parametrize("name", ["gamma", "inverse-gaussian"])
@pytest.mark.parametrize("theta", [0, 1e-9, 1e-5, 0.002, 0.3, 50])
def test_whole_deaths_give_the_same_terms_when_held_as_floats(name, theta):
    for d, s in [(0, 0.01), (0, 40), (1, 0.5), (7, 2), (200, 260)]:
        assert terms(name, float(d), s, theta) == pytest.approx(terms(name, d, s, theta), rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("name", ["gamma", "inverse-gaussian", "lognormal"])
def test_the_mean_log_frailty_is_the_slope_of_k_in_the_deaths(name):
    slope = (terms(name, 2.4001, 1.5, 0.7).value - terms(name, 2.3999, 1.5, 0.7).value) / 0.0002
    assert LAWS[name].log_mean(*np.array([[[2.4]], [[1.5]], [[0.7]]])).item() == pytest.approx(slope, rel=1e-6)
