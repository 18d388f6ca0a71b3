"""The comparison of whole hospitals. It needs only the patients' outcomes, hospitals and case mix."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
import polars as pl
from scipy import special

from ..data.patients import Patients
from ..errors import Notice
from ..evaluation.cross_validation import FEW_EVENTS, Folds, Scores
from ..numerics.arrays import Array
from ..numerics.cox import CoxFit
from ..numerics.workers import Runner
from ..options import ComparisonOptions
from .comparison import LOG_RATIOS, Comparison
from .risk_model import FoldFit, PatientRisks, exposures, fit_fold, fit_risk_model, weaknesses
from .risk_terms import CaseMixTerms
from .typical import Overdispersion, overdispersion, spread_of_ratios, typical_ratio
from .verdicts import LEAST_TESTED, Verdicts, greatest_p, q_values

_FEW_HOSPITALS = 8


class HospitalAnalysis:
    """Each costly part is worked out on first use."""

    def __init__(self, patients: Patients, options: ComparisonOptions, runner: Runner, validating: bool = True) -> None:
        self.patients, self.runner, self.rate = patients, runner, options.false_discovery_rate
        self.horizon = options.horizon or float(np.quantile(patients.outcome.time, 0.9, method="lower"))
        self.case_mix = CaseMixTerms(patients.case_mix, patients.outcome.event, patients.group)
        self.folds = Folds(patients.outcome, self.horizon, options.seed, validating)
        self.notices = list(self.folds.notices)
        """The warnings that need no fit. `weaknesses` has the others."""
        if len(patients.group_names) > 1:
            self.notices = [*self.case_mix.notices, *_thin_data(patients), *self.notices]

    @cached_property
    def _fit(self) -> CoxFit:
        return fit_risk_model(self.patients.outcome, self.patients.group, self.case_mix.terms)

    @cached_property
    def _counts(self) -> tuple[Array, Array, Array]:
        """Each hospital's patients, events and summed cumulative hazard."""
        outcome, group = self.patients.outcome, self.patients.group
        events = np.bincount(group, outcome.event).astype(np.int64)
        return np.bincount(group), events, np.bincount(group, exposures(self._fit, outcome, self.case_mix.terms))

    @cached_property
    def _level(self) -> float:
        """The typical hospital's factor on the risk model's hazard."""
        _, events, exposure = self._counts
        return typical_ratio(events, exposure)

    @cached_property
    def verdicts(self) -> Verdicts:
        patients, events, exposure = self._counts
        return Verdicts.of(patients, events, exposure * self._level, self.rate)

    @cached_property
    def _spread(self) -> Overdispersion:
        tested = self.verdicts.tested
        if not tested.any():
            return Overdispersion(1.0, 0.0, np.empty(0))
        return overdispersion(self.verdicts.events[tested], self.verdicts.expected[tested])

    @cached_property
    def _beyond(self) -> Array:
        """Which hospitals lie beyond the usual spread between hospitals."""
        beyond = np.zeros(len(self.verdicts.flag), dtype=bool)
        beyond[self.verdicts.tested] = q_values(2 * special.ndtr(-np.abs(self._spread.z))) <= self.rate
        return beyond

    @cached_property
    def comparison(self) -> Comparison:
        verdicts, spread = self.verdicts, self._spread
        cumulative = self._fit.cumulative(self.case_mix.terms.design, self.horizon) * self._level
        # Patients whose hazards agree to 1% are taken together.
        log_hazards, patients = np.unique(np.log(np.maximum(cumulative, 1e-300)).round(2), return_counts=True)
        return Comparison(
            adjusted_for=self.case_mix.columns,
            admitted=self.patients.case_mix.admitted,
            by_date=self.case_mix.by_date,
            by_profile=False,
            shrinkage=spread_of_ratios(verdicts.events, verdicts.expected),
            phi=spread.phi,
            tau2=spread.tau2,
            flag_p=greatest_p(verdicts.flagged, verdicts.tested, self.rate),
            unusual_p=greatest_p(self._beyond, verdicts.tested, self.rate),
            mortality=(-np.expm1(-np.exp(LOG_RATIOS[:, None] + log_hazards)) @ patients / patients.sum()).tolist(),
        )

    @cached_property
    def table(self) -> pl.DataFrame:
        """A row for each hospital, in the order of their names."""
        verdicts = self.verdicts
        table = verdicts.table(self.comparison.estimates(verdicts.events, verdicts.expected))
        return self.patients.by_name(table.with_columns(unusual=verdicts.flagged & self._beyond))

    @cached_property
    def risks(self) -> PatientRisks:
        columns = {
            "row": self.patients.rows + 1,
            "group": pl.Series(self.patients.group_names).gather(self.patients.group),
            "relative_risk": np.exp(self.case_mix.terms.design @ self._fit.beta),
        }
        baseline = {"time": self._fit.times, "cumulative": self._fit.jumps.cumsum() * self._level}
        return PatientRisks(pl.DataFrame(columns).sort("row"), pl.DataFrame(baseline))

    @cached_property
    def fold_fits(self) -> list[FoldFit]:
        fit = partial(fit_fold, self.patients.outcome, self.patients.group, self.case_mix.terms, self.horizon)
        return self.runner.in_threads().run("Cross-validation", [partial(fit, one) for one in self.folds.held_out])

    @cached_property
    def scores(self) -> Scores:
        return self.folds.scores("risk", [fold.risks for fold in self.fold_fits])

    @property
    def weaknesses(self) -> list[Notice]:
        return [*self.case_mix.doubts, *weaknesses(self.scores, self.patients.outcome.words)]


def _thin_data(patients: Patients) -> Iterator[Notice]:
    sizes, outcome = np.bincount(patients.group), patients.outcome
    if sizes.max() < LEAST_TESTED:
        yield Notice(f"No hospital has {LEAST_TESTED} patients, so none is given a verdict")
    elif len(sizes) == 2:
        yield Notice("With two hospitals, a verdict says only that they differ. Neither can stand for the typical one")
    elif len(sizes) < _FEW_HOSPITALS:
        yield Notice(
            f"With fewer than {_FEW_HOSPITALS} hospitals, the typical one and the usual spread between them are "
            "uncertain, so even an extreme one may not count as unusual"
        )
    if outcome.event.sum() < FEW_EVENTS:
        yield Notice(
            f"With fewer than {FEW_EVENTS} {outcome.words.events}, the risk model is rough and cannot be "
            "cross-validated. Only a very large difference between hospitals could be found"
        )
