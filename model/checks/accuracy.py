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
    def by(cls, horizon: float, time: Array, event: Array) -> "Fates":
        times, index = np.unique(time, return_inverse=True)
        censored, leaving = np.bincount(index, ~event), np.bincount(index)
        outliving = len(time) - leaving.cumsum() + censored
        uncensored = np.concatenate([[1], np.cumprod(1 - censored / np.maximum(outliving, 1))])
        died = event & (time <= horizon)
        known = died | (time >= horizon)
        chance = uncensored[np.searchsorted(times, np.minimum(time, horizon))]
        return cls(died, known / np.where(known, chance, 1))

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
