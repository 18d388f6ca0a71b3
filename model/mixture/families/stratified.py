"""A baseline of one family for each stratum."""

import numpy as np

from ...numerics.arrays import Array
from .baselines import Baseline, Curves


class Stratified(Baseline):
    """Its parameters are those of the strata, one after another."""

    def __init__(self, family: Baseline, levels: list[str]) -> None:
        self.family, self.strata = family, len(levels)
        self.names = tuple(f"{name}[{level}]" for level in levels for name in family.names)
        self.units, self.positive = family.units * self.strata, family.positive * self.strata
        self.lower, self.upper = family.lower * self.strata, family.upper * self.strata
        self.meaning = f"in each stratum, {family.meaning}"
        self.trial_shapes, self.absorbs_shift = family.trial_shapes, family.absorbs_shift

    def curves(self, working: Array, log_time: Array) -> Curves:
        raise TypeError("A stratified baseline needs each time's stratum.")

    def in_strata(self, working: Array, log_time: Array, stratum: Array | None) -> Curves:
        k, size = len(self.family.names), len(self.names)
        found = np.zeros((2, 1 + size + size**2, len(working), len(log_time)))
        for number in range(self.strata):
            own, times = np.arange(number * k, (number + 1) * k), np.flatnonzero(stratum == number)
            entries = np.concatenate([[0], 1 + own, 1 + size + (own[:, None] * size + own).ravel()])
            places = np.ix_(np.arange(2), entries, np.arange(len(working)), times)
            found[places] = self.family.curves(working[:, own], log_time[times])
        return Curves(*found)

    @property
    def shape_indices(self) -> list[int]:
        k = len(self.family.names)
        return list(range(k - 1, len(self.names), k))

    def start(self, log_rate: float, mean: float, spread: float) -> list[float]:
        return self.family.start(log_rate, mean, spread) * self.strata

    def named(self, working: Array, log_scale: float) -> Array:
        return np.concatenate([self.family.named(part, log_scale) for part in np.split(working, self.strata)])

    def working(self, named: Array) -> Array:
        return np.concatenate([self.family.working(part) for part in np.split(named, self.strata)])
