"""The events that a hospital's patients would have had in the typical hospital.

The test's expected events add up each patient's hazard only for as long as they lived. Here every patient counts for as
long as they could have been followed. The sum then does not depend on how the hospital did, and never exceeds its
patients.
"""

import numpy as np

from ..data.outcome import Outcome
from ..numerics.arrays import Array
from .risk_model import Risks

_MOST_ENDS = 200


def typical_risks(outcome: Outcome, group: Array, hazards: Risks) -> Array:
    """Return each patient's risk of the event within their possible follow-up.

    For a censored patient, that follow-up is known. For a patient who had either kind of event, it is not. Their
    risk is then averaged over the later times at which other patients of their hospital were censored.
    """
    entry = np.zeros(len(group)) if outcome.entry is None else outcome.entry
    risks = hazards.between(entry, outcome.time)
    ends = _possible_ends(outcome)
    place = np.searchsorted(ends, outcome.time)
    first_place = np.zeros_like(place) if outcome.entry is None else np.searchsorted(ends, outcome.entry, "right")

    def ending(rows: Array, otherwise: Array | float) -> Array:
        """Return the chance that follow-up stops at each end, once it has come so far."""
        censored = np.bincount(place[rows], outcome.censored[rows], len(ends))
        entered, left = (np.bincount(one[rows], minlength=len(ends) + 1).cumsum()[:-1] for one in (first_place, place))
        followed = entered - left + censored
        return np.where(followed > 0, censored / np.maximum(followed, 1), otherwise)

    everywhere = ending(np.arange(len(group)), 0.0)
    by_hospital = np.split(np.argsort(group, kind="stable"), np.bincount(group).cumsum()[:-1])
    stops = np.array([ending(rows, everywhere) for rows in by_hospital])
    stops[:, -1] = 1
    ended = np.flatnonzero(~outcome.censored)
    still_followed, risks[ended] = np.ones(len(ended)), 0
    for number, end in enumerate(ends):
        share = still_followed * stops[group[ended], number] * (place[ended] <= number)
        rows = ended[share > 0]
        risks[rows] += share[share > 0] * hazards.take(rows).between(entry[rows], end)
        still_followed -= share
    return risks


def _possible_ends(outcome: Outcome) -> Array:
    """Return the times of censoring and the longest time. If there are very many, return evenly spaced ones."""
    censored = outcome.time[outcome.censored]
    if len(ends := np.unique(censored)) > _MOST_ENDS:
        ends = np.quantile(censored, np.linspace(0, 1, _MOST_ENDS), method="higher")
    return np.unique([*ends, outcome.time.max()])
