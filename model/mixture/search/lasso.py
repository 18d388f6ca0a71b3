"""Sparse clusters: a lasso proposes each cluster's terms, and BIC chooses among its proposals.

The chosen terms are then fitted without a penalty, as in the relaxed lasso, so their estimates are not shrunk.
"""

from collections.abc import Iterator

import numpy as np

from ...numerics.arrays import Array
from ..estimation.engine import Candidate
from ..estimation.fit_data import FitData
from ..estimation.likelihood import Evaluation, Likelihood
from ..estimation.members import Members
from ..estimation.survival_fit import SurvivalFit
from ..families.laws import LAWS
from ..settings import ModelSettings
from .explore import CandidateRecord, explore_again

_RATIO, _LEAST_PENALTY = 0.85, 1.0
"""Penalties fall by this ratio, down to the least. They are on the scale of a term's z-statistic."""
_PATIENCE = 6
"""The path ends once it has this many more terms than its best model."""
_ROUNDS, _TOLERANCE = 3, 1e-4


def sparse_record(data: FitData, settings: ModelSettings, record: CandidateRecord) -> CandidateRecord:
    """Choose each cluster's terms, and then assign the patients again. Repeat this until the terms stay the same."""
    for _ in range(_ROUNDS):
        if (best := record.best) is None:
            break
        kept, survival = chosen_terms(data, best.candidate, best.members)
        if best.kept is not None and (kept == best.kept).all():
            break
        record = explore_again(data, settings, record, "the lasso's terms", survival, kept)
    return record


def chosen_terms(data: FitData, candidate: Candidate, members: Members) -> tuple[Array, Array]:
    """Return each cluster's terms and parameters. A term must add half of log(events) to the log likelihood."""
    baseline, law = data.baseline(candidate.baseline), LAWS[candidate.frailty]
    model = data, members, candidate.clusters, baseline, law
    every = SurvivalFit(Likelihood(*model))
    kept = np.zeros((candidate.clusters, data.design.shape[1]), dtype=bool)
    cost = np.log(np.maximum(every.likelihood.deaths.sum(axis=1), 8)) / 2
    empty = SurvivalFit(Likelihood(*model, kept)).fit(None, _TOLERANCE)
    best, survival, tried = empty.point.value.copy(), empty.parameters.copy(), kept.copy()
    if not empty.converged.all() or not kept.size:
        return kept, survival
    for parameters in _path(every, empty.parameters):
        proposed = every.layout.regression(parameters) != 0
        if (proposed == tried).all():
            continue
        tried = proposed
        refit = SurvivalFit(Likelihood(*model, proposed)).fit(parameters, _TOLERANCE)
        score = np.where(refit.converged, refit.point.value - cost * proposed.sum(axis=1), -np.inf)
        better = score > best
        best[better], kept[better], survival[better] = score[better], proposed[better], refit.parameters[better]
        if (proposed.sum(axis=1) >= kept.sum(axis=1) + _PATIENCE).all():
            break
    return kept, survival


def _path(fit: SurvivalFit, parameters: Array) -> Iterator[Array]:
    """Yield the lasso's solutions as the penalty falls. Only β is penalised, and it takes proximal Newton steps."""
    terms, varying = fit.layout.regression(np.arange(parameters.shape[1])), fit.layout.regression(fit.free)
    at = fit.likelihood(parameters)
    weights = np.sqrt(_information(fit, parameters, at).diagonal(axis1=1, axis2=2))
    penalty = (np.abs(at.gradient[:, terms]) / weights * varying).max(axis=1)
    while (penalty := penalty * _RATIO).max() > _LEAST_PENALTY:
        thresholds = np.where(varying, np.maximum(penalty, _LEAST_PENALTY)[:, None] * weights, np.inf)
        for _ in range(6):
            beta = parameters[:, terms]
            parts = zip(beta, at.gradient[:, terms], _information(fit, parameters, at), thresholds, strict=True)
            step = np.array([_descend(*part) for part in parts]) - beta
            moved = parameters.copy()
            moved[:, terms] += step / np.maximum(np.abs(step).max(axis=1, keepdims=True), 1)
            parameters, at, converged = fit.climb(moved, _TOLERANCE, hold=terms.tolist())
            if not converged.all():
                return
            if (np.abs(step) * weights).max() < 0.05:
                break
        yield parameters


def _information(fit: SurvivalFit, parameters: Array, at: Evaluation) -> Array:
    """Return each cluster's information about β, adjusted for the other parameters and made positive definite."""
    terms, others = fit.layout.regression(np.arange(parameters.shape[1])), fit.free.copy()
    others &= (parameters > fit.box.lower) & (parameters < fit.box.upper)
    others[:, terms] = False
    found = []
    for full, other in zip(-at.hessian, others, strict=True):
        mixed = full[terms][:, other]
        adjusted = full[terms][:, terms] - mixed @ np.linalg.pinv(full[other][:, other]) @ mixed.T
        values, vectors = np.linalg.eigh(adjusted)
        found.append((vectors * np.maximum(np.abs(values), 1e-6)) @ vectors.T)
    return np.array(found)


def _descend(beta: Array, gradient: Array, information: Array, thresholds: Array) -> Array:
    """Maximise the quadratic approximation minus Σ thresholds · |β|, by coordinate descent."""
    beta, gradient = beta.copy(), gradient.copy()
    for _ in range(100):
        largest = 0.0
        for j in np.flatnonzero((beta != 0) | (np.abs(gradient) > thresholds)):
            pull = gradient[j] + information[j, j] * beta[j]
            change = np.sign(pull) * max(abs(pull) - thresholds[j], 0) / information[j, j] - beta[j]
            beta[j] += change
            gradient -= information[j] * change
            largest = max(largest, change**2 * information[j, j])
        if largest < 1e-6:
            break
    return beta
