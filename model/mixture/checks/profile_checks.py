"""Whether the profiles are real, and what they add."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy import special

from ...hospitals.verdicts import Verdicts
from ...numerics.arrays import Array
from ...numerics.cox import fit_cox
from ..estimation.engine import Solution
from ..estimation.fit_data import FitData
from ..search.explore import CandidateRecord, StartingPoints, explore
from ..search.grid_search import DECISIVE_BIC, bic
from ..search.starts import Start
from ..settings import ModelSettings
from .alternatives import symmetrised, with_covariates_as_regressors, with_ising

_SIGNIFICANT = 0.05
_DRAWS = 499
CHECKS: dict[str, Any] = {"question": str, "answer": bool, "statistic": float, "p_value": float, "finding": str}


class Check(NamedTuple):
    question: str
    answer: bool | None
    """None where the data cannot tell."""
    statistic: float | None
    p_value: float | None
    finding: str


def profile_checks(
    data: FitData, solution: Solution, settings: ModelSettings, verdicts: Verdicts, gains: Array | None
) -> pl.DataFrame:
    """A row for each question, or none for a single cluster."""
    checks = []
    if solution.candidate.clusters > 1:
        checks = [
            _remain(data, solution, settings),
            _predict_better(gains if verdicts.by_profile else None),
            _effects_differ(data, verdicts, settings.seed),
        ]
    return pl.DataFrame(checks, CHECKS, orient="row")


def _remain(data: FitData, solution: Solution, settings: ModelSettings) -> Check:
    """The BIC of the best mixture less that of one population, when no cluster is needed for skew or dependence.

    The mixture may keep the population's Yeo-Johnson powers or have its own. The population may let the covariates act
    on the hazard, which the mixture can only do through its clusters.
    """
    question, whole = "profiles_remain", np.zeros(len(data), dtype=np.int8)
    settings = settings.model_copy(update={"method": "conditional"})
    data = replace(with_ising(data) or data, centred=True)

    def best(view: FitData, clusters: int, starts: StartingPoints) -> Solution | None:
        return explore(view, solution.candidate._replace(clusters=clusters), settings, CandidateRecord(), starts).best

    view, offset = symmetrised(data, whole)
    single = [
        bic(one, found) + offset
        for one in (view, with_covariates_as_regressors(view))
        if (found := best(one, 1, StartingPoints((Start("all patients", whole),))))
    ]
    if not single or not data.schema.profile_columns:
        return Check(question, None, None, None, "The profiles could not be compared with one population.")

    def mixtures(view: FitData, offset: float) -> Iterator[float]:
        """From the fitted partition, and then merging down to two clusters."""
        top = solution.candidate.clusters
        larger = best(view, top, StartingPoints((Start("given", solution.labels),)))
        if larger:
            yield bic(view, larger) + offset
        larger = larger or replace(solution, sums=view.sums(solution.labels, top))
        for clusters in range(top - 1, 1, -1):
            if (larger := best(view, clusters, StartingPoints(larger=larger))) is None:
                return
            yield bic(view, larger) + offset

    several = [*mixtures(view, offset), *mixtures(*symmetrised(data, solution.labels))]
    gain = float(max(several) - max(single)) if several else None
    if gain is not None and gain > 0:
        narrowly = ", though only narrowly" * (gain < DECISIVE_BIC)
        finding = f"More than one profile remains once skewed and dependent columns are allowed for{narrowly}."
        return Check(question, True, gain, None, finding)
    finding = (
        "One population explains the data as well as the profiles, once skewed and dependent columns are allowed for. "
        "Read them as a description, not as distinct kinds of patients."
    )
    return Check(question, False, gain, None, finding)


def _predict_better(gains: Array | None) -> Check:
    """A one-sided paired test of the cross-validated Brier scores."""
    question = "profiles_predict_better"
    if gains is None or not gains.std() > 0:
        return Check(question, None, None, None, "Whether the profiles help to predict death could not be tested.")
    p_value = float(special.ndtr(-gains.mean() / gains.std(ddof=1) * np.sqrt(len(gains))))
    better = p_value < _SIGNIFICANT
    finding = (
        f"Knowing a patient's profile {'improves' if better else 'does not clearly improve'} the prediction of death."
    )
    return Check(question, better, float(gains.mean()), p_value, finding)


def _effects_differ(data: FitData, verdicts: Verdicts, seed: int) -> Check:
    """Deaths against a hospital's effect times a profile's, beside tables drawn under that model.

    Caseloads are too small for the χ² distribution.
    """
    question = "hospital_effects_differ"
    within = verdicts.within
    usable = within.deaths.sum(axis=0) > 0
    if not verdicts.by_profile or ((within.expected[:, usable] > 0).sum(axis=0) > 1).sum() < 2:
        return Check(question, None, None, None, "Whether hospitals' results differ by profile could not be tested.")
    deaths, expected = within.deaths[:, usable].T, _expected_by_profile(data, verdicts)[:, usable].T
    fitted = _fitted(deaths, expected)
    # Not the expected deaths, which are small in a small caseload precisely because its patients died early.
    mortality = within.deaths.sum(axis=1) / np.maximum(within.patients.sum(axis=1), 1)
    scale = within.patients[:, usable].T * mortality
    rng, totals = np.random.default_rng([seed, 17]), deaths.sum(axis=1)

    def misfit(table: Array) -> Array:
        return ((table - _fitted(table, expected)) ** 2 / (scale + 0.5)).sum(axis=(-2, -1))

    drawn = misfit(rng.multinomial(totals, fitted / fitted.sum(axis=1, keepdims=True), (_DRAWS, len(totals))))
    p_value = float((1 + (drawn >= misfit(deaths)).sum()) / (1 + _DRAWS))
    differ = p_value < _SIGNIFICANT
    finding = (
        "Hospitals' results differ from one profile to another."
        if differ
        else "There is no clear sign that hospitals do better with one profile than with another."
    )
    return Check(question, differ, float(misfit(deaths)), p_value, finding)


def _expected_by_profile(data: FitData, verdicts: Verdicts) -> Array:
    """(profiles, hospitals), under a risk model for each profile.

    Where age, say, matters less in one profile, a shared model is a little off in every caseload, and this test would
    add it all up.
    """
    expected = np.zeros(verdicts.within.deaths.shape)
    for g in np.unique(verdicts.profile):
        own = verdicts.profile == g
        time, group, design = data.time[own], data.group[own], verdicts.terms.design[own]
        entry = data.spans.take(own).entry
        risk = fit_cox(time, data.event[own], group, design, verdicts.terms.precision, entry=entry, tolerance=1e-6)
        expected[g] = np.bincount(group, risk.cumulative(design, time, entry), data.n_groups)
    return expected


def _fitted(deaths: Array, expected: Array) -> Array:
    """Iterative proportional fitting of the expected deaths to the margins of (..., hospitals, profiles) deaths."""
    means = expected
    for axis in (-2, -1) * 5:
        means = means * deaths.sum(axis=axis, keepdims=True) / np.maximum(means.sum(axis=axis, keepdims=True), 1e-300)
    return means
