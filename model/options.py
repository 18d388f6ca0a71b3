"""Every option of the model, with its type, default, limits and description. Each is declared only here.

The library's arguments, the study file's `[model]`, the options of the commands and the manual are all made from these
classes. The defaults are the paper's where it has any. This module imports no library, so that help stays quick.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal

Clusters = int | str | Iterable[int]


def option(default: Any, description: str, **limits: float) -> Any:
    """Declare an option. The limits have pydantic's names, such as `ge` for "at least"."""
    return field(default=default, metadata={"description": description, **limits})


@dataclass(kw_only=True, eq=False, repr=False)
class ColumnNames:
    """The columns of a table that are not covariates, and what its times mean."""

    time: str = option("time", "The column of times to the event or to censoring")
    event: str = option("status", "The column that is 1 for the event, and 0 for a censored time")
    competing: int | None = option(
        None, "The value, such as 2, that the event's column has for a competing event, such as death before a return"
    )
    outcome: Literal["death", "readmission"] | None = option(
        None,
        "What to call the event: `death` or `readmission`. By default it is death, or with `competing` just the event",
    )
    person: str | None = option(
        None, "The column that tells which rows are episodes of one person. Without it, each row is another person"
    )
    group: str | None = option("hospital", "The column of hospitals")
    admitted: str | None = option(None, "The column of admission dates. Without it, verdicts do not allow for the date")
    entry: str | None = option(None, "The column of times at which patients came under observation (left truncation)")
    follow_up: float | None = option(None, "Follow-up is cut at this time, so a later event does not count")
    censoring: Literal["independent", "discharge"] | None = option(
        None,
        "With `discharge`, survivors' times are lengths of stay, and the outcome is death in hospital. `independent` "
        "says that they are not, and silences the warning about it",
    )


def column_names_of(owner: object) -> ColumnNames:
    """Take the names from an object that has them as attributes."""
    return ColumnNames(**{one.name: getattr(owner, one.name) for one in fields(ColumnNames)})


@dataclass(kw_only=True, eq=False, repr=False)
class MixtureOptions:
    """The options that only the mixture has."""

    regressors: Sequence[str] = option((), "The columns that multiply the hazard within a cluster")
    formula: str | None = option(None, 'A formula in place of `regressors`, such as `"cr(age, df=3) + sex * copd"`')
    penalty: Literal["lasso"] | None = option(None, "With `lasso`, each cluster keeps only the terms that matter in it")
    strata: str | None = option(None, "A column whose levels each have a baseline of their own")
    continuous: Sequence[str] = option((), "The numeric columns that describe a cluster, as a Gaussian block")
    counts: Sequence[str] = option(
        (), "The columns of whole numbers that describe a cluster, such as scores. They may be skewed, with many zeros"
    )
    categorical: Sequence[str] = option((), "The columns of levels that describe a cluster, each on its own")
    dependent: Sequence[str] = option((), "The binary columns that describe a cluster together, as an Ising block")
    centre: bool = option(False, "Give the baseline at the median of each numeric regressor, and not at 0")
    clusters: Clusters = option((1, 2, 3, 4, 5), 'The numbers of clusters to try, such as `3` or `"1-5"`')  # noqa: RUF009
    baseline: Sequence[str] = option(
        ("exponential", "weibull", "gompertz", "lognormal"),
        "The baseline hazards to try. The others are `loglogistic`, `inverse-weibull`, `log-skew-normal`, `spline` "
        "and `cox`",
    )
    knots: Sequence[float] | None = option(None, "The knots of the `spline`, as times. The outer two are its boundary")
    frailty: Sequence[str] = option(
        ("gamma",),
        "The frailty laws to try. The others are `none`, `inverse-gaussian`, `positive-stable` and `lognormal`",
    )
    algorithm: Literal["cem", "sem", "em"] = option(
        "cem", "`cem` for classification EM, `sem` for stochastic EM, or `em`, which also finds clusters that overlap"
    )
    method: Literal["conditional", "paper"] = option(
        "conditional", "How patients are assigned to clusters, and how starts are found: `conditional` or `paper`"
    )
    starts: int = option(20, "The number of random starts for each model of the grid", ge=1)
    start_column: str | None = option(None, "A column that holds the one partition to start from, with no search")
    tolerance: float = option(1e-05, "A start stops when the objective's relative change is below this", ge=0, lt=1)
    max_iterations: int = option(500, "The most CEM or EM iterations of one start", ge=1)
    sem_iterations: int = option(400, "The number of iterations of an SEM chain, with its burn-in", ge=8)
    burn_in: int = option(100, "The number of SEM iterations that are left out of the means", ge=0)
    min_cluster_patients: int = option(30, "The fewest patients that a cluster may have", ge=1)
    min_cluster_deaths: int = option(10, "The fewest events that a cluster may have", ge=1)
    min_cluster_death_times: int = option(5, "The fewest distinct times of events that a cluster may have", ge=1)
    min_cluster_spread: float = option(
        1.0, "The least SD that a continuous column may have in a cluster, in steps of the column's rounding", gt=0
    )
    time_unit: str | None = option(None, "The unit of the time column, for labels and for following hospitals in time")
    bootstrap: int = option(0, "The number of bootstrap replicates of the whole fit", ge=0, le=10_000)
    sensitivity: bool = option(False, "Fit again with the other method, the next-best model and the Ising block")


@dataclass(kw_only=True, eq=False, repr=False)
class ComparisonOptions:
    """The options that a comparison of hospitals has. The mixture shares the last four."""

    adjust: Sequence[str] | None = option(
        None, "The columns, known on admission, that verdicts allow for. By default they are all the model's covariates"
    )
    comorbidity: Sequence[str] | None = option(
        None,
        "Those columns of `adjust` that come from coded diagnoses. Each hospital's depth of coding is checked by them. "
        "By default they are frailmix's own scores and conditions",
    )
    false_discovery_rate: float = option(
        0.05,
        "The share of flags that may be chance findings. Flags within profiles are held to it separately",
        gt=0,
        lt=1,
    )
    min_group_size: int = option(1, "Hospitals with fewer patients than this are left out", ge=1)
    horizon: float | None = option(
        None, "The time at which risks are given. By default it is the 90th percentile of follow-up", gt=0
    )
    seed: int = option(0, "The seed of every random choice", ge=0)
    jobs: int = option(1, "The cores to use, or 0 for all of them. Results do not depend on it", ge=0, le=1024)


@dataclass(kw_only=True, eq=False, repr=False)
class ModelOptions(ComparisonOptions, MixtureOptions):
    """Everything that decides a fit, other than the table and its `ColumnNames`."""
