"""The block of scores and other whole numbers."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special

from ....data.schema import Covariates, Schema
from ....numerics.arrays import Array
from ....numerics.gamma_frailty import MAX_THETA, TINY, gamma_terms
from ....numerics.newton import Box, Derivatives, maximise
from .base import Block, Estimate, Parameters, proportion, wald

_BOX = Box(lower=np.array([-12.0, 0.0]), upper=np.array([30.0, MAX_THETA]), reach=np.array([2.0, 5.0]))
"""The bounds of the log of the rate, and of the dispersion."""


class Counts(Block):
    """Independent hurdle models. A column has its own share of zeros, and is otherwise a negative binomial above 0.

    That negative binomial has the mean `rate` and the variance rate + dispersion · rate², before its zeros are cut off.
    The statistics mark 0 and each other value that occurs.
    """

    def __init__(self, schema: Schema, covariates: Covariates | None) -> None:
        self.columns = list(schema.counts)
        self._values = [] if covariates is None else [np.union1d(column, 0.0) for column in covariates.counts.T]
        self.n_statistics, self.n_parameters = sum(map(len, self._values)), 3 * len(self.columns)

    def statistics(self, covariates: Covariates) -> Array:
        columns = zip(covariates.counts.T, self._values, strict=True)
        return np.concatenate([column == values[:, None] for column, values in columns], dtype=float)

    def fit(self, means: Array) -> Parameters:
        shares = np.split(means, np.cumsum([len(values) for values in self._values])[:-1], axis=1)
        fitted = np.array([_fit_above_zero(values, own) for values, own in zip(self._values, shares, strict=True)])
        zeros = np.column_stack([own[:, 0] for own in shares]).clip(0, 1)
        return {"zeros": zeros, "rate": np.exp(fitted[..., 0].T), "dispersion": fitted[..., 1].T}

    def log_density(self, parameters: Parameters) -> tuple[Array, Array]:
        parts = []
        for index, values in enumerate(self._values):
            zeros, rate, dispersion = (parameters[name][:, index, None] for name in ("zeros", "rate", "dispersion"))
            above = _above_zero(values, np.hstack([np.log(rate), dispersion])).value
            parts += [np.log(np.maximum(zeros, 1e-300)), np.log(np.maximum(1 - zeros, 1e-300)) + above]
        return np.zeros(len(parameters["zeros"])), np.hstack(parts)

    def sample(self, parameters: Parameters, size: int, rng: np.random.Generator) -> dict[str, Array]:
        from scipy import stats

        columns = {}
        for name, zeros, rate, dispersion in self._by_column(parameters):
            shape = 1 / max(dispersion, 1e-7)
            law = stats.nbinom(shape, shape / (shape + rate))
            above = law.isf(law.sf(0) * (1 - rng.random(size))).clip(1)
            columns[name] = np.where(rng.random(size) < zeros, 0, above)
        return columns

    def estimates(self, parameters: Parameters, size: float) -> Iterator[Estimate]:
        for values, (name, zeros, rate, dispersion) in zip(self._values, self._by_column(parameters), strict=True):
            mean = (1 - zeros) * rate / -np.expm1(-np.log1p(max(dispersion, TINY) * rate) / max(dispersion, TINY))
            variance = mean * (1 + rate * (1 + dispersion) - mean)
            yield wald(f"mean[{name}]", mean, np.sqrt(max(variance, 0) / size), log=mean > 0)
            yield proportion(f"zeros[{name}]", zeros, size)
            if not 0 < dispersion < MAX_THETA or zeros == 1:
                yield Estimate(f"dispersion[{name}]", dispersion, note="on the boundary")
                continue
            each = _above_zero(values, np.array([[np.log(rate), dispersion]]))
            information = -np.tensordot(special.softmax(each.value[0]), each.hessian[0], 1) * size * (1 - zeros)
            yield wald(f"dispersion[{name}]", dispersion, np.sqrt(abs(np.linalg.pinv(information)[1, 1])), log=True)

    def _by_column(self, parameters: Parameters) -> Iterator[tuple[str, float, float, float]]:
        return zip(self.columns, parameters["zeros"], parameters["rate"], parameters["dispersion"], strict=True)


def _above_zero(values: Array, working: Array) -> Derivatives:
    """Return the log probability of each value but the first, which is 0, given that the count is not 0.

    `working` has each cluster's log rate and dispersion, and the derivatives are in those. A negative binomial is a
    Poisson count with a gamma frailty, so log P(x) = x log(rate) − log x! + K(x, rate).
    """
    rate, shape = np.exp(working[:, :1]), (len(working), len(values))
    k = gamma_terms(np.broadcast_to(values, shape), np.broadcast_to(rate, shape), working[:, 1:])
    value = values * working[:, :1] - special.gammaln(values + 1) + k.value
    gradient = np.stack([values + rate * k.ds, k.dt], axis=-1)
    hessian = np.stack([rate * k.ds + rate**2 * k.dss, rate * k.dst, rate * k.dst, k.dtt], axis=-1)
    hessian = hessian.reshape(*shape, 2, 2)

    odds, at_zero = (1 / np.expm1(np.minimum(-value[:, :1], 700)))[..., None], gradient[:, :1]
    bend = hessian[:, :1] + (1 + odds[..., None]) * at_zero[..., None] * at_zero[..., None, :]
    return Derivatives(
        value[:, 1:] - np.log(-np.expm1(value[:, :1])),
        gradient[:, 1:] + odds * at_zero,
        hessian[:, 1:] + odds[..., None] * bend,
    )


def _mean_above_zero(values: Array, weights: Array, working: Array) -> Derivatives:
    return Derivatives(*(np.einsum("gv,gv...->g...", weights, part) for part in _above_zero(values, working)))


def _fit_above_zero(values: Array, shares: Array) -> Array:
    """Return each cluster's log rate and dispersion, given the share of its patients with each value."""
    weights = shares[:, 1:] + 1e-200  # a cluster may have only zeros
    weights /= weights.sum(axis=1, keepdims=True)
    # Start from the ratios of the factorial moments, which the zeros do not affect.
    first, second, third = (weights @ special.perm(values[1:], order) + 1e-6**order for order in (1, 2, 3))
    dispersion = (third * first / second**2).clip(1, 1.9)
    dispersion = (dispersion - 1) / (2 - dispersion)
    start = np.column_stack([np.log(second / first / (1 + dispersion)), dispersion]).clip(_BOX.lower, _BOX.upper)
    free = np.ones(start.shape, dtype=bool)
    return maximise(partial(_mean_above_zero, values, weights), start, _BOX, free, 1e-13).parameters
