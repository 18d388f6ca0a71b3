"""The risk model: Cox's model of the case mix, with a gamma frailty that keeps the hospitals' effects out of it."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from ...common.outcome_words import OutcomeWords
from ..data.outcome import Outcome
from ..errors import Notice
from ..evaluation.cross_validation import Scores
from ..numerics.arrays import Array
from ..numerics.cox import CoxFit, RiskSets, fit_cox
from ..numerics.incidence import Hazard, incidence, over_gamma, step_times
from .risk_terms import Terms

_FOLD_TOLERANCE = 1e-4
_MOST_STEPS = 40
_WEAK_AUC = 0.6
_MISFIT_P, _MISFIT_GAP = 0.001, 0.05
"""A risk model is miscalibrated if that is both certain and large."""


def fit_risk_model(
    outcome: Outcome, group: Array, terms: Terms, start: Array | None = None, tolerance: float = 1e-8
) -> CoxFit:
    sample = RiskSets(outcome.time, outcome.event, group, terms.design, outcome.entry)
    return fit_cox(sample, terms.precision, start=start, tolerance=tolerance)


def exposures(fit: CoxFit, outcome: Outcome, terms: Terms) -> Array:
    """Return each patient's cumulative hazard while they were followed, at a frailty of 1."""
    return fit.cumulative(terms.design, outcome.time, outcome.entry)


class Baseline(NamedTuple):
    """The typical hospital's hazard, at a relative risk of 1."""

    times: Array
    steps: Array
    """The cumulative hazard from each time on."""

    def cumulative(self, time: Array | float) -> Array:
        return self._at(self.steps, time)

    def _at(self, steps: Array, time: Array | float) -> Array:
        return np.concatenate([[0], steps])[np.searchsorted(self.times, time, side="right")]

    def risk(self, relative_risk: Array, end: Array | float, start: Array | float = 0) -> Array:
        """Return the chance of the event between two times.

        Each jump h is the chance of the event on its day, so it adds -log(1 - h) to the hazard, or about h + h²/2.
        """
        squares = (np.diff(self.steps, prepend=0) ** 2).cumsum()
        first, second = ((self._at(one, end) - self._at(one, start)).clip(min=0) for one in (self.steps, squares))
        return -np.expm1(-relative_risk * (first + relative_risk * second / 2))

    def with_ties(self, time: Array) -> Array:
        """Return the cumulative hazard with each jump h counted as h + h²/2, as in `risk`."""
        return self._at(self.steps + (np.diff(self.steps, prepend=0) ** 2).cumsum() / 2, time)


class Risks(NamedTuple):
    """Some patients' hazard of the event, and their hazard of the competing event if there is one."""

    relative_risk: Array
    baseline: Baseline
    competing: "Risks | None" = None

    def take(self, rows: Array) -> "Risks":
        return Risks(self.relative_risk[rows], self.baseline, self.competing and self.competing.take(rows))

    def between(self, start: Array | float, end: Array | float) -> Array:
        """Return each patient's chance of the event between two times. It allows for the competing event."""
        if self.competing is None:
            return self.baseline.risk(self.relative_risk, end, start)
        times = step_times(self.baseline.times, self.competing.baseline.times, _MOST_STEPS)
        own, other = (Hazard(one.baseline.with_ties, one.relative_risk) for one in (self, self.competing))
        return incidence(own, other, times, end, start)


class PatientRisks(NamedTuple):
    """What the risk model expects of each patient, in the typical hospital."""

    patients: pl.DataFrame
    """Each judged patient's `row`, `group` and `relative_risk`, in the table's order.

    With a competing event there is also `competing_risk`, which includes their own hospital's effect on that event.
    """
    baseline: pl.DataFrame
    """The `cumulative` hazard at a relative risk of 1, and any `competing` one, from each `time` on."""

    @classmethod
    def of(cls, risks: Risks, rows: Array, hospitals: pl.Series) -> "PatientRisks":
        patients = {"row": rows + 1, "group": hospitals, "relative_risk": risks.relative_risk}
        other = risks.competing
        times = np.union1d(risks.baseline.times, other.baseline.times if other else [])
        baseline = {"time": times, "cumulative": risks.baseline.cumulative(times)}
        if other:
            patients["competing_risk"], baseline["competing"] = other.relative_risk, other.baseline.cumulative(times)
        return cls(pl.DataFrame(patients).sort("row"), pl.DataFrame(baseline))

    @property
    def hazard(self) -> Baseline:
        return Baseline(self.baseline["time"].to_numpy(), self.baseline["cumulative"].to_numpy())

    def by(self, end: Array | float) -> Array:
        """Return each patient's chance of the event by that time."""
        competing = None
        if "competing" in self.baseline.columns:
            baseline = self.hazard._replace(steps=self.baseline["competing"].to_numpy())
            competing = Risks(self.patients["competing_risk"].to_numpy(), baseline)
        return Risks(self.patients["relative_risk"].to_numpy(), self.hazard, competing).between(0, end)


class FoldFit(NamedTuple):
    beta: Array
    risks: Array
    """Each held-out patient's risk by the horizon, in a hospital drawn at random."""


def fit_fold(
    outcome: Outcome, group: Array, terms: Terms, horizon: float, held_out: Array, start: Array | None = None
) -> FoldFit:
    """Fit the risk model without the held-out patients, and predict them."""
    others = outcome.unfollowed(held_out)
    fit = fit_risk_model(others, group, terms, start, _FOLD_TOLERANCE)
    entry = outcome.take(held_out).entry
    with np.errstate(over="ignore"):
        end = horizon if entry is None else np.maximum(horizon, entry)
        if not others.competing.any():
            return FoldFit(fit.beta, fit.mortality(terms.design[held_out], end, entry))
        competing = fit_risk_model(others.of_competing(), group, terms, None, _FOLD_TOLERANCE)
        hazards = [_in_any_hospital(one, terms.design[held_out]) for one in (fit, competing)]
        times = step_times(fit.times, competing.times, _MOST_STEPS)
        return FoldFit(fit.beta, incidence(hazards[0], hazards[1], times, end, 0 if entry is None else entry))


def _in_any_hospital(fit: CoxFit, design: Array) -> Hazard:
    baseline = Baseline(fit.times, fit.jumps.cumsum())
    return Hazard(baseline.with_ties, np.exp(design @ fit.beta), partial(over_gamma, fit.theta))


def weaknesses(scores: Scores, words: OutcomeWords) -> Iterator[Notice]:
    """Warn if cross-validation shows that the risk model is miscalibrated, or that it predicts little."""
    if scores.failure:
        yield scores.failure
    if scores.calibration.is_empty():
        return
    auc, calibration_p = scores.performance.select("auc", "calibration_p").row(0)
    gap = scores.calibration.select((pl.col("observed") - pl.col("predicted")).abs().max()).item()
    if calibration_p < _MISFIT_P and gap > _MISFIT_GAP:
        yield Notice(
            f"The risk model fits poorly. In at least one tenth of risk, the {words.events} differ from its "
            f"predictions by over {_MISFIT_GAP:.0%} of the patients. A hospital with many such patients may be "
            "misjudged",
            kind="miscalibrated",
        )
    if auc < _WEAK_AUC:
        yield Notice(
            f"The risk model can hardly tell who will {words.verb} (AUC {auc:.2f}), so the verdicts allow for little "
            "of the patients' risk",
            kind="weak",
        )
