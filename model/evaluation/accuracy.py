"""How well predicted risks by a horizon match what happened.

A patient censored before the horizon has no known outcome. The others are weighted by the inverse of their
probability of staying uncensored, from a Kaplan-Meier estimate in which events come before any censoring
at the same time. A patient who had a competing event has a known outcome: they never have the event.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from ..data.outcome import Outcome
from ..numerics.arrays import Array
from .dependence import episode_dependence


class KnownOutcomes(NamedTuple):
    happened: Array
    """Whether each patient had the event by the horizon."""
    weights: Array
    person: Array | None = None

    @classmethod
    def by(cls, horizon: float, outcome: Outcome) -> "KnownOutcomes":
        """Weight the patients for censoring. All of them must have entered before the horizon."""
        time, event, entry = outcome.time, outcome.event, outcome.entry
        times, index = np.unique(time, return_inverse=True)
        censored, leaving = np.bincount(index, outcome.censored), np.bincount(index)
        entered = len(time) if entry is None else np.searchsorted(np.sort(entry), times)
        outliving = entered - leaving.cumsum() + censored
        uncensored = np.concatenate([[1], np.cumprod(1 - censored / np.maximum(outliving, 1))])
        happened = event & (time <= horizon)
        known = ~outcome.censored | (time >= horizon)
        chance = uncensored[np.searchsorted(times, np.minimum(time, horizon))]
        if entry is not None:
            with np.errstate(all="ignore"):  # where everyone at risk was censored, later entrants start afresh
                chance = np.nan_to_num(chance / uncensored[np.searchsorted(times, entry, side="right")], nan=1)
        return cls(happened, known / np.where(known & (chance > 0), chance, 1), outcome.person)

    @property
    def has_both(self) -> bool:
        return bool(self.happened.any() and self.weights[~self.happened].any())

    def auc(self, risk: Array) -> float:
        """Return the chance that a patient with the event had a higher risk than one without. A tie counts half."""
        rank = np.unique(risk, return_inverse=True)[1]
        dead, alive = np.bincount(rank, self.weights * self.happened), np.bincount(rank, self.weights * ~self.happened)
        return float(dead @ (alive.cumsum() - alive / 2) / (dead.sum() * alive.sum()))

    def squared_errors(self, risk: Array) -> Array:
        """Return each patient's weighted squared error. Their mean is the Brier score."""
        return self.weights * (self.happened - risk) ** 2

    def calibration(self, risk: Array, tie_breaker: Array) -> pl.DataFrame:
        """Return a row for each tenth of the patients by risk. `se` is that of `observed` if the risks are right."""
        tenth = np.empty(len(risk), dtype=np.int64)
        tenth[np.lexsort([tie_breaker, risk])] = np.arange(len(risk)) * 10 // len(risk)
        patients, weight = np.bincount(tenth), np.bincount(tenth, self.weights)
        weight = np.where(weight > 0, weight, np.nan)
        dependence = episode_dependence(self.weights * (self.happened - risk), self.person, tenth)
        columns = {
            "tenth": np.arange(1, 11),
            "patients": patients,
            "predicted": np.bincount(tenth, risk) / patients,
            "observed": np.bincount(tenth, self.weights * self.happened) / weight,
            "se": np.sqrt(dependence * np.bincount(tenth, self.weights**2 * risk * (1 - risk))) / weight,
        }
        return pl.DataFrame(columns, nan_to_null=True)


def concordance(risk: Array, time: Array, event: Array, entry: Array | None = None) -> float:
    """Return Harrell's C: of those still at risk at a patient's event, the share with a lower risk.

    A tie counts half. Two events at one time are not compared, and a censoring at an event's time comes after it.
    """
    rank = np.unique(risk, return_inverse=True)[1]
    places = np.unique([time, time if entry is None else entry], return_inverse=True)[1].reshape(2, -1)
    died_at = 2 * places[0][event]
    counts = _later(2 * places[0] + ~event, rank, died_at, rank[event])
    if entry is not None:  # less those who had not yet entered
        counts -= _later(2 * places[1] + 1, rank, died_at, rank[event])
    lower, tied, pairs = counts
    return float((lower + tied / 2) / pairs) if pairs else np.nan


def _later(place: Array, rank: Array, asked_place: Array, asked_rank: Array) -> Array:
    """Count the pairs with a later place than an asked one: those with a lower rank, those with the same, and all."""
    size = int(max(place.max(), asked_place.max(initial=0))) + 2

    def in_same_class(classes: Array, asked_classes: Array, asked: Array) -> int:
        keys, start = np.sort(classes * size + place), asked_classes * size
        return int((np.searchsorted(keys, start + size) - np.searchsorted(keys, start + asked, side="right")).sum())

    lower = 0
    for bit in range(int(rank.max()).bit_length()):  # a lower rank first differs at a bit where it has 0
        has_bit = (asked_rank >> bit) & 1 == 1
        lower += in_same_class(rank >> bit, (asked_rank[has_bit] >> bit) - 1, asked_place[has_bit])
    return np.array([lower, *(in_same_class(rank * n, asked_rank * n, asked_place) for n in (1, 0))])
