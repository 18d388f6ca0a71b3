"""The mixture's own hospital frailties, as the paper has them. They are not adjusted for case mix."""

from functools import partial

import numpy as np
import polars as pl

from ...numerics.arrays import Array, is_whole
from ...numerics.workers import Runner
from ..families.laws.base import CENTRES
from ..fitted import Mixture
from .inference import Fitted
from .posterior import above_one, integrate, quantiles

_LIMITS = np.array([0.025, 0.5, 0.975])
_PARTITIONS = 10


def _posteriors(inference: Fitted, runner: Runner) -> list[Array]:
    """Return each cluster's posteriors. They average over drawn partitions, since the members are uncertain too."""
    mixture = inference.mixture
    if not mixture.law.n_parameters:
        return []
    # Use the last draws, which are the farthest from the fitted partition.
    partitions = inference.redraws[::-2][:_PARTITIONS] or [mixture]
    deaths, exposure = np.array([one.deaths for one in partitions]), np.array([one.exposure for one in partitions])
    tasks = [partial(integrate, mixture.law, deaths[:, g], exposure[:, g]) for g in range(len(mixture.weights))]
    return runner.in_threads().run("Hospital intervals", tasks)


def _counted(inference: Fitted, labels: Array) -> tuple[Array, Array]:
    """Return the deaths and the exposure of each caseload's whole patients.

    Under EM, these are the patients who most probably belong to the cluster. A death makes a risky cluster more
    probable, so their exposure is scaled to have the same ratio to their deaths as in the fit.
    """
    mixture, data = inference.mixture, inference.data
    if is_whole(mixture.deaths):
        return mixture.deaths, mixture.exposure
    caseload, shape = labels.astype(np.int64) * data.n_groups + data.group, mixture.deaths.shape
    hazards = mixture.hazards_over(data.spans, data.design)[labels, np.arange(len(data))]
    deaths = np.bincount(caseload[data.event], minlength=mixture.deaths.size).reshape(shape)
    exposure = np.bincount(caseload, hazards, mixture.deaths.size).reshape(shape)
    fitted_ratio = mixture.deaths.sum(axis=1) / mixture.exposure.sum(axis=1)
    return deaths, exposure * (deaths.sum(axis=1) / exposure.sum(axis=1) / fitted_ratio)[:, None]


def frailty_table(inference: Fitted, labels: Array, runner: Runner) -> pl.DataFrame:
    """Return a row for each cluster and hospital, in the order of their codes."""
    mixture = inference.mixture
    law, deaths, exposure = mixture.law, mixture.deaths, mixture.exposure
    defined = law.has_mean | (exposure > 0)
    plug_in, limits = np.ones((2, *deaths.shape, 3))
    above = np.full(deaths.shape, np.nan)
    for g, posterior in enumerate(_posteriors(inference, runner)):
        limits[g], above[g] = quantiles(posterior, _LIMITS), above_one(posterior)
        if (theta := mixture.theta[g, 0]) > 0:
            plug_in[g] = quantiles(law.posterior(deaths[g], exposure[g], theta), _LIMITS)
    events, expected = _counted(inference, labels)
    columns = {
        "patients": mixture.patients,
        "events": events,
        "mean": np.where(defined, -mixture.frailty_terms.ds, np.nan),
        "variance": np.where(defined, np.maximum(mixture.frailty_terms.dss, 0), np.nan),
        "lower": limits[..., 0],
        "upper": limits[..., 2],
        "median": limits[..., 1],
        "p_above_1": above,
        "expected": expected,
        "plugin_lower": plug_in[..., 0],
        "plugin_upper": plug_in[..., 2],
    }
    return pl.DataFrame({name: values.ravel() for name, values in columns.items()}, nan_to_null=True)


def frailties_from_counts(mixture: Mixture, cluster: int, deaths: Array, exposure: Array) -> pl.DataFrame:
    """Estimate one cluster's frailties from the given counts, taking the cluster's members as known."""
    law = mixture.law
    theta = mixture.theta[cluster - 1, 0] if law.n_parameters else 0
    limits, plug_in = np.ones((2, len(deaths), 3))
    mean, variance, above = np.ones(len(deaths)), np.zeros(len(deaths)), np.full(len(deaths), np.nan)
    if law.n_parameters:
        posterior = integrate(law, deaths[None], exposure[None])
        limits, above = quantiles(posterior, _LIMITS), above_one(posterior)
    if theta > 0:
        masses = law.posterior(deaths, exposure, theta)
        plug_in, mean = quantiles(masses, _LIMITS), masses @ np.exp(CENTRES)
        variance = np.maximum(masses @ np.exp(2 * CENTRES) - mean**2, 0)
    columns = {"mean": mean, "variance": variance, "p_above_1": above}
    columns |= dict(zip(("lower", "median", "upper"), limits.T, strict=True))
    return pl.DataFrame(columns | {"plugin_lower": plug_in[:, 0], "plugin_upper": plug_in[:, 2]}, nan_to_null=True)
