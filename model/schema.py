"""How a user's columns map onto the model's arrays."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from .columns import level_codes, numbers
from .numerics.arrays import Array


class Covariates(NamedTuple):
    """One row a patient: continuous values, and the index of each categorical and dependent level."""

    continuous: Array
    categorical: Array
    dependent: Array


@dataclass(frozen=True)
class Schema:
    """Column names and levels, as fixed when the model was fitted. Ids and levels are held as text."""

    time: str
    event: str
    group: str | None
    regressors: dict[str, list[str] | None]
    """The levels of each text regressor, the reference first. None marks a numeric one."""
    continuous: dict[str, float]
    """A central value of each column, subtracted before squaring to keep precision."""
    categorical: dict[str, list[str]]
    dependent: dict[str, list[str]]
    groups: list[str]

    @property
    def terms(self) -> list[str]:
        """The names of the regression coefficients."""
        return [term for name in self.regressors for term in self.terms_of(name)]

    def terms_of(self, regressor: str) -> list[str]:
        levels = self.regressors[regressor]
        return [regressor] if levels is None else [f"{regressor}[{level}]" for level in levels[1:]]

    @property
    def profile_columns(self) -> list[str]:
        return [*self.continuous, *self.categorical, *self.dependent]

    def design(self, frame: pl.DataFrame) -> Array:
        """The regressors, (patients, terms)."""
        columns: list[Array] = []
        for name, levels in self.regressors.items():
            if levels is None:
                columns.append(numbers(frame[name]))
            else:
                codes = level_codes(frame[name], levels)
                columns += [codes == code for code in range(1, len(levels))]
        return _stack(columns, frame.height, float)

    def covariates(self, frame: pl.DataFrame) -> Covariates:
        def codes(columns: dict[str, list[str]]) -> Array:
            return _stack([level_codes(frame[name], levels) for name, levels in columns.items()], frame.height, np.int8)

        continuous = _stack([numbers(frame[name]) for name in self.continuous], frame.height, float)
        return Covariates(continuous, codes(self.categorical), codes(self.dependent))


def _stack(columns: list[Array], rows: int, dtype: type) -> Array:
    return np.array(columns, dtype=dtype).reshape(len(columns), rows).T
