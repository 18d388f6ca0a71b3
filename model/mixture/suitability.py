"""How well a fitted model suits a table: residuals, scores of its predictions, and proportional hazards."""

import numpy as np
import polars as pl
from scipy import special

from ..errors import ModelError
from ..evaluation.accuracy import KnownOutcomes, concordance
from ..numerics.arrays import Array
from ..numerics.cox import RiskSets, fit_cox, stacked
from . import prediction
from .fitted import Predictor

_TESTS: dict[str, type] = {"cluster": int, "term": str, "statistic": float, "df": int, "p_value": float}


def harrells_c(model: Predictor, table: pl.DataFrame) -> float:
    outcome, _ = prediction.outcomes(model, table)
    risk = prediction.risks(model, table, model.horizon, "marginal", None)[:, 0]
    # As in Wolbers's concordance, a patient who had the competing event stays free of the event for ever.
    return concordance(risk, np.where(outcome.competing, np.inf, outcome.time), outcome.event, outcome.entry)


def _known_and_risks(model: Predictor, table: pl.DataFrame, time: float) -> tuple[KnownOutcomes, Array]:
    """Return the outcomes and the risks of the patients who entered before that time, each from their entry."""
    outcome, spans = prediction.outcomes(model, table)
    by_cluster = model.mixture.risks_over(spans.until(time), prediction.design(model, table))
    risk = (prediction.cluster_weights(model, table, None) * by_cluster).sum(axis=0)
    entered = outcome.entered_before(time)
    outcome = outcome.take(entered)
    if not (outcome.time >= time).any() and outcome.censored.any():
        raise ModelError(f"Nobody is followed up to {time:g}, so that time cannot be scored. Give an earlier time.")
    return KnownOutcomes.by(time, outcome), risk[entered]


def brier_score(model: Predictor, table: pl.DataFrame, time: float) -> float:
    known, risk = _known_and_risks(model, table, time)
    return float(known.squared_errors(risk).mean())


def calibration(model: Predictor, table: pl.DataFrame, time: float) -> pl.DataFrame:
    known, risk = _known_and_risks(model, table, time)
    if len(risk) < 10:
        raise ModelError("Calibration by tenth of risk needs at least 10 patients.")
    return known.calibration(risk, np.random.default_rng(0).permutation(len(risk)))


def martingale_residuals(model: Predictor, table: pl.DataFrame) -> Array:
    outcome, spans = prediction.outcomes(model, table)
    mixture, event = model.mixture, outcome.event
    cluster = prediction.probabilities(model, table, use_outcome=True).argmax(axis=1)
    expected = mixture.hazards_over(spans, prediction.design(model, table))
    group = prediction.hospital_codes(model, table)
    expected *= np.where(group >= 0, mixture.hospital_frailties()[:, group], 1)
    return event - expected[cluster, np.arange(len(event))]


def proportional_hazards(model: Predictor, table: pl.DataFrame) -> pl.DataFrame:
    """Run Grambsch and Therneau's score tests in a Cox model of each cluster, with the same terms and strata."""
    outcome, spans = prediction.outcomes(model, table)
    mixture, event = model.mixture, outcome.event
    cluster = prediction.probabilities(model, table, use_outcome=True).argmax(axis=1)
    design = prediction.design(model, table)
    group, rows = prediction.hospital_codes(model, table), []
    group = np.zeros(len(event), dtype=np.int64) if mixture.frailty_name == "none" else group + 1
    for g, variances in enumerate(mixture.beta_variances):
        own = cluster == g
        if not event[own].any() or not (tested := (variances > 0) & (np.ptp(design[own], axis=0) > 0)).any():
            continue
        x = design[own][:, tested]
        time, entry = stacked(*spans.take(own))
        sample = time, event[own], np.unique(group[own], return_inverse=True)[1], (x - x.mean(axis=0)) / x.std(axis=0)
        score, information = _time_interactions(sample, entry, spans.time[own])
        statistics = [*(score**2 / information.diagonal()), score @ np.linalg.pinv(information) @ score]
        names = [*np.array(mixture.schema.terms)[tested].tolist(), "all terms"]
        degrees = [1] * len(score) + [len(score)]
        tests = zip(names, statistics, degrees, special.chdtrc(degrees, statistics), strict=True)
        rows += [(g + 1, *test) for test in tests]
    return pl.DataFrame(rows, _TESTS, orient="row")


def _time_interactions(sample: tuple[Array, ...], entry: Array | None, real_time: Array) -> tuple[Array, Array]:
    """Return the score and information for each term times the rank of time, given the terms and the frailties."""
    time, event, group, x = sample
    sets = RiskSets(time, event, group, x, entry)
    fit = fit_cox(sets, np.full(x.shape[1], 1e-8))
    of_jump, died = real_time[event][np.unique(time[event], return_index=True)[1]], np.sort(real_time[event])
    rank = (np.searchsorted(died, of_jump) + np.searchsorted(died, of_jump, side="right")) / (2 * len(died)) - 0.5
    weights = np.exp(x @ fit.beta) * fit.frailties[group]
    at_risk = sets.at_risk(weights)
    means, jumps = sets.at_risk(weights, x) / at_risk[:, None], sets.deaths_by_time / at_risk

    def information(power: int) -> Array:
        squares = (x.T * (weights * sets.lived(jumps * rank**power))) @ x
        return squares - (means.T * (sets.deaths_by_time * rank**power)) @ means

    score = rank[sets.passed[event] - 1] @ x[event] - (sets.deaths_by_time * rank) @ means
    return score, information(2) - information(1) @ np.linalg.pinv(information(0)) @ information(1)
