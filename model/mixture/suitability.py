"""How well a fitted model suits a table: residuals, scores of its predictions, and proportional hazards."""

from typing import Any

import numpy as np
import polars as pl
from scipy import special

from ..api.results import Results
from ..data.columns import column_names, level_codes, select
from ..errors import ModelError
from ..evaluation.accuracy import Fates, concordance
from ..numerics.arrays import Array
from ..numerics.cox import RiskSets, fit_cox, stacked
from . import prediction

_TESTS: dict[str, type] = {"cluster": int, "term": str, "statistic": float, "df": int, "p_value": float}


def harrells_c(results: Results, table: Any) -> float:
    spans, event = prediction.outcomes(results, table)
    alive = prediction.survival(results, table, results.horizon, "marginal", None)[:, 0]
    return concordance(-alive, spans.time, event, spans.entry)


def _fates_and_risks(results: Results, table: Any, time: float) -> tuple[Fates, Array]:
    """Of the patients who entered before that time, each from their entry."""
    spans, event = prediction.outcomes(results, table)
    deaths = results.mixture.deaths_over(spans.until(time), prediction.design(results, table))
    risk = (prediction.cluster_weights(results, table, None) * deaths).sum(axis=0)
    entered = np.flatnonzero(np.ones(len(risk)) if spans.entry is None else spans.entry < time)
    spans = spans.take(entered)
    if not (spans.time >= time).any() and not event[entered].all():
        raise ModelError(
            f"Nobody is followed up to {time:g}, so predictions for it cannot be judged. Give an earlier time."
        )
    return Fates.by(time, spans.time, event[entered], spans.entry), risk[entered]


def brier_score(results: Results, table: Any, time: float) -> float:
    fates, risk = _fates_and_risks(results, table, time)
    return float(fates.squared_errors(risk).mean())


def calibration(results: Results, table: Any, time: float) -> pl.DataFrame:
    fates, risk = _fates_and_risks(results, table, time)
    if len(risk) < 10:
        raise ModelError("Calibration by tenth of risk needs at least 10 patients.")
    return fates.calibration(risk, np.random.default_rng(0).permutation(len(risk)))


def _groups(results: Results, table: Any) -> Array | None:
    """−1 for a hospital that the fit did not see."""
    schema = results.mixture.schema
    if schema.group is None or schema.group not in column_names(table):
        return None
    return level_codes(select(table, [schema.group])[schema.group], schema.groups, unseen=-1)


def martingale_residuals(results: Results, table: Any) -> Array:
    mixture, (spans, event) = results.mixture, prediction.outcomes(results, table)
    cluster, expected = (
        prediction.probabilities(results, table, True).argmax(axis=1),
        mixture.hazards_over(spans, prediction.design(results, table)),
    )
    if (group := _groups(results, table)) is not None:
        expected *= np.where(group >= 0, mixture.hospital_frailties()[:, group], 1)
    return event - expected[cluster, np.arange(len(event))]


def proportional_hazards(results: Results, table: Any) -> pl.DataFrame:
    """Grambsch and Therneau's score tests, in a Cox model of each cluster's patients with the same terms and strata."""
    mixture, (spans, event) = results.mixture, prediction.outcomes(results, table)
    cluster, design = prediction.probabilities(results, table, True).argmax(axis=1), prediction.design(results, table)
    group, rows = _groups(results, table), []
    group = np.zeros(len(event), dtype=np.int64) if group is None or mixture.frailty_name == "none" else group + 1
    for g, variances in enumerate(mixture.baseline.layout.regression(mixture.covariance.diagonal(axis1=1, axis2=2))):
        own = cluster == g
        if not event[own].any() or not (tested := (variances > 0) & (np.ptp(design[own], axis=0) > 0)).any():
            continue
        x, (time, entry) = design[own][:, tested], stacked(spans.take(own))
        sample = time, event[own], np.unique(group[own], return_inverse=True)[1], (x - x.mean(axis=0)) / x.std(axis=0)
        score, information = _time_interactions(sample, entry, spans.time[own])
        statistics = [*(score**2 / information.diagonal()), score @ np.linalg.pinv(information) @ score]
        names, degrees = [*np.array(mixture.schema.terms)[tested].tolist(), None], [*[1] * len(score), len(score)]
        tests = zip(names, statistics, degrees, special.chdtrc(degrees, statistics), strict=True)
        rows += [(g + 1, *test) for test in tests]
    return pl.DataFrame(rows, _TESTS, orient="row").with_columns(pl.col("term").fill_null("all terms"))


def _time_interactions(sample: tuple[Array, ...], entry: Array | None, real_time: Array) -> tuple[Array, Array]:
    """The score and information of each term times the rank of the time of death, given the terms and the frailties."""
    time, event, group, x = sample
    fit, sets = (
        fit_cox(time, event, group, x, np.full(x.shape[1], 1e-8), entry=entry),
        RiskSets(time, event, group, x, entry),
    )
    of_jump, died = real_time[event][np.unique(time[event], return_index=True)[1]], np.sort(real_time[event])
    rank = (np.searchsorted(died, of_jump) + np.searchsorted(died, of_jump, side="right")) / (2 * len(died)) - 0.5
    weights = np.exp(x @ fit.beta) * fit.frailties[group]
    at_risk = sets.at_risk(weights)
    means, jumps = sets.at_risk(weights, x) / at_risk[:, None], sets.deaths_by_time / at_risk

    def information(power: int) -> Array:
        return (x.T * (weights * sets.lived(jumps * rank**power))) @ x - (
            means.T * (sets.deaths_by_time * rank**power)
        ) @ means

    score = rank[sets.passed[event] - 1] @ x[event] - (sets.deaths_by_time * rank) @ means
    return score, information(2) - information(1) @ np.linalg.pinv(information(0)) @ information(1)
