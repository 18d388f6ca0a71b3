"""Verdicts on hospitals: their deaths against those that the risk model expects, overall and within each profile."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import special

from ..mixture.estimation.fit_data import FitData
from ..numerics import poisson
from ..numerics.arrays import Array
from ..numerics.cox import CoxFit, fit_cox
from .comparison import LOG_RATIOS, Comparison
from .overdispersion import overdispersion
from .risk_terms import CaseMixTerms, Terms, level_terms, varies_within
from .typical import spread_of_ratios, typical_ratio

LEAST_TESTED = 5
"""Fewer patients are never judged: the verdict would be about them, and would tell their fate."""


class Judged(NamedTuple):
    """Counts and verdicts of one shape: (hospitals,), or (profiles, hospitals)."""

    patients: Array
    deaths: Array
    expected: Array
    """In the typical hospital."""
    q_value: Array
    """NaN where there is no test."""
    flag: Array

    @property
    def tested(self) -> Array:
        return ~np.isnan(self.q_value)

    def columns(self) -> dict[str, Array]:
        return {"patients": self.patients.ravel(), "events": self.deaths.ravel(), "expected": self.expected.ravel()}


@dataclass(frozen=True)
class Verdicts:
    risk: CoxFit
    terms: Terms
    profile: Array
    by_profile: bool
    level: float
    """The typical hospital's factor on the risk model's hazard."""
    rate: float
    """The false discovery rate of each of the one or two levels."""
    overall: Judged
    within: Judged
    """For the patients whose covariates point to each profile. With one such profile, it repeats `overall`."""

    @property
    def flags(self) -> set[tuple[int, str]]:
        """Each hospital and direction that is flagged at either level."""
        every = np.vstack([self.overall.flag, self.within.flag])
        return {(int(j), str(every[row, j])) for row, j in zip(*np.nonzero(every != "none"), strict=True)}


def with_profile(case_mix: Terms, profile: Array, group: Array) -> Terms:
    """A profile that merely tells the hospital is left out, like any such column."""
    if not varies_within(profile, group):
        return case_mix
    return Terms.joined(len(profile), [case_mix, level_terms(profile)])


def judge_hospitals(data: FitData, case_mix: Terms, profile: Array, clusters: int, rate: float) -> Verdicts:
    """`profile` is each patient's cluster by covariates alone."""
    terms = with_profile(case_mix, profile, data.group)
    risk = fit_cox(data.time, data.event, data.group, *terms, entry=data.entry)
    caseload, shape = profile * data.n_groups + data.group, (clusters, data.n_groups)
    patients, deaths, exposure = (
        np.bincount(caseload, weights, clusters * data.n_groups).reshape(shape)
        for weights in (None, data.event, risk.cumulative(terms.design, data.time, data.entry))
    )
    deaths = deaths.astype(np.int64)

    by_profile, level = terms is not case_mix, typical_ratio(deaths.sum(axis=0), exposure.sum(axis=0))
    share = 0.5 if by_profile else 1.0
    overall = _judged(patients.sum(axis=0), deaths.sum(axis=0), exposure.sum(axis=0) * level, rate, share)
    if by_profile:
        levels = np.array([typical_ratio(*counts) for counts in zip(deaths, exposure, strict=True)])
        within = _judged(patients, deaths, exposure * levels[:, None], rate, share)
    else:
        q_value, flag = np.where(patients > 0, overall.q_value, np.nan), np.where(patients > 0, overall.flag, "none")
        within = Judged(patients, deaths, exposure * level, q_value, flag)
    return Verdicts(risk, terms, profile, by_profile, level, rate * share, overall, within)


def _judged(patients: Array, deaths: Array, expected: Array, rate: float, share: float) -> Judged:
    """A q-value allows for its level's `share` of the rate, so that it is always held against the whole rate."""
    tested = (patients >= LEAST_TESTED) & (expected > 0) & ((patients > 0).sum(axis=-1, keepdims=True) > 1)
    q_value = np.full(patients.shape, np.nan)
    q_value[tested] = np.minimum(_q_values(poisson.two_sided(deaths[tested], expected[tested])) / share, 1)
    flag = np.where(q_value <= rate, np.where(deaths > expected, "higher", "lower"), "none")
    return Judged(patients, deaths, expected, q_value, flag)


def _q_values(p_values: Array) -> Array:
    """Benjamini and Hochberg's. SciPy has them too, in a module that takes longer to import than most fits take."""
    falling, q_values = np.argsort(-p_values), np.empty(len(p_values))
    q_values[falling] = np.minimum.accumulate(p_values[falling] * (len(p_values) / np.arange(len(p_values), 0, -1)))
    return q_values


def hospital_table(
    verdicts: Verdicts, case_mix: CaseMixTerms, admitted: str | None, horizon: float
) -> tuple[pl.DataFrame, Comparison]:
    """A row for each hospital, in the order of their codes, and the record of how they were compared."""
    overall, tested = verdicts.overall, verdicts.overall.tested
    flagged, beyond = overall.flag != "none", np.zeros(len(tested), dtype=bool)
    phi, tau2 = 1.0, 0.0
    if tested.any():
        phi, tau2, z = overdispersion(overall.deaths[tested], overall.expected[tested])
        beyond[tested] = _q_values(2 * special.ndtr(-np.abs(z))) <= verdicts.rate

    def greatest_p(found: Array) -> float:
        """Benjamini and Hochberg's threshold: a p-value is a discovery exactly if it is no greater."""
        return verdicts.rate * max(int(found.sum()), 1) / max(int(tested.sum()), 1)

    cumulative = verdicts.risk.cumulative(verdicts.terms.design, horizon) * verdicts.level
    # Patients whose hazards agree to 1% are taken together.
    log_hazards, patients = np.unique(np.log(np.maximum(cumulative, 1e-300)).round(2), return_counts=True)
    comparison = Comparison(
        adjusted_for=case_mix.columns,
        admitted=admitted,
        by_date=case_mix.by_date,
        by_profile=verdicts.by_profile,
        shrinkage=spread_of_ratios(overall.deaths, overall.expected),
        phi=phi,
        tau2=tau2,
        flag_p=greatest_p(flagged),
        unusual_p=greatest_p(beyond),
        mortality=(-np.expm1(-np.exp(LOG_RATIOS[:, None] + log_hazards)) @ patients / patients.sum()).tolist(),
    )
    table = pl.DataFrame(overall.columns()).hstack(comparison.estimates(overall.deaths, overall.expected))
    tests = {"q_value": overall.q_value, "flag": overall.flag, "unusual": flagged & beyond}
    return table.hstack(pl.DataFrame(tests, nan_to_null=True)), comparison


def profile_table(verdicts: Verdicts, comparison: Comparison) -> pl.DataFrame:
    """A row for each profile and hospital, in the order of their codes."""
    within = verdicts.within
    ratios = comparison.estimates(within.deaths.ravel(), within.expected.ravel())
    tests = pl.DataFrame({"q_value": within.q_value.ravel(), "flag": within.flag.ravel()}, nan_to_null=True)
    return pl.DataFrame(within.columns()).hstack(ratios.select("ratio", "ratio_lower", "ratio_upper")).hstack(tests)
