"""The model's settings, and the checks on them."""

import re
from itertools import pairwise
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, field_validator, model_validator

from ...common.suggestions import suggestion_or_choices
from ...common.user_errors import setting_fault
from .. import defaults
from ..errors import ModelError

MAX_CLUSTERS = 20
_MAX_GRID_STARTS, _MAX_KNOTS = 100_000, 12
MAX_DEPENDENT = 10


def _names(value: Any) -> Any:
    return [name.strip() for name in value.split(",") if name.strip()] if isinstance(value, str) else value


def _clusters(value: Any) -> Any:
    if isinstance(value, str):
        if not re.fullmatch(r"\d{1,3}(-\d{1,3})?(,\d{1,3}(-\d{1,3})?)*", value.replace(" ", "")):
            raise ValueError(f"write a number such as 3, or a range such as 1-5, up to {MAX_CLUSTERS}")
        ranges = [[int(end) for end in part.split("-")] for part in value.split(",")]
        return [number for ends in ranges for number in range(ends[0], ends[-1] + 1)]
    return value if hasattr(value, "__iter__") else [value]


Names = Annotated[tuple[str, ...], BeforeValidator(_names)]


class Outcome(NamedTuple):
    """The names of the columns that are not covariates."""

    time: str
    event: str
    group: str | None
    admitted: str | None = None
    entry: str | None = None


class ModelSettings(BaseModel):
    """Everything that decides a fit, other than the table and its `Outcome`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    regressors: Names = Field(default=(), description="Columns that multiply the hazard within a cluster")
    formula: str | None = Field(
        default=None, description='In place of `regressors`, such as `"cr(age, df=3) + sex * copd"`'
    )
    penalty: Literal["lasso"] | None = Field(
        default=None, description="`lasso` lets each cluster keep only the terms that matter in it"
    )
    strata: str | None = Field(default=None, description="A column whose levels each have a baseline of their own")
    continuous: Names = Field(default=(), description="Numeric columns that describe a cluster")
    categorical: Names = Field(default=(), description="Columns of levels that describe a cluster")
    dependent: Names = Field(default=(), description="Binary columns modelled together, as an Ising block")
    adjust: Names | None = Field(
        default=None,
        description="Columns known on admission, for the risk model; by default every regressor and covariate",
    )
    centre: bool = Field(
        default=False,
        description="Put the baseline at the median of each numeric regressor that is not 0/1, and not at 0",
    )
    clusters: Annotated[tuple[int, ...], BeforeValidator(_clusters)] = Field(
        default=defaults.CLUSTERS, description="Numbers of clusters to try"
    )
    baseline: Names = Field(default=defaults.BASELINE, description="Baseline hazards to try")
    knots: Annotated[tuple[float, ...] | None, BeforeValidator(_names)] = Field(
        default=None, description="The knots of the `spline` baseline, as times; the first and last are its boundary"
    )
    frailty: Names = Field(default=defaults.FRAILTY, description="Frailty laws to try")
    algorithm: Literal["cem", "sem"] = Field(
        default=defaults.ALGORITHM, description="`cem` for classification EM, or `sem` for stochastic EM"
    )
    method: Literal["conditional", "paper"] = Field(
        default=defaults.METHOD, description="How patients are assigned to clusters: `conditional` or `paper`"
    )
    starts: int = Field(default=defaults.STARTS, ge=1, description="k-prototypes starts for each candidate of the grid")
    start_column: str | None = Field(
        default=None, description="Run once from the partition in this column, with no search"
    )
    tolerance: float = Field(
        default=defaults.TOLERANCE,
        ge=0,
        lt=1,
        description="A start stops when the objective's relative change is below this",
    )
    max_iterations: int = Field(
        default=defaults.MAX_ITERATIONS, ge=1, description="The most CEM iterations of one start"
    )
    sem_iterations: int = Field(
        default=defaults.SEM_ITERATIONS, ge=8, description="Iterations of an SEM chain, burn-in included"
    )
    burn_in: int = Field(default=defaults.BURN_IN, ge=0, description="SEM iterations left out of the means")
    min_group_size: int = Field(
        default=defaults.MIN_GROUP_SIZE, ge=1, description="Hospitals with fewer patients are left out"
    )
    min_cluster_patients: int = Field(
        default=defaults.MIN_CLUSTER_PATIENTS, ge=1, description="The fewest patients in an admissible cluster"
    )
    min_cluster_deaths: int = Field(
        default=defaults.MIN_CLUSTER_DEATHS, ge=1, description="The fewest deaths in an admissible cluster"
    )
    min_cluster_death_times: int = Field(
        default=defaults.MIN_CLUSTER_DEATH_TIMES,
        ge=1,
        description="The fewest distinct death times in an admissible cluster",
    )
    min_cluster_spread: float = Field(
        default=defaults.MIN_CLUSTER_SPREAD,
        gt=0,
        description="The least SD of a continuous column in a cluster, in steps of the column's rounding",
    )
    false_discovery_rate: float = Field(
        default=defaults.FALSE_DISCOVERY_RATE,
        gt=0,
        lt=1,
        description="The share of all flags, of hospitals and within profiles, that may be false",
    )
    horizon: float | None = Field(
        default=None,
        gt=0,
        description="When mortality is standardised and predicted; by default the 90th percentile of follow-up",
    )
    time_unit: str | None = Field(
        default=None, description="The unit of the time column, for labels and for following hospitals in time"
    )
    bootstrap: int = Field(
        default=defaults.BOOTSTRAP, ge=0, le=10_000, description="Bootstrap replicates of the whole fit"
    )
    sensitivity: bool = Field(
        default=False, description="Refit with the other method, the next-best model and the Ising block"
    )
    seed: int = Field(default=defaults.SEED, ge=0, description="Seed of every random choice")
    jobs: int = Field(
        default=defaults.JOBS,
        ge=0,
        le=1024,
        description="The cores to use, or 0 for all of them. Results do not depend on it",
    )

    @field_validator("clusters")
    @classmethod
    def _known_clusters(cls, clusters: tuple[int, ...]) -> tuple[int, ...]:
        if not clusters or min(clusters) < 1 or max(clusters) > MAX_CLUSTERS:
            raise ValueError(f"give at least one number of clusters, from 1 to {MAX_CLUSTERS}")
        return tuple(sorted(set(clusters)))

    @field_validator("baseline")
    @classmethod
    def _known_baselines(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        from .families.spans import BASELINE_NAMES  # with SciPy, which a study with the default need not wait for

        return _among(names, list(BASELINE_NAMES))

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
            raise ValueError("knots are for the spline baseline; add it to baseline")
        if self.strata in self.regressor_columns and not self.formula:
            raise ValueError(f"'{self.strata}' has a baseline for each level, so it cannot also be a regressor")
        if self.penalty and self.algorithm == "sem":
            raise ValueError("penalty needs the algorithm cem")
        if "cox" in self.baseline and not (
            (self.baseline, self.clusters) == (("cox",), (1,))
            and self.frailty in (("gamma",), ("none",))
            and not (self.penalty or self.bootstrap or self.start_column)
        ):
            raise ValueError(
                "cox has a partial likelihood, so it must be the only baseline, with clusters = 1, the frailty gamma "
                "or none, and no penalty, bootstrap or start_column; for a flexible baseline with those, use spline"
            )
        return self

    @field_validator("frailty")
    @classmethod
    def _known_laws(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        from .families.laws import LAWS

        return _among(names, list(LAWS))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for names in (
            self.regressors,
            self.adjust or (),
            self.categorical,
            self.continuous + self.independent + self.dependent,
        ):
            if twice := [name for name in names if names.count(name) > 1]:
                raise ValueError(f"column '{twice[0]}' is listed twice; name it once")
        if self.dependent and not 2 <= len(self.dependent) <= MAX_DEPENDENT:
            raise ValueError(f"dependent takes from 2 to {MAX_DEPENDENT} binary columns")
        if self.sem_iterations < self.burn_in + 8:
            raise ValueError("sem_iterations must exceed burn_in by at least 8")
        size = len(self.clusters) * len(self.baseline) * len(self.frailty) * self.starts
        if size > _MAX_GRID_STARTS:
            raise ValueError(
                f"the grid has {size:,} starts and the limit is {_MAX_GRID_STARTS:,}; lower starts or clusters"
            )
        return self

    @property
    def independent(self) -> tuple[str, ...]:
        """The categorical columns outside the Ising block."""
        return tuple(name for name in self.categorical if name not in self.dependent)

    @property
    def regressor_columns(self) -> tuple[str, ...]:
        if self.formula is None:
            return self.regressors
        from ..data.formula_parsing import parse

        return parse(self.formula).names

    @property
    def covariates(self) -> tuple[str, ...]:
        """Every column of the mixture, other than its outcome."""
        in_hazard = (*self.regressor_columns, *filter(None, [self.strata]))
        return tuple(dict.fromkeys(self.continuous + self.categorical + self.dependent + in_hazard))

    @property
    def case_mix(self) -> tuple[str, ...]:
        return self.covariates if self.adjust is None else self.adjust

    @classmethod
    def checked(cls, **values: Any) -> Self:
        """Build the settings, with a plain message for each value at fault."""
        try:
            return cls(**values)
        except ValidationError as error:
            faults = [": ".join([*map(str, fault["loc"][:1]), setting_fault(fault)]) for fault in error.errors()]
            raise ModelError("; ".join(faults)) from None


def _among(names: tuple[str, ...], known: list[str]) -> tuple[str, ...]:
    for name in names or ("",):
        if name not in known:
            raise ValueError(f"'{name}' is not known.{suggestion_or_choices(name, known)}")
    return tuple(dict.fromkeys(names))
