"""A single population that may be skewed and dependent, but in which no column has a second peak.

Each numeric column has a log-concave density, in its own scale or in a logarithmic one. A Gaussian copula joins those
columns. Each level of the other columns then has a logistic regression on all the columns before it.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ...data.schema import Covariates
from ...numerics.arrays import Array, cross_products
from ...numerics.newton import Box, Derivatives, maximise

_KNOTS = (0.005, 0.02, 0.06, 0.13, 0.25, 0.4, 0.6, 0.75, 0.87, 0.94, 0.98, 0.995)
"""The quantiles at which a log density may bend."""
_FAINT_PRIOR, _TOLERANCE = 1e-3, 1e-4


class Density(NamedTuple):
    """A model that was fitted to some columns."""

    log: Array
    """The log density of each patient."""
    parameters: int

    @property
    def aic(self) -> float:
        return 2 * (float(self.log.sum()) - self.parameters)


def one_population(covariates: Covariates, margins: Iterable[Density]) -> Density:
    """Fit the population, given each numeric column's own density."""
    scores = np.array([_normal_scores(column) for column in covariates.numbers]).reshape(-1, len(covariates.counts))
    parts = [*margins, _copula(scores), *_regressions(scores, covariates.codes)]
    return Density(np.sum([part.log for part in parts], axis=0), sum(part.parameters for part in parts))


def _normal_scores(column: Array) -> Array:
    _, index, counts = np.unique(column, return_inverse=True, return_counts=True)
    scores = special.ndtri((counts.cumsum() - counts / 2) / len(column))[index]
    return (scores - scores.mean()) / scores.std()


def _copula(scores: Array) -> Density:
    """Regress each column's normal scores on those before it, and give the gain over independence."""
    log = np.zeros(scores.shape[1])
    for index, own in enumerate(scores[1:], 1):
        rest = own - np.linalg.lstsq(scores[:index].T, own)[0] @ scores[:index]
        variance = max(rest.var(), 1e-6)
        log += (own**2 - rest**2 / variance - np.log(variance)) / 2
    return Density(log, len(scores) * (len(scores) - 1) // 2)


def one_peak(column: Array) -> Density:
    """Fit a log-concave density in three scales, for no skew and for a long tail on either side. Keep the best."""
    values, index, counts = np.unique(column, return_inverse=True, return_counts=True)
    widths, offset = np.gradient(values), column.std() / 4
    from_below, from_above = values - values[0] + offset, values[-1] - values + offset
    scales = ((values, np.zeros(len(values))), *((np.log(one), -np.log(one)) for one in (from_below, from_above)))
    fits = [_log_concave(scaled, np.log(widths) + log_slope, counts) for scaled, log_slope in scales]
    return max((Density((log - np.log(widths))[index], size) for log, size in fits), key=lambda fit: fit.aic)


def _log_concave(values: Array, log_widths: Array, counts: Array) -> tuple[Array, int]:
    """Return the log probability of each distinct value, and the number of parameters that were needed.

    The log density is made of straight pieces that only bend down. The lowest and the highest value may have extra
    mass, as the zeros of a score do, or ages that were capped.
    """
    every = values.repeat(counts)
    x = (values - every.mean()) / every.std()
    knots = np.unique(np.quantile(x.repeat(counts), _KNOTS, method="nearest"))
    bends = [-np.abs(x - knot) for knot in knots if x.min() < knot < x.max()]
    ends = [np.arange(len(x)) == end for end in (0, len(x) - 1) if counts[end] > 1]
    features = np.array([x, *bends, *ends])

    def log_probability(coefficients: Array) -> Array:
        return special.log_softmax(coefficients @ features + log_widths)

    def point(coefficients: Array) -> Derivatives:
        log = log_probability(coefficients[0])
        mean, expected = features @ np.exp(log), np.exp(log) * len(every)
        parts = counts @ log, features @ (counts - expected), -cross_products(features.T, expected, about=mean)
        return Derivatives(*(np.array([part]) for part in parts))

    size = len(features)
    box = Box(np.array([-np.inf, *[0.0] * (size - 1)]), np.full(size, np.inf), np.full(size, 5.0))
    start = np.array([[0.0, *[0.2] * len(bends), *[0.0] * len(ends)]])
    (best,) = maximise(point, start, box, np.ones(start.shape, dtype=bool), _TOLERANCE).parameters
    return log_probability(best), int(np.count_nonzero(best))


def _regressions(scores: Array, columns: Array) -> Iterator[Density]:
    """Yield a model for each level but the last, among the patients who have that level or a later one."""
    known = np.vstack([np.ones(scores.shape[1]), scores])
    for codes in columns:
        levels = np.unique(codes)[:-1]
        for level in levels:
            asked, size, log = codes >= level, len(known), np.zeros(len(codes))
            x, sign = known[:, asked].T, np.where(codes[asked] == level, 1.0, -1.0)
            box, start = Box(*np.outer([-np.inf, np.inf, 5], np.ones(size))), np.zeros((1, size))
            best = maximise(partial(_logistic, x, sign), start, box, np.ones(start.shape, dtype=bool), _TOLERANCE)
            log[asked] = special.log_expit(sign * (x @ best.parameters[0]))
            yield Density(log, size)
        known = np.vstack([known, codes == levels[:, None]])


def _logistic(x: Array, sign: Array, coefficients: Array) -> Derivatives:
    (beta,) = coefficients
    log_right = special.log_expit(sign * (x @ beta))
    wrong = -np.expm1(log_right)
    value, gradient = log_right.sum() - _FAINT_PRIOR * beta @ beta / 2, (sign * wrong) @ x - _FAINT_PRIOR * beta
    hessian = -cross_products(x, wrong * (1 - wrong)) - _FAINT_PRIOR * np.eye(len(beta))
    return Derivatives(np.array([value]), gradient[None], hessian[None])
