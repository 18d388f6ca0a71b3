import numpy as np
import polars as pl
import pytest
from scipy import special, stats
from support import LOMBARDY_COLUMNS, fit, two_kinds

from frailmix.model.mixture.checks.one_peak import one_peak
from frailmix.model.paper.published import draw_lombardy

N, CONDITIONS = 3000, list("abcdef")


def remain(frame, **options):
    model = fit(frame, **options, clusters=2, baseline="exponential", frailty="none", algorithm="em", starts=2)
    return model.profile_checks_.filter(question="profiles_remain")["answer"].item()


def with_conditions(log_odds, rng):
    has = rng.random((N, len(CONDITIONS))) < special.expit(log_odds)
    return two_kinds(n=N).hstack(pl.DataFrame(has, CONDITIONS))


def test_the_papers_profiles_are_real_without_any_hospital_effect():
    frame = draw_lombardy(np.random.default_rng(0), frailties=np.ones((3, 32)))
    checks = fit(frame, **LOMBARDY_COLUMNS, clusters=3, baseline="lognormal", starts=1).profile_checks_
    assert checks.filter(question="profiles_remain")["answer"].item()


def test_two_kinds_with_different_conditions_are_real():
    rng = np.random.default_rng(0)
    log_odds = np.array([[-3, -3, -3, -1, -1, -1], [1, 1, 1, -1, 0, 1]])[(rng.random(N) < 0.3).astype(int)]
    assert remain(with_conditions(log_odds, rng), categorical=CONDITIONS)


def test_degrees_of_illness_are_no_profiles():
    rng = np.random.default_rng(0)
    assert remain(with_conditions(rng.normal(-1.5, 1, (N, 1)), rng), categorical=CONDITIONS) is False


def test_two_skewed_columns_that_go_together_are_no_profiles():
    both = np.exp(np.random.default_rng(0).multivariate_normal([0, 0], [[0.3, 0.25], [0.25, 0.3]], N))
    assert remain(two_kinds(n=N).hstack(pl.DataFrame(both, ["x", "y"])), continuous="x,y") is False


def test_an_age_with_a_lower_limit_is_no_profile():
    ages = stats.truncnorm(-1, 3, 75, 10).rvs(N, random_state=0).round()
    assert remain(two_kinds(n=N).with_columns(age=ages), continuous="age") is False


@pytest.mark.parametrize("law", [stats.norm(), stats.lognorm(0.6), stats.uniform(), stats.gumbel_l()])
def test_one_peak_fits_a_law_with_one_peak_as_well_as_the_law_itself(law):
    values = law.rvs(N, random_state=1)
    assert one_peak(values).log.sum() == pytest.approx(law.logpdf(values).sum(), abs=12)


def test_one_peak_cannot_fit_two():
    values = np.random.default_rng(0).normal(np.arange(N) % 2 * 4)
    assert one_peak(values).log.sum() < np.log((stats.norm.pdf(values) + stats.norm.pdf(values, 4)) / 2).sum() - 100
