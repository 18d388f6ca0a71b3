"""How a user's columns map onto the model's arrays."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from ..numerics.arrays import Array
from .columns import level_codes, numbers, whole_numbers
from .follow_up import FollowUp
from .formula import FittedFormula
from .formula_parsing import parse


class Covariates(NamedTuple):
    """The numbers and the codes of the levels that describe the clusters, with a row for each patient."""

    continuous: Array
    categorical: Array
    dependent: Array
    counts: Array

    @property
    def numbers(self) -> Array:
        """The continuous and then the counted columns, with shape (columns, patients)."""
        return np.concatenate([self.continuous.T, self.counts.T])

    @property
    def codes(self) -> Array:
        """The categorical and then the dependent columns, with shape (columns, patients)."""
        return np.concatenate([self.categorical.T, self.dependent.T])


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
    entry: str | None = None
    strata: str | None = None
    strata_levels: list[str] | None = None
    formula: FittedFormula | None = None
    """If there is a formula, it makes the terms from the columns in `regressors`."""
    follow_up: FollowUp = FollowUp()  # noqa: RUF009
    competing: int | None = None
    """This and the next two fields are new in format 5. They are as in `ColumnNames`."""
    outcome: str | None = None
    person: str | None = None
    counts: dict[str, int] = field(default_factory=dict)
    """The ceiling of each column of counts, which is its largest value rounded up. This is new in format 6."""

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        formula = FittedFormula(**stored["formula"]) if stored.get("formula") else None
        if formula and set(parse(formula.text).names) != set(stored["regressors"]):
            raise ValueError("the formula reads other columns than the model has")
        return replace(cls(**stored), formula=formula, follow_up=FollowUp(*stored.get("follow_up", ())))

    @property
    def terms(self) -> list[str]:
        """The names of the regression coefficients."""
        if self.formula:
            return list(self.formula.terms)
        return [term for name in self.regressors for term in self.terms_of(name)]

    def terms_of(self, regressor: str) -> list[str]:
        if self.formula:
            return [term for term, columns in self.formula.terms.items() if regressor in columns]
        levels = self.regressors[regressor]
        return [regressor] if levels is None else [f"{regressor}[{level}]" for level in levels[1:]]

    @property
    def profile_columns(self) -> list[str]:
        return [*self.continuous, *self.counts, *self.categorical, *self.dependent]

    @property
    def hazard_columns(self) -> list[str]:
        """The columns that a patient's survival within a cluster depends on."""
        return [*self.regressors, *filter(None, [self.strata])]

    def strata_of(self, frame: pl.DataFrame) -> Array | None:
        return level_codes(frame[self.strata], self.strata_levels) if self.strata and self.strata_levels else None

    def design(self, frame: pl.DataFrame) -> Array:
        """Return the values of the terms, with shape (patients, terms)."""
        if self.formula:
            return self.formula.design(frame, self.regressors)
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
        counts = _stack([whole_numbers(frame[name]) for name in self.counts], frame.height, float)
        return Covariates(continuous, codes(self.categorical), codes(self.dependent), counts)


def _stack(columns: list[Array], rows: int, dtype: type) -> Array:
    return np.array(columns, dtype=dtype).reshape(len(columns), rows).T
