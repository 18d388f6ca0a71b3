"""How well predicted risks of death by a horizon match what happened.

A patient censored before the horizon has no known fate. The others are weighted by the inverse of their probability of
staying uncensored, from a Kaplan-Meier estimate in which deaths come before the censoring at the same time.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from ..numerics.arrays import Array


class Fates(NamedTuple):
    died: Array
    """By the horizon."""
    weights: Array

    @classmethod
    def by(cls, horizon: float, time: Array, event: Array, entry: Array | None = None) -> "Fates":
        """With `entry`, all must have entered before the horizon."""
        times, index = np.unique(time, return_inverse=True)
        censored, leaving = np.bincount(index, ~event), np.bincount(index)
        entered = len(time) if entry is None else np.searchsorted(np.sort(entry), times)
        outliving = entered - leaving.cumsum() + censored
        uncensored = np.concatenate([[1], np.cumprod(1 - censored / np.maximum(outliving, 1))])
        died = event & (time <= horizon)
        known = died | (time >= horizon)
        chance = uncensored[np.searchsorted(times, np.minimum(time, horizon))]
        if entry is not None:
            with np.errstate(all="ignore"):  # where everyone at risk was censored, later entrants start afresh
                chance = np.nan_to_num(chance / uncensored[np.searchsorted(times, entry, side="right")], nan=1)
        return cls(died, known / np.where(known & (chance > 0), chance, 1))

    @property
    def has_both(self) -> bool:
        return bool(self.died.any() and self.weights[~self.died].any())

    def auc(self, risk: Array) -> float:
        """The chance that a patient who died had a higher risk than one who lived. A tie counts half."""
        rank = np.unique(risk, return_inverse=True)[1]
        dead, alive = np.bincount(rank, self.weights * self.died), np.bincount(rank, self.weights * ~self.died)
        return float(dead @ (alive.cumsum() - alive / 2) / (dead.sum() * alive.sum()))

    def squared_errors(self, risk: Array) -> Array:
        """Their mean is the Brier score."""
        return self.weights * (self.died - risk) ** 2

    def calibration(self, risk: Array, tie_breaker: Array) -> pl.DataFrame:
        """A row for each tenth of the patients by risk. `se` is that of `observed`, were the risks right."""
        tenth = np.empty(len(risk), dtype=np.int64)
        tenth[np.lexsort([tie_breaker, risk])] = np.arange(len(risk)) * 10 // len(risk)
        patients, weight = np.bincount(tenth), np.bincount(tenth, self.weights)
        weight = np.where(weight > 0, weight, np.nan)
        columns = {
            "tenth": np.arange(1, 11),
            "patients": patients,
            "predicted": np.bincount(tenth, risk) / patients,
            "observed": np.bincount(tenth, self.weights * self.died) / weight,
            "se": np.sqrt(np.bincount(tenth, self.weights**2 * risk * (1 - risk))) / weight,
        }
        return pl.DataFrame(columns, nan_to_null=True)


def concordance(risk: Array, time: Array, event: Array, entry: Array | None = None) -> float:
    """Harrell's C: of those still at risk when a patient died, the share with a lower risk. A tie counts half.

    Two deaths at one time are not compared, and a censoring at a death's time comes after it.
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
    """The pairs with a later place than an asked one: those with a lower rank, those with the same, and all."""
    size = int(max(place.max(), asked_place.max(initial=0))) + 2

    def in_same_class(classes: Array, asked_classes: Array, asked: Array) -> int:
        keys, start = np.sort(classes * size + place), asked_classes * size
        return int((np.searchsorted(keys, start + size) - np.searchsorted(keys, start + asked, side="right")).sum())

    lower = 0
    for bit in range(int(rank.max()).bit_length()):  # a lower rank first differs at a bit where it has 0
        has_bit = (asked_rank >> bit) & 1 == 1
        lower += in_same_class(rank >> bit, (asked_rank[has_bit] >> bit) - 1, asked_place[has_bit])
    return np.array([lower, *(in_same_class(rank * n, asked_rank * n, asked_place) for n in (1, 0))])
