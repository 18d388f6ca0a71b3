"""The checks on the model's options, and what follows from them. `options.py` declares the options."""

from itertools import pairwise
from typing import TYPE_CHECKING, Self

from pydantic import field_validator, model_validator

from ...common.suggestions import suggestion_or_choices
from ..checked_options import Checked, check_listed_once, with_limits
from ..data.column_uses import ColumnUses, comorbidity_among
from ..options import ColumnNames, ModelOptions

MAX_CLUSTERS = 20
MAX_DEPENDENT = 10
_MAX_GRID_STARTS, _MAX_KNOTS = 100_000, 12
_DAYS_A_UNIT = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}


class ModelSettings(with_limits(ModelOptions), Checked):
    """The checks import the families and the formula parser late, so that a study without them loads quickly."""

    if TYPE_CHECKING:
        clusters: tuple[int, ...] = ()  # pyright: ignore[reportIncompatibleVariableOverride]

    @field_validator("clusters")
    @classmethod
    def _known_clusters(cls, clusters: tuple[int, ...]) -> tuple[int, ...]:
        if not clusters or min(clusters) < 1 or max(clusters) > MAX_CLUSTERS:
            raise ValueError(f"give at least one number of clusters, from 1 to {MAX_CLUSTERS}")
        return tuple(sorted(set(clusters)))

    @field_validator("baseline")
    @classmethod
    def _known_baselines(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        from .families.spans import BASELINE_NAMES

        return _among(names, list(BASELINE_NAMES))

    @field_validator("frailty")
    @classmethod
    def _known_laws(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        from .families.laws import LAWS

        return _among(names, list(LAWS))

    @field_validator("formula")
    @classmethod
    def _harmless(cls, formula: str | None) -> str | None:
        if formula is not None:
            from ..data.formula_parsing import parse

            parse(formula)
        return formula

    @field_validator("knots")
    @classmethod
    def _rising(cls, knots: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if knots is not None and not (2 <= len(knots) <= _MAX_KNOTS and all(a < b for a, b in pairwise((0, *knots)))):
            raise ValueError(f"give from 2 to {_MAX_KNOTS} positive times, in rising order")
        return knots

    @model_validator(mode="after")
    def _compatible(self) -> Self:
        if self.formula and self.regressors:
            raise ValueError("give regressors or a formula, and not both")
        if self.knots and "spline" not in self.baseline:
            raise ValueError("knots are for the spline baseline. Add spline to baseline, or remove the knots")
        if self.strata in self.regressor_columns and not self.formula:
            raise ValueError(f"'{self.strata}' has a baseline for each level, so it cannot also be a regressor")
        if self.penalty and self.algorithm == "sem":
            raise ValueError("penalty needs the algorithm cem or em")
        if self.algorithm == "em":
            self._check_em()
        if "cox" in self.baseline and not (
            (self.baseline, self.clusters) == (("cox",), (1,))
            and self.frailty in (("gamma",), ("none",))
            and not (self.penalty or self.bootstrap or self.start_column)
        ):
            raise ValueError(
                "cox has a partial likelihood, so it must be the only baseline, with clusters = 1, the frailty gamma "
                "or none, and no penalty, bootstrap or start_column. For a flexible baseline with those, use spline"
            )
        in_blocks = (*self.continuous, *self.counts, *self.independent, *self.dependent)
        for names in (self.regressors, self.adjust or (), self.categorical, in_blocks):
            check_listed_once(names)
        if self.comorbidity:
            comorbidity_among(self.case_mix, self.comorbidity)
        if self.dependent and not 2 <= len(self.dependent) <= MAX_DEPENDENT:
            raise ValueError(f"dependent takes from 2 to {MAX_DEPENDENT} binary columns")
        if self.sem_iterations < self.burn_in + 8:
            raise ValueError("sem_iterations must exceed burn_in by at least 8")
        size = len(self.clusters) * len(self.baseline) * len(self.frailty) * self.starts
        if size > _MAX_GRID_STARTS:
            raise ValueError(
                f"the grid has {size:,} starts and the limit is {_MAX_GRID_STARTS:,}. Lower starts or clusters"
            )
        return self

    def _check_em(self) -> None:
        from .families.laws import LAWS

        if self.method == "paper":
            raise ValueError(
                "the algorithm em does not work with the method paper. Remove method, or use the algorithm cem"
            )
        if refused := [name for name in self.frailty if not LAWS[name].has_mean]:
            others = ", ".join(name for name, law in LAWS.items() if law.has_mean)
            raise ValueError(
                f"the algorithm em cannot fit the frailty {refused[0]}. EM needs the frailty's mean, and this law has "
                f"none. Use the algorithm cem, or one of these frailties: {others}"
            )

    @property
    def independent(self) -> tuple[str, ...]:
        """The categorical columns outside the Ising block."""
        return tuple(name for name in self.categorical if name not in self.dependent)

    @property
    def regressor_columns(self) -> tuple[str, ...]:
        if self.formula is None:
            return tuple(self.regressors)
        from ..data.formula_parsing import parse

        return parse(self.formula).names

    @property
    def hazard_levels(self) -> tuple[str, ...]:
        """The columns of the hazard that have levels even if they hold numbers."""
        strata = (self.strata,) if self.strata else ()
        if self.formula is None:
            return strata
        from ..data.formula_parsing import parse

        return (*parse(self.formula).levelled.values(), *strata)

    @property
    def covariates(self) -> tuple[str, ...]:
        """Every column of the mixture, other than its outcome."""
        describing = (*self.continuous, *self.counts, *self.categorical, *self.dependent)
        return tuple(dict.fromkeys((*describing, *self.regressor_columns, *self.hazard_levels)))

    @property
    def case_mix(self) -> tuple[str, ...]:
        """The columns that the verdicts allow for."""
        return self.covariates if self.adjust is None else tuple(self.adjust)

    def column_uses(self, names: ColumnNames) -> ColumnUses:
        return ColumnUses(
            names,
            case_mix=self.case_mix,
            listed=(*self.regressor_columns, *(self.adjust or ())),
            levels=(*self.categorical, *self.dependent, *self.hazard_levels),
            numbers=(*self.continuous, *self.counts),
            regressors=[name for name in self.regressor_columns if name not in self.hazard_levels],
            partition=self.start_column,
            comorbidity=comorbidity_among(self.case_mix, self.comorbidity),
        )

    def known_time_unit(self, column: str) -> str | None:
        """Return the stated unit, or else the name of the time column if that is a unit."""
        is_unit = column.lower() in [f"{unit}s" for unit in _DAYS_A_UNIT]
        return self.time_unit or (column if is_unit else None)

    def time_label(self, column: str) -> str:
        """Return the unit for a label, or the time column's name in brackets if the unit is not known."""
        return self.known_time_unit(column) or f"[{column}]"

    def days_a_unit(self, column: str) -> float | None:
        """Return the length of the unit of time in days, or None if the unit is not known."""
        return _DAYS_A_UNIT.get((self.known_time_unit(column) or "").lower().removesuffix("s"))


def _among(names: tuple[str, ...], known: list[str]) -> tuple[str, ...]:
    for name in names or ("",):
        if name not in known:
            raise ValueError(f"'{name}' is not known.{suggestion_or_choices(name, known)}")
    return tuple(dict.fromkeys(names))
