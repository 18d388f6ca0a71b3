"""Each piece that was written for speed, against a library's or the plain way."""

import numpy as np
import polars as pl
import pytest
from scipy import interpolate, stats
from support import estimates, fit, two_kinds

from frailmix.model.hospitals.risk_model import fit_fold
from frailmix.model.hospitals.risk_terms import CaseMixTerms, natural_spline
from frailmix.model.hospitals.verdicts import q_values
from frailmix.model.mixture.grid_fit import fit_mixture
from frailmix.model.mixture.inputs import prepare
from frailmix.model.mixture.settings import ModelSettings
from frailmix.model.numerics.arrays import cross_products, dense_rank
from frailmix.model.numerics.cox import RiskSets, fit_cox
from frailmix.model.numerics.small_matrices import inverted
from frailmix.model.numerics.workers import Runner
from frailmix.model.options import ColumnNames


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_cross_products_over_several_blocks_of_rows(rng):
    rows, weights = rng.normal(size=(1300, 5)), rng.random(1300) * (rng.random(1300) < 0.9)
    assert cross_products(rows, weights) == pytest.approx(np.einsum("n,na,nb->ab", weights, rows, rows))
    assert cross_products(rows, weights, about=rows[7]) == pytest.approx(cross_products(rows - rows[7], weights))


@pytest.mark.parametrize("repeats", [1, 2])
def test_ranks_of_wide_rows_are_numpys(repeats, rng):
    rows = np.tile(rng.normal(size=(300, 20)).round(2), (repeats, 1))
    assert (dense_rank(list(rows.T)) == np.unique(rows, axis=0, return_inverse=True)[1]).all()


def test_small_inverses_are_lapacks(rng):
    covariances = np.array([np.cov(rng.normal(size=(4, 9)) * [[1e-4], [1], [1], [1e4]]) for _ in range(3)])
    inverses, log_determinants = inverted(covariances)
    assert inverses == pytest.approx(np.linalg.inv(covariances), rel=1e-9)
    assert log_determinants == pytest.approx(np.linalg.slogdet(covariances)[1])
    with pytest.raises(np.linalg.LinAlgError):
        inverted(np.ones((1, 2, 2)))


@pytest.mark.parametrize("knots", [[0, 1], [0, 1, 4], [0, 0.001, 1, 2.5, 6, 700]])
def test_the_natural_spline_is_scipys(knots):
    knots, x = np.array(knots, dtype=float), np.concatenate([np.linspace(-4, 12, 81), knots, [900]])
    spline = interpolate.CubicSpline(knots, np.tri(len(knots), len(knots) - 1, -1), bc_type="natural")
    inside = x.clip(knots[0], knots[-1])
    expected = spline(inside) + spline(inside, 1) * (x - inside)[:, None]
    assert natural_spline(x, knots) == pytest.approx(expected, rel=1e-8, abs=1e-8)


@pytest.mark.parametrize("size", [1, 2, 200])
def test_q_values_are_scipys(size, rng):
    p_values = (rng.random(size) ** 3).round(2)
    assert q_values(p_values) == pytest.approx(stats.false_discovery_control(p_values), rel=1e-14)


def test_a_copy_among_many_regressors_is_found_and_changes_nothing(rng):
    noise = {f"x{n}": rng.normal(size=600) for n in range(8)}
    frame = two_kinds().with_columns(**noise).with_columns(copy=pl.col("x1") - 2 * pl.col("x5") + 3)
    plain, copied = (fit(frame, clusters=1, baseline="weibull", regressors=[*noise, *more]) for more in ([], ["copy"]))
    assert estimates(copied) == pytest.approx(estimates(plain) | {"copy": None})


@pytest.mark.parametrize("entry", [None, "entry"])
def test_held_out_patients_count_for_as_little_as_absent_ones(entry, rng):
    frame = two_kinds().with_columns(entry=pl.col("time") * (pl.int_range(600) % 3) / 4)
    options = {"clusters": 1, "baseline": "weibull", "regressors": "treated,score"}
    settings, held_out = ModelSettings(**options), rng.random(600) < 0.3
    prepared = prepare(frame, ColumnNames(entry=entry), settings)
    data, terms = prepared.data, CaseMixTerms(prepared.case_mix, prepared.data.event, prepared.data.group).terms
    refit = fit_mixture(data, None, settings, Runner()).refit

    without = fit(frame[prepared.rows[~held_out]], entry=entry, **options)
    names = ("lambda", "rho", "treated", "score", "theta")
    assert refit(held_out).survival[0] == pytest.approx([estimates(without)[name] for name in names], rel=0.02)

    rest, spans = data.take(~held_out, data.group[~held_out]), data.spans.take(held_out).until(60)
    sample = RiskSets(rest.outcome.time, rest.event, rest.group, terms.design[~held_out], rest.outcome.entry)
    risk = fit_cox(sample, terms.precision)
    expected = risk.mortality(terms.design[held_out], spans.time, spans.entry)
    assert fit_fold(data.outcome, data.group, terms, 60, held_out).risks == pytest.approx(expected, abs=1e-3)
