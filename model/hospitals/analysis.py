"""The comparison of whole hospitals. It needs only the patients' outcomes, hospitals and case mix."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
import polars as pl
from scipy import special

from ...common.caution_words import CAUTIONS
from ..data.follow_up import rounded_up
from ..data.patients import Patients
from ..errors import Notice
from ..evaluation.cross_validation import FEW_EVENTS, Folds, Scores
from ..evaluation.dependence import episode_dependence
from ..numerics.arrays import Array, dense_rank
from ..numerics.cox import CoxFit
from ..numerics.workers import Runner
from ..options import ComparisonOptions
from .cautions import Cautions
from .comparison import LOG_RATIOS, Comparison
from .records import Records
from .risk_model import Baseline, FoldFit, PatientRisks, Risks, exposures, fit_fold, fit_risk_model, weaknesses
from .risk_terms import CaseMixTerms, Terms
from .typical import Overdispersion, overdispersion, spread_of_ratios, typical_ratio
from .typical_events import typical_risks
from .verdicts import LEAST_TESTED, Verdicts, greatest_p, q_values

_FEW_HOSPITALS = 8
_FEW_AFTER_DISCHARGE = 0.05
_MANY_FLAGS, _MANY_FLAGGED = 5, 0.1
"""From this number and this share of flagged hospitals, a warning says that the hospitals differ widely."""


class HospitalAnalysis:
    """Each costly part is worked out on first use."""

    def __init__(self, patients: Patients, options: ComparisonOptions, runner: Runner, validating: bool = True) -> None:
        self.patients, self.runner, self.rate = patients, runner, options.false_discovery_rate
        usual_time = float(np.quantile(patients.outcome.time, 0.9, method="lower"))
        self.horizon = options.horizon or patients.follow_up.end or usual_time
        self.case_mix = CaseMixTerms(patients.case_mix, patients.outcome.event, patients.group)
        self.folds = Folds(patients.outcome, self.horizon, options.seed, validating)
        self.notices = list(self.folds.notices)
        """The warnings that need no fit. `weaknesses` has the others."""
        if len(patients.group_names) > 1:
            self.notices = [*self.case_mix.notices, *_limits_of(patients), *self.notices]

    @cached_property
    def _fit(self) -> CoxFit:
        return fit_risk_model(self.patients.outcome, self.patients.group, self.case_mix.terms)

    @cached_property
    def dependence(self) -> float:
        """The factor by which the hospitals' counts vary more because people have several episodes."""
        outcome, group, fit = self.patients.outcome, self.patients.group, self._fit
        residuals = outcome.event - exposures(fit, outcome, self.case_mix.terms) * fit.frailties[group]
        return episode_dependence(residuals, outcome.person, group)

    def _judged_by(self, fit: CoxFit, terms: Terms) -> tuple[Verdicts, float]:
        """Return the verdicts under a risk model, and the typical hospital's factor on its hazard."""
        outcome, group = self.patients.outcome, self.patients.group
        events = np.bincount(group, outcome.event).astype(np.int64)
        exposure = np.bincount(group, exposures(fit, outcome, terms))
        level = typical_ratio(events, exposure)
        return Verdicts.of(np.bincount(group), events, exposure * level, self.rate, self.dependence), level

    @cached_property
    def _judged(self) -> tuple[Verdicts, float]:
        return self._judged_by(self._fit, self.case_mix.terms)

    @property
    def verdicts(self) -> Verdicts:
        return self._judged[0]

    @cached_property
    def _relative_risk(self) -> Array:
        return np.exp(self.case_mix.terms.design @ self._fit.beta)

    @cached_property
    def _baseline(self) -> Baseline:
        return Baseline(self._fit.times, self._fit.jumps.cumsum() * self._judged[1])

    @cached_property
    def _competing_fit(self) -> CoxFit | None:
        outcome = self.patients.outcome
        if not outcome.competing.any():
            return None
        return fit_risk_model(outcome.of_competing(), self.patients.group, self.case_mix.terms)

    def _risks_where(self, competing_as_observed: bool) -> Risks:
        """Return the typical hospital's hazards. That of the competing event may be each patient's own hospital's."""
        competing = None
        if fit := self._competing_fit:
            risk = fit.risk * fit.frailties[self.patients.group] if competing_as_observed else fit.risk
            competing = Risks(risk, Baseline(fit.times, fit.jumps.cumsum()))
        return Risks(self._relative_risk, self._baseline, competing)

    def _standardised(self) -> Array:
        """Return the share of the whole cohort that would have the event by the horizon, at each of `LOG_RATIOS`."""
        risks = self._risks_where(competing_as_observed=False)
        if risks.competing is None:
            cumulative = self._relative_risk * self._baseline.cumulative(self.horizon)
            # Patients whose hazards agree to 1% are taken together.
            log_hazards, patients = np.unique(np.log(np.maximum(cumulative, 1e-300)).round(2), return_counts=True)
            return -np.expm1(-np.exp(LOG_RATIOS[:, None] + log_hazards)) @ patients / patients.sum()
        # Patients are taken together if their two hazards agree to 10%.
        both = np.array([risks.relative_risk, risks.competing.relative_risk])
        kind = dense_rank(list(np.log(np.maximum(both, 1e-300)).round(1)))
        patients = np.bincount(kind)
        own, other = (np.bincount(kind, one) / patients for one in both)
        competing = risks.competing._replace(relative_risk=other)
        chances = [
            Risks(own * ratio, risks.baseline, competing).between(0, self.horizon) for ratio in np.exp(LOG_RATIOS)
        ]
        return np.array(chances) @ patients / patients.sum()

    @cached_property
    def _records(self) -> Records:
        return Records(self.patients, self.case_mix, self.verdicts.tested)

    def _judged_without(self, columns: tuple[str, ...]) -> Verdicts:
        terms = self.case_mix.without(columns)
        return self._judged_by(fit_risk_model(self.patients.outcome, self.patients.group, terms), terms)[0]

    @cached_property
    def _cautions(self) -> Cautions:
        return Cautions(self._records, self.verdicts, self._judged_without, self._relative_risk, self._baseline)

    @cached_property
    def records(self) -> pl.DataFrame:
        """A row for each hospital, with the measures of its records and any caution."""
        return self.patients.by_name(self._records.table().hstack(self._cautions.table))

    @cached_property
    def _spread(self) -> Overdispersion:
        verdicts, tested = self.verdicts, self.verdicts.tested
        if not tested.any():
            return Overdispersion(1.0, 0.0, np.empty(0))
        return overdispersion(*(count[tested] / self.dependence for count in (verdicts.events, verdicts.expected)))

    @cached_property
    def _beyond(self) -> Array:
        """Which hospitals lie beyond the usual spread between hospitals."""
        beyond = np.zeros(len(self.verdicts.flag), dtype=bool)
        beyond[self.verdicts.tested] = q_values(2 * special.ndtr(-np.abs(self._spread.z))) <= self.rate
        return beyond

    @cached_property
    def comparison(self) -> Comparison:
        verdicts, spread = self.verdicts, self._spread
        checked = {one.kind for one in self._cautions.findings}
        if self.patients.stays.received is not None:  # each patient is charged to the first hospital
            checked.add("transfers")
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
            mortality=self._standardised().tolist(),
            in_hospital=self.patients.outcome.words.in_hospital,
            period=self.patients.follow_up.end or rounded_up(self.patients.outcome.time.max()),
            comorbidity=self._records.comorbidity_columns,
            unchecked=[kind for kind in ("coding", "transfers") if kind not in checked],
            dependence=self.dependence,
        )

    @cached_property
    def table(self) -> pl.DataFrame:
        """A row for each hospital, in the order of their names."""
        verdicts = self.verdicts
        table = verdicts.table(self.comparison.estimates(verdicts.events, verdicts.expected))
        outcome, group = self.patients.outcome, self.patients.group
        typical = np.bincount(group, typical_risks(outcome, group, self._risks_where(competing_as_observed=True)))
        detectable = np.where(verdicts.tested, self.comparison.detectable(verdicts.patients, typical), np.nan)
        table = table.with_columns(
            unusual=verdicts.flagged & self._beyond,
            caution=self._cautions.table["caution"],
            typical_events=typical,
            detectable_ratio=pl.Series(detectable, nan_to_null=True),
        )
        if outcome.words.competing:
            table = table.with_columns(competing_events=np.bincount(group, outcome.competing).astype(np.int64))
        return self.patients.by_name(table)

    @property
    def flags(self) -> set[tuple[str, str]]:
        """Each hospital that is flagged, with its direction."""
        pairs = zip(self.patients.group_names, self.verdicts.flag.tolist(), strict=True)
        return {(name, flag) for name, flag in pairs if flag != "none"}

    @cached_property
    def risks(self) -> PatientRisks:
        hospitals = pl.Series(self.patients.group_names).gather(self.patients.group)
        return PatientRisks.of(self._risks_where(competing_as_observed=True), self.patients.rows, hospitals)

    @cached_property
    def fold_fits(self) -> list[FoldFit]:
        fit = partial(fit_fold, self.patients.outcome, self.patients.group, self.case_mix.terms, self.horizon)
        return self.runner.in_threads().run("Cross-validation", [partial(fit, one) for one in self.folds.held_out])

    @cached_property
    def scores(self) -> Scores:
        return self.folds.scores("risk", [fold.risks for fold in self.fold_fits])

    @property
    def weaknesses(self) -> list[Notice]:
        return [*self.case_mix.doubts, *weaknesses(self.scores, self.patients.outcome.words), *self._about_verdicts()]

    def _about_verdicts(self) -> Iterator[Notice]:
        """Warn of what limits the verdicts. No hospital is named, since a report may give them pseudonyms."""
        if kinds := self._cautions.kinds:
            causes = "; ".join(CAUTIONS[kind].short for kind in kinds)
            yield Notice(
                "Some hospitals have a caution, because their records differ from those of other hospitals "
                f"({causes}). Check those records before you rely on these hospitals' verdicts",
                kind="caution",
            )
        late, events = self._records.after_discharge, self.patients.outcome.words.events
        if late and late.among.sum() >= FEW_EVENTS and late.having.sum() < _FEW_AFTER_DISCHARGE * late.among.sum():
            yield Notice(
                f"Almost none of the {events} come after discharge, so those may be missing from the records. If they "
                "are, a hospital that discharges its patients sooner looks better than it is"
            )
        verdicts = self.verdicts
        flagged = verdicts.flagged & self._cautions.table["caution"].is_null().to_numpy()
        if flagged.sum() >= max(_MANY_FLAGS, _MANY_FLAGGED * verdicts.tested.sum()):
            yield Notice(
                "The hospitals differ widely, so the typical one lies between better and worse ones. A hospital that "
                'is flagged as "lower" may be no better than an ordinary one, and a flag says little unless the '
                'hospital is also "unusual"'
            )


def _limits_of(patients: Patients) -> Iterator[Notice]:
    sizes, outcome = np.bincount(patients.group), patients.outcome
    if outcome.words.in_hospital:
        yield Notice(
            "Only deaths in hospital are known, so no comparison can be quite fair. A hospital that keeps its patients "
            "longer sees more of their deaths, and one that discharges them sooner sees fewer"
        )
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
            f"With fewer than {FEW_EVENTS} {outcome.words.events}, the adjustment for how ill the patients were is "
            "rough and cannot be checked. Only a very large difference between hospitals could be found"
        )
