"""What a fit says about hospitals: frailties, flags and standardised mortality."""

from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import special

from ..inputs.fit_data import FitData
from ..mixture import Mixture
from ..numerics.arrays import Array
from ..numerics.workers import Runner
from ..settings import ModelSettings
from ..uncertainty.blind_partition import by_covariates, outcome_defined
from ..uncertainty.inference import Inference
from .posterior import Posterior, above_one, integrate, quantiles

_LIMITS = np.array([0.025, 0.5, 0.975])
_DRAWS = 1000
_PARTITIONS = 10
_PERVASIVE = 0.25
_LEAST_TESTED = 5
"""A caseload with fewer patients is never flagged: the verdict would be about them, and would tell their fate."""


class Verdicts(NamedTuple):
    frailties: pl.DataFrame
    hospitals: pl.DataFrame
    outcome_defined: Array
    pervasive: bool
    """The outcome-defined clusters hold so many of the deaths that the others' are distorted too."""


def verdicts(inference: Inference, settings: ModelSettings, horizon: float, runner: Runner) -> Verdicts:
    """Hospitals cannot be compared among patients who were grouped by whether they died, so no flag is raised there."""
    data, mixture = inference.data, inference.mixture
    defined = outcome_defined(data, inference.solution)
    pervasive = bool(mixture.deaths[defined].sum() > _PERVASIVE * mixture.deaths.sum())
    posteriors, names = _posteriors(inference, runner), mixture.schema.groups
    # Numbers in numeric order, then text.
    order = sorted(range(len(names)), key=lambda j: (int(names[j]) if names[j].isdecimal() else np.inf, names[j]))
    caseloads_in_order = (np.arange(len(mixture.weights))[:, None] * len(names) + order).ravel()
    frailties = _frailties(mixture, posteriors, settings.false_discovery_rate, ~(defined | pervasive))[
        caseloads_in_order
    ]
    if pervasive:
        inference = Inference(data, by_covariates(data, inference.solution)[0])
        posteriors = _posteriors(inference, runner)
    return Verdicts(frailties, _hospitals(inference, posteriors, horizon, settings.seed)[order], defined, pervasive)


def _hospitals(inference: Inference, posteriors: list[Posterior], horizon: float, seed: int) -> pl.DataFrame:
    mixture = inference.mixture
    standardised = np.full((3, len(mixture.schema.groups)), np.nan)
    if posteriors:
        standardised = _standardised_mortality(
            inference.data, inference.solution.labels, mixture, posteriors, horizon, seed
        )
    # Indirect standardisation: in each cluster, the hospitals' expected deaths add up to the observed ones.
    expected = mixture.exposure * (mixture.deaths.sum(axis=1) / mixture.exposure.sum(axis=1))[:, None]
    columns = {"patients": mixture.patients, "events": mixture.deaths, "expected": expected}
    columns = {name: values.sum(axis=0) for name, values in columns.items()}
    columns |= dict(zip(("standardised_mortality", "lower", "upper"), standardised, strict=True))
    return pl.DataFrame({"group": mixture.schema.groups, **columns}, nan_to_null=True)


def _posteriors(inference: Inference, runner: Runner) -> list[Posterior]:
    """Each cluster's, averaged over drawn partitions: which patients a small caseload holds is itself uncertain."""
    mixture = inference.mixture
    if not mixture.law.n_parameters:
        return []
    # The last draws, which are the farthest from the fitted partition.
    partitions = inference.redraws[::-2][:_PARTITIONS] or [mixture]
    deaths, exposure = np.array([one.deaths for one in partitions]), np.array([one.exposure for one in partitions])
    tasks = [partial(integrate, mixture.law, deaths[:, g], exposure[:, g]) for g in range(len(mixture.weights))]
    return runner.run("Hospital intervals", tasks)


def _frailties(mixture: Mixture, posteriors: list[Posterior], rate: float, comparable: Array) -> pl.DataFrame:
    law, deaths, exposure = mixture.law, mixture.deaths, mixture.exposure
    clusters, hospitals = deaths.shape
    with np.errstate(all="ignore"):
        terms = law.terms(deaths, exposure, mixture.theta)
    defined = law.has_mean | (exposure > 0)
    plug_in, limits = np.ones((2, clusters, hospitals, 3))
    above, q_values = np.full((2, clusters, hospitals), np.nan)
    for g, posterior in enumerate(posteriors):
        limits[g], above[g] = quantiles(posterior.frailty, _LIMITS), above_one(posterior.frailty)
        if (theta := mixture.theta[g, 0]) > 0:
            plug_in[g] = quantiles(law.posterior(deaths[g], exposure[g], theta), _LIMITS)
    if posteriors:
        from scipy.stats import false_discovery_control  # slow to import

        tested = (mixture.patients >= _LEAST_TESTED) & comparable[:, None]
        q_values[tested] = false_discovery_control(_p_values(mixture)[tested])

    # The test controls false discoveries; the interval, which knows that the average itself is uncertain, must agree.
    found = q_values <= rate
    higher = found & (limits[..., 0] > 1) & (deaths > exposure)
    lower = found & (limits[..., 2] < 1) & (deaths < exposure)
    columns = {
        "patients": mixture.patients,
        "events": deaths,
        "mean": np.where(defined, -terms.ds, np.nan),
        "variance": np.where(defined, np.maximum(terms.dss, 0), np.nan),
        "lower": limits[..., 0],
        "upper": limits[..., 2],
        "flag": np.select([higher, lower], ["higher", "lower"], "none"),
        "median": limits[..., 1],
        "p_above_1": above,
        "q_value": q_values,
        "expected": exposure,
        "plugin_lower": plug_in[..., 0],
        "plugin_upper": plug_in[..., 2],
    }
    keys = {"cluster": np.arange(1, clusters + 1).repeat(hospitals), "group": mixture.schema.groups * clusters}
    return pl.DataFrame(keys | {name: values.ravel() for name, values in columns.items()}, nan_to_null=True)


def _p_values(mixture: Mixture) -> Array:
    """Exact two-sided Poisson tests of each caseload against both a frailty of 1 and the median hospital's.

    One extreme hospital pulls the average towards itself, and every ordinary one would then differ from it.
    """
    deaths, exposure = mixture.deaths, mixture.exposure
    frailties = np.where(mixture.patients > 0, mixture.hospital_frailties(), np.nan)
    median = np.nanmedian(frailties, axis=1, keepdims=True)
    at_least = np.where(deaths > 0, special.pdtrc(np.maximum(deaths - 1, 0), exposure * np.maximum(median, 1)), 1.0)
    return np.minimum(1, 2 * np.minimum(special.pdtr(deaths, exposure * np.minimum(median, 1)), at_least))


def _standardised_mortality(
    data: FitData, labels: Array, mixture: Mixture, posteriors: list[Posterior], horizon: float, seed: int
) -> Array:
    """The share of the whole cohort that would die by the horizon in each hospital: mean and limits, (3, hospitals)."""
    rng = np.random.default_rng(seed)
    log_factor = np.linspace(-15, 15, 601)
    cumulative = mixture.cumulative(np.array([horizon])) * mixture.risk(data.design)
    mortality = np.zeros((data.n_groups, _DRAWS))
    for g, posterior in enumerate(posteriors):
        values, counts = np.unique(cumulative[g, labels == g].round(9), return_counts=True)
        curve = [-np.expm1(-np.exp(factor) * values) @ counts / len(data) for factor in log_factor]
        # Evenly spaced quantiles, shuffled apart for each cluster, stand for independent draws.
        factors = quantiles(posterior.with_level, rng.permutation(np.arange(_DRAWS) + 0.5) / _DRAWS)
        mortality += np.interp(np.log(factors), log_factor, curve)
    return np.array([mortality.mean(axis=1), *np.quantile(mortality, _LIMITS[::2], axis=1)])
