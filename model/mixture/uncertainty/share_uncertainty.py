"""How much less certain EM's estimates are, because each patient's shares are estimated too.

A change in the parameters moves the shares, and those move the parameters again. Following that loop to its end gives
Louis's observed information, with each hospital's frailties as a further link between its patients. The work is done
in coordinates in which each cluster's estimates would have a covariance near I if its members were known.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array
from ..estimation.engine import Solution
from ..estimation.fit_data import FitData
from .mean_limits import mean_limits

_LEAST_PATIENTS = 0.01
"""If the shares of the patients who differ in a statistic add up to less than this, it is taken as known."""
_STEP_IN_ERRORS, _STEP_IN_DEATHS = 0.01, 1e-4


class Covariances(NamedTuple):
    survival: Array
    """Each cluster's covariance of its working survival parameters."""
    profile: Array
    """Each cluster's variance of each estimate of its blocks."""
    weights: Array
    """The variance of each cluster's weight."""
    mean_limits: Array
    """The 95% limits of each continuous column's mean, with shape (clusters, columns, 2)."""


class _Hospital(NamedTuple):
    """One hospital's patients. In each array but `rows`, the first axis is the cluster."""

    rows: Array
    survival_scores: Array
    """The derivatives of each patient's score in the survival parameters."""
    counts: Array
    """What each patient adds to the deaths and to the exposure of a caseload."""
    curvature: Array
    """The second derivatives of K in the deaths and the exposure."""


def covariances(data: FitData, solution: Solution, given: Array, estimates: Callable[[Array], Array]) -> Covariances:
    """Compute the covariances of the estimates, allowing for the uncertain shares.

    `given` is the covariance that the survival parameters would have if the shares were known.
    `estimates` turns the clusters' sums of the statistics into the estimates of their blocks.
    """
    from scipy.linalg import block_diag

    clusters, size = solution.sums.shape
    directions, whitening = _directions(data, solution.members)
    survival_root = _root(given)
    lost, pull = _lost_information(data, solution, whitening, survival_root)

    def slopes(function: Callable[[Array], Array]) -> Array:
        """Differentiate a function of the sums along each direction. The result is (clusters, outputs, directions)."""
        start, steps = function(solution.sums), _STEP_IN_ERRORS * directions.transpose(2, 0, 1)
        moved = [function(solution.sums + step) if step.any() else start for step in steps]
        return np.nan_to_num(np.stack(moved, axis=2) - start[..., None]) / _STEP_IN_ERRORS

    # The scores of the patients depend on the sums through the coefficients, and on the survival parameters directly.
    of_scores = directions.transpose(0, 2, 1) @ slopes(data.coefficients)
    of_scores += np.eye(size) * ~directions.any(axis=1, keepdims=True)  # a direction that was left out changes nothing
    complete = block_diag(*(part for own in of_scores for part in ((own + own.T) / 2, np.eye(given.shape[1]))))
    values, vectors = np.linalg.eigh(complete - complete @ lost @ complete)
    # A value near 0, of either sign, means that the data cannot fix some parameters. Their errors are then huge.
    root = vectors / np.sqrt(np.abs(values).clip(1e-12))
    of_sums, of_survival = np.split(root.reshape(clusters, -1, len(lost)), [size], axis=1)

    survival = survival_root @ of_survival
    sums, profile = directions @ of_sums, slopes(estimates) @ of_sums
    weights = (sums[:, 0] - solution.sums[:, :1] / len(data) * sums[:, 0].sum(axis=0)) / len(data)
    limits = np.zeros((clusters, len(data.schema.continuous), 2))
    to_real_maximum = root.T @ complete @ pull
    for g, column in np.ndindex(limits.shape[:2]):  # the means come first among the estimates
        own, error = profile[g, column], np.linalg.norm(profile[g, column])
        limits[g, column] = mean_limits(data, solution, sums @ own / error, g, column)
        limits[g, column] += np.clip(own @ to_real_maximum, -error, error)
    variances = (profile**2).sum(axis=2), (weights**2).sum(axis=1)
    return Covariances(survival @ survival.transpose(0, 2, 1), *variances, limits)


def _directions(data: FitData, shares: Array) -> tuple[Array, Array]:
    """Return each cluster's independent changes of its sums, as columns that are one standard error long.

    Also return the matrices that turn a patient's statistics into those coordinates. Each such change is a reweighting
    of real patients, so it never leads to impossible sums.
    """
    statistics = data.statistics
    scale = np.sqrt((statistics**2).sum(axis=1) / np.maximum(np.count_nonzero(statistics, axis=1), 1)).clip(1e-300)
    products = np.array([(statistics * own) @ statistics.T for own in shares])
    values, vectors = np.linalg.eigh(products / scale / scale[:, None])
    varies, lengths = values > _LEAST_PATIENTS, np.sqrt(values.clip(_LEAST_PATIENTS))
    inverse_scale = (scale > 1e-300) / scale
    directions = scale[:, None] * vectors * (varies * lengths)[:, None, :]
    return directions, (inverse_scale[:, None] * vectors * (varies / lengths)[:, None, :]).transpose(0, 2, 1)


def _root(covariance: Array) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(0))[:, None, :]


def _lost_information(data: FitData, solution: Solution, whitening: Array, survival_root: Array) -> tuple[Array, Array]:
    """Return the variance of the complete data's score over the unknown memberships, summed over the hospitals.

    Also return how the real likelihood pulls on the parameters through the shares. It exceeds the bound by about
    ½ Σ r(1 − r) cᵀK″c, where c is what a patient adds to a caseload, so the bound favours shares that are too sure.
    """
    from scipy.linalg import block_diag

    clusters, size = len(whitening), whitening.shape[1] + survival_root.shape[1]
    is_parameter, is_pull, is_count = (
        np.tile(np.repeat(range(3), [size, 1, 2]) == part, clusters) for part in range(3)
    )
    total = np.zeros((len(is_count), len(is_count)))
    for rows, survival_scores, counts, curvature in _hospitals(data, solution):
        shares = solution.members[:, None, rows]
        pull = (0.5 - shares) * (counts * (curvature @ counts)).sum(axis=1, keepdims=True)
        parts = whitening @ data.statistics[:, rows], survival_root.transpose(0, 2, 1) @ survival_scores, pull, counts
        scores = np.concatenate(parts, axis=1)
        flat = (scores * shares).reshape(len(total), -1)
        variance = block_diag(*(scores * shares @ scores.transpose(0, 2, 1))) - flat @ flat.T
        # The shares also move the caseloads' deaths and exposure, and so the frailties, and so the shares again.
        mixed, feedback = variance[is_count], block_diag(*curvature)
        loop = np.eye(len(mixed)) - feedback @ mixed[:, is_count]
        total += variance + mixed.T @ np.linalg.solve(loop, feedback @ mixed)
    return total[is_parameter][:, is_parameter], total[is_parameter][:, is_pull].sum(axis=1)


def _hospitals(data: FitData, solution: Solution) -> Iterator[_Hospital]:
    likelihood, bundles = solution.likelihood(data), data.bundles
    law, layout = likelihood.law, likelihood.baseline.layout
    theta, deaths, of_baseline = layout.theta(solution.survival), likelihood.deaths, slice(1, 1 + layout.n_baseline)
    with np.errstate(all="ignore"):
        at = likelihood(solution.survival)
        terms, more = at.terms, law.terms(deaths + _STEP_IN_DEATHS, at.exposure, theta)
        log_means = [law.log_mean(deaths + step, at.exposure, theta) for step in (0, _STEP_IN_DEATHS)]
    k_dd, k_ds, k_dt = np.array([log_means[1] - log_means[0], more.ds - terms.ds, more.dt - terms.dt]) / _STEP_IN_DEATHS
    curvatures = np.array([[k_dd, k_ds], [k_ds, terms.dss]]).transpose(3, 2, 0, 1)
    in_theta = np.array([k_dt, terms.dst]).transpose(2, 1, 0)[:, :, None, :]

    order = np.argsort(data.group, kind="stable")
    for j, rows in enumerate(np.split(order, np.bincount(data.group).cumsum()[:-1])):
        bundle = bundles.of_patient[rows]
        event, time, x = bundles.event[bundle], bundles.time[bundle], likelihood.patterns[:, bundles.pattern[bundle]]
        risk = np.exp(layout.regression(solution.survival) @ x)[:, None]
        curve, log_hazard = (one[: of_baseline.stop, :, time].transpose(1, 0, 2) for one in at.curves)
        cumulative = curve[:, :1] * risk
        of_cumulative = np.concatenate([curve[:, of_baseline] * risk, cumulative * x], axis=1)
        of_log_hazard = np.concatenate([log_hazard[:, of_baseline], np.broadcast_to(x, (len(risk), *x.shape))], axis=1)
        counts = np.concatenate([np.broadcast_to(event, cumulative.shape), cumulative], axis=1)
        of_exposure = of_cumulative @ solution.members[:, rows, None]
        scores = event * of_log_hazard + terms.ds[:, j, None, None] * of_cumulative
        scores += of_exposure * (curvatures[j][:, 1:] @ counts)
        yield _Hospital(rows, np.concatenate([scores, in_theta[j] @ counts], axis=1), counts, curvatures[j])
