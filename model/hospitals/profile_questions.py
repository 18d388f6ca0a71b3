"""What a given partition of the patients adds to the comparison of hospitals."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import special

from ..data.outcome import Outcome
from ..evaluation.dependence import episode_dependence
from ..evaluation.questions import Answer
from ..numerics.arrays import Array
from .analysis import HospitalAnalysis
from .risk_model import FoldFit, exposures, fit_fold, fit_risk_model
from .risk_terms import Terms, with_profile
from .within_profiles import WithinProfiles

_SIGNIFICANT = 0.05
_DRAWS = 499


def predict_better(within: WithinProfiles, fold_profiles: Sequence[Array]) -> Answer:
    """Test whether the profile lowers the risk model's cross-validated Brier score, by a one-sided paired test.

    `fold_profiles` has every patient's profile as each fold finds it. It is empty if there is no cross-validation.
    """
    question, whole, event = "profiles_predict_better", within.whole, within.whole.patients.outcome.words.event
    gains = _gains(whole, fold_profiles) if within.terms and fold_profiles else np.zeros(1)
    if not gains.std() > 0:
        return Answer(question, None, None, None, f"Whether the profiles help to predict {event} could not be tested.")
    dependence = episode_dependence(gains - gains.mean(), whole.folds.known.person, np.zeros(len(gains)))
    p_value = float(special.ndtr(-gains.mean() / gains.std(ddof=1) * np.sqrt(len(gains) / dependence)))
    better = p_value < _SIGNIFICANT
    effect = "improves" if better else "does not clearly improve"
    finding = f"Knowing a patient's profile {effect} the prediction of {event}."
    return Answer(question, better, float(gains.mean()), p_value, finding)


def _gains(whole: HospitalAnalysis, fold_profiles: Sequence[Array]) -> Array:
    """Return how much each patient's squared error falls when the risk model is given their profile."""
    folds = whole.folds
    informed = partial(
        _informed_risks, whole.patients.outcome, whole.patients.group, whole.case_mix.terms, whole.horizon
    )
    tasks = [partial(informed, *fold) for fold in zip(folds.held_out, whole.fold_fits, fold_profiles, strict=True)]
    full = folds.joined(whole.runner.in_threads().run("Cross-validation", tasks))
    plain = folds.joined([fold.risks for fold in whole.fold_fits])
    return folds.known.squared_errors(plain) - folds.known.squared_errors(full)


def _informed_risks(
    outcome: Outcome, group: Array, case_mix: Terms, horizon: float, held_out: Array, without: FoldFit, profile: Array
) -> Array:
    if (terms := with_profile(case_mix, profile, group)) is None:
        return without.risks
    start = np.pad(without.beta, (0, len(terms.precision) - len(without.beta)))
    return fit_fold(outcome, group, terms, horizon, held_out, start).risks


def effects_differ(within: WithinProfiles) -> Answer:
    """Test the events against a hospital's effect times a profile's, by tables that are drawn under that model.

    The caseloads are too small for the χ² distribution.
    """
    question, verdicts = "hospital_effects_differ", within.verdicts
    usable = verdicts.events.sum(axis=0) > 0
    if within.terms is None or ((verdicts.expected[:, usable] > 0).sum(axis=0) > 1).sum() < 2:
        return Answer(question, None, None, None, "Whether hospitals' results differ by profile could not be tested.")
    events, expected = verdicts.events[:, usable].T, _expected_by_profile(within, within.terms)[:, usable].T
    fitted = _fitted(events, expected)
    # The expected events would not do here. They are few in a small caseload because its patients' events came early.
    shares = verdicts.events.sum(axis=1) / np.maximum(verdicts.patients.sum(axis=1), 1)
    scale = verdicts.patients[:, usable].T * shares
    rng, totals = np.random.default_rng([within.whole.folds.seed, 17]), events.sum(axis=1)

    def misfit(table: Array) -> Array:
        return ((table - _fitted(table, expected)) ** 2 / (scale + 0.5)).sum(axis=(-2, -1))

    drawn = misfit(rng.multinomial(totals, fitted / fitted.sum(axis=1, keepdims=True), (_DRAWS, len(totals))))
    p_value = float((1 + (drawn >= misfit(events)).sum()) / (1 + _DRAWS))
    differ = p_value < _SIGNIFICANT
    finding = (
        "Hospitals' results differ from one profile to another."
        if differ
        else "There is no clear sign that hospitals do better with one profile than with another."
    )
    return Answer(question, differ, float(misfit(events)), p_value, finding)


def _expected_by_profile(within: WithinProfiles, terms: Terms) -> Array:
    """Return the expected events, (profiles, hospitals), under a separate risk model for each profile.

    If age, say, matters less in one profile, a shared model is a little off in every caseload, and the test would add
    all that up.
    """
    patients, expected = within.whole.patients, np.zeros(within.shape)
    for g in np.unique(within.profile):
        own = within.profile == g
        outcome, group = patients.outcome.take(own), patients.group[own]
        own_terms = terms._replace(design=terms.design[own])
        fit = fit_risk_model(outcome, group, own_terms, tolerance=1e-6)
        expected[g] = np.bincount(group, exposures(fit, outcome, own_terms), within.shape[1])
    return expected


def _fitted(events: Array, expected: Array) -> Array:
    """Scale the expected events to the margins of the (..., hospitals, profiles) events, one margin after the other."""
    means = expected
    for axis in (-2, -1) * 5:
        means = means * events.sum(axis=axis, keepdims=True) / np.maximum(means.sum(axis=axis, keepdims=True), 1e-300)
    return means
