"""The model's settings, and the checks on them."""

import re
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, field_validator, model_validator

from ..common.suggestions import suggestion_or_choices
from ..common.user_errors import setting_fault
from . import defaults
from .errors import ModelError

MAX_CLUSTERS = 20
_MAX_GRID_STARTS = 100_000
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


class ModelSettings(BaseModel):
    """Everything that decides a fit, other than the table and its `Outcome`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    regressors: Names = Field(default=(), description="Columns that multiply the hazard within a cluster")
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
    frailty: Names = Field(default=defaults.FRAILTY, description="Frailty laws to try")
    algorithm: Literal["cem", "sem"] = Field(
        default=defaults.ALGORITHM, description="Classification EM or stochastic EM"
    )
    method: Literal["conditional", "paper"] = Field(
        default=defaults.METHOD, description="How a patient is scored and starts found"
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
        description="Controlled over all flags, of hospitals and within profiles",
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
        description="Processes to use; 0 is one a core. Results do not depend on it",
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
        from .families.baselines import BASELINES  # with SciPy, which a study that keeps the default need not wait for

        return _among(names, list(BASELINES))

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
    def covariates(self) -> tuple[str, ...]:
        """Every column of the mixture, other than its outcome."""
        return tuple(dict.fromkeys(self.continuous + self.categorical + self.dependent + self.regressors))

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
