"""The events that a hospital's patients would have had in the typical hospital.

The test's expected events add up each patient's hazard only for as long as they lived. Here every patient counts for as
long as they could have been followed, so the sum does not depend on how the hospital did, and never exceeds its patients.
"""

import numpy as np

from ..data.outcome import Outcome
from ..numerics.arrays import Array
from .risk_model import Baseline

_MOST_ENDS = 200


def typical_risks(outcome: Outcome, group: Array, relative_risk: Array, baseline: Baseline) -> Array:
    """Return each patient's risk of the event within their possible follow-up.

    A censored patient's is known. For the others it is averaged over the times at which their hospital's patients, who
    were followed at least as long, were censored.
    """
    at_entry = np.zeros(len(group)) if outcome.entry is None else baseline(outcome.entry)
    risks = -np.expm1(-relative_risk * (baseline(outcome.time) - at_entry))
    ends = _possible_ends(outcome)
    place, at_ends = np.searchsorted(ends, outcome.time), baseline(ends)
    first_place = np.zeros_like(place) if outcome.entry is None else np.searchsorted(ends, outcome.entry, "right")

    def ending(rows: Array, otherwise: Array | float) -> Array:
        """Return the chance that follow-up stops at each end, once it has come so far."""
        censored = np.bincount(place[rows], ~outcome.event[rows], len(ends))
        entered, left = (np.bincount(one[rows], minlength=len(ends) + 1).cumsum()[:-1] for one in (first_place, place))
        followed = entered - left + censored
        return np.where(followed > 0, censored / np.maximum(followed, 1), otherwise)

    everywhere = ending(np.arange(len(group)), 0.0)
    for rows in np.split(np.argsort(group, kind="stable"), np.bincount(group).cumsum()[:-1]):
        stops, died = ending(rows, everywhere), rows[outcome.event[rows]]
        stops[-1] = 1
        still_followed, risks[died] = np.ones(len(died)), 0
        for end in np.flatnonzero(stops):
            share = still_followed * stops[end] * (place[died] <= end)
            risks[died] -= share * np.expm1(-relative_risk[died] * np.maximum(at_ends[end] - at_entry[died], 0))
            still_followed -= share
    return risks


def _possible_ends(outcome: Outcome) -> Array:
    """Return the times of censoring and the longest time. Of very many, return an even selection."""
    censored = outcome.time[~outcome.event]
    if len(ends := np.unique(censored)) > _MOST_ENDS:
        ends = np.quantile(censored, np.linspace(0, 1, _MOST_ENDS), method="higher")
    return np.unique([*ends, outcome.time.max()])
