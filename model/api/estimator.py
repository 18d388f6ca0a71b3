"""The library's public face."""

import inspect
import os
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import polars as pl

from ...common.suggestions import suggestion_or_choices
from .. import defaults
from ..data.columns import is_duration
from ..errors import FitWarning, ModelError
from ..mixture.inputs import prepare
from ..mixture.settings import ModelSettings, Outcome
from ..numerics.arrays import Array
from ..numerics.workers import Runner
from .analysis import analyse
from .frames import NotFittedError, with_outcome
from .plotting import Plotting
from .predicting import Predicting
from .results import Results, table_from_json, table_to_json
from .summary import Summary, summarise


def _table(name: str, description: str) -> property:
    def get(self: "FrailtyCWM") -> pl.DataFrame | None:
        return self._shown(self._fitted.tables.get(name))

    return property(get, doc=description)


def _selected(column: str, description: str) -> property:
    return property(lambda self: self._fitted.selected[column], doc=description)


class FrailtyCWM(Predicting, Plotting):
    """A cluster-weighted mixture of shared-frailty survival models, chosen from a grid by BIC.

    Each cluster is a kind of patient. The `continuous`, `categorical` and `dependent` columns describe who is in it.
    Within a cluster, a patient's hazard is the product of a baseline, the effects of the `regressors`, and the frailty
    of their hospital. Clusters are numbered from 1, starting with the highest mortality.

    Hospitals are judged by a separate risk model, which adjusts for the columns in `adjust` and for the dates in
    `admitted`.

    Every argument is given by keyword. A list may also be given as text with commas, such as `"age,mcs"`.

    Parameters
    ----------
    time : str
        The column of times to death or censoring. It may hold numbers or durations.
    event : str
        The column that is 1 for a death.
    group : str or None
        The column of hospitals. With None, no frailty is fitted, and a model of one cluster skips the risk model too.
    admitted : str, optional
        The column of admission dates, as dates, as text such as 2020-12-31, or as numbers. Without it, the hospitals'
        verdicts are not adjusted for time.
    entry : str, optional
        The column of times at which patients came under observation, for left truncation.
    regressors : list of str
        The columns that multiply the hazard within a cluster.
    formula : str, optional
        A formula in place of `regressors`, such as `"cr(age, df=3) + sex * copd"`.
    penalty : "lasso", optional
        With it, each cluster keeps only the terms that matter in it.
    strata : str, optional
        A column whose levels each have a baseline of their own.
    continuous, categorical, dependent : list of str
        The columns that describe a cluster. They are modelled as Gaussian, as multinomial, and as an Ising block.
    adjust : list of str, optional
        The columns of the risk model. By default they are all the regressors and all that describe a cluster.
    centre : bool
        Whether the baseline stands at the medians of the numeric regressors, and not at 0.
    clusters : int, str or iterable of int
        The numbers of clusters to try, such as `3` or `"1-5"`.
    baseline, frailty : str or list of str
        The baseline hazards and the frailty laws to try.
    knots : list of float, optional
        The knots of the baseline `"spline"`, as times.
    algorithm, method : str
        The algorithm is `"cem"` or `"sem"`, and the method is `"conditional"` or `"paper"`.
    starts, start_column
        The number of random starts, or a column that holds the one partition to start from.
    tolerance, max_iterations, sem_iterations, burn_in
        When the fitting stops.
    min_group_size : int
        Hospitals with fewer patients are left out.
    min_cluster_patients, min_cluster_deaths, min_cluster_death_times, min_cluster_spread
        The limits below which a cluster is not admissible.
    false_discovery_rate : float
        The share of the hospitals' flags that may be chance findings.
    horizon : float, optional
        The time at which mortality is standardised and predicted.
    time_unit : str, optional
        The unit of the time column, such as `"days"`.
    bootstrap : int
        The number of bootstrap replicates of the whole fit.
    sensitivity : bool
        Whether to fit again under other reasonable choices.
    seed, jobs : int
        The seed of every random choice, and the number of cores to use.
    output : "polars" or "pandas"
        The kind of frame in which result tables are returned.

    Examples
    --------
    >>> from frailmix import FrailtyCWM, datasets
    >>> patients = datasets.load_heart_failure()
    >>> model = FrailtyCWM(
    ...     time="days", continuous=["age", "mcs"], regressors=["pna", "rf"], clusters=2, baseline="lognormal", starts=2
    ... ).fit(patients)
    >>> model.n_clusters_
    2
    """

    def __init__(
        self,
        *,
        time: str = "time",
        event: str = "status",
        group: str | None = "hospital",
        admitted: str | None = None,
        entry: str | None = None,
        regressors: Sequence[str] = (),
        formula: str | None = None,
        penalty: Literal["lasso"] | None = None,
        strata: str | None = None,
        continuous: Sequence[str] = (),
        categorical: Sequence[str] = (),
        dependent: Sequence[str] = (),
        adjust: Sequence[str] | None = None,
        centre: bool = False,
        clusters: int | str | Iterable[int] = defaults.CLUSTERS,
        baseline: Sequence[str] = defaults.BASELINE,
        knots: Sequence[float] | None = None,
        frailty: Sequence[str] = defaults.FRAILTY,
        algorithm: Literal["cem", "sem"] = defaults.ALGORITHM,
        method: Literal["conditional", "paper"] = defaults.METHOD,
        starts: int = defaults.STARTS,
        start_column: str | None = None,
        tolerance: float = defaults.TOLERANCE,
        max_iterations: int = defaults.MAX_ITERATIONS,
        sem_iterations: int = defaults.SEM_ITERATIONS,
        burn_in: int = defaults.BURN_IN,
        min_group_size: int = defaults.MIN_GROUP_SIZE,
        min_cluster_patients: int = defaults.MIN_CLUSTER_PATIENTS,
        min_cluster_deaths: int = defaults.MIN_CLUSTER_DEATHS,
        min_cluster_death_times: int = defaults.MIN_CLUSTER_DEATH_TIMES,
        min_cluster_spread: float = defaults.MIN_CLUSTER_SPREAD,
        false_discovery_rate: float = defaults.FALSE_DISCOVERY_RATE,
        horizon: float | None = None,
        time_unit: str | None = None,
        bootstrap: int = defaults.BOOTSTRAP,
        sensitivity: bool = False,
        seed: int = defaults.SEED,
        jobs: int = defaults.JOBS,
        output: Literal["polars", "pandas"] = "polars",
    ) -> None:
        given = locals()
        self._results: Results | None = None
        self._assignments: pl.DataFrame | None = None
        self.set_params(**{name: given[name] for name in _DEFAULTS})

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Give the constructor's arguments, as in scikit-learn.

        Parameters
        ----------
        deep : bool
            Ignored, since no argument is an estimator.

        Returns
        -------
        dict
            The value of each argument, by its name.

        Examples
        --------
        >>> model.get_params()["clusters"]
        2
        """
        return {name: getattr(self, name) for name in _DEFAULTS}

    def set_params(self, **params: Any) -> Self:
        """Change arguments for the next `fit`. `output` applies at once.

        Parameters
        ----------
        **params
            Any of the constructor's arguments.

        Returns
        -------
        FrailtyCWM
            This model.

        Examples
        --------
        >>> FrailtyCWM().set_params(starts=5)
        FrailtyCWM(starts=5)
        """
        for name, value in params.items():
            if name not in _DEFAULTS:
                raise ModelError(f"'{name}' is not a setting.{suggestion_or_choices(name, list(_DEFAULTS))}")
            setattr(self, name, value)
        return self

    def __repr__(self) -> str:
        changed = [
            f"{name}={value!r}" for name, value in self.get_params().items() if repr(value) != repr(_DEFAULTS[name])
        ]
        return f"FrailtyCWM({', '.join(changed)})"

    def fit(self, frame: Any, y: Any = None) -> Self:
        """Fit the grid, and keep the model with the highest BIC.

        Parameters
        ----------
        frame : Polars or pandas DataFrame
            One row for each patient. Rows with a missing value are left out, with a `FitWarning`.
        y : optional
            The outcome, where the frame does not hold it: two columns with the time and then the event, or
            scikit-survival's structured array.

        Returns
        -------
        FrailtyCWM
            This model, which is now fitted.

        Examples
        --------
        >>> regression = FrailtyCWM(regressors="age", clusters=1, baseline="weibull")
        >>> regression.fit(patients.select("age", "hospital"), patients.select("days", "status")).baseline_
        'weibull'
        """
        params = self.get_params()
        outcome = Outcome(*(params.pop(name) for name in Outcome._fields))
        del params["output"]
        self._shown(pl.DataFrame())  # a wrong output is found before the long work
        frame = with_outcome(frame, y, outcome.time, outcome.event)
        if is_duration(frame, outcome.time):
            if params["time_unit"] not in (None, "days"):
                raise ModelError(f"Column '{outcome.time}' holds durations, which are read as days. Remove time_unit.")
            params["time_unit"] = "days"
        settings = ModelSettings.checked(**params | ({"frailty": "none"} if outcome.group is None else {}))
        analysis = analyse(prepare(frame, outcome, settings), settings, Runner(settings.jobs))
        self._results, self._assignments = analysis.results, analysis.assignments
        for warning in self.warnings_:
            warnings.warn(warning, FitWarning, stacklevel=2)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return self._results is not None

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags  # only scikit-learn calls this

        inputs = InputTags(allow_nan=True, string=True, categorical=True)
        return Tags(estimator_type=None, target_tags=TargetTags(required=False), input_tags=inputs)

    n_clusters_ = _selected("clusters", "The selected number of clusters.")
    baseline_ = _selected("baseline", "The selected baseline hazard.")
    frailty_ = _selected("frailty", "The selected frailty law.")
    loglik_ = _selected("loglik", "The selected fit's classification log likelihood.")
    bic_ = _selected("bic", "The selected fit's BIC, which is 2ℓ − k ln N. Higher is better.")
    grid_ = _table("grid", "A row for each number of clusters, baseline and frailty law.")
    parameters_ = _table("parameters", "A row for each parameter of each cluster.")
    clusters_ = _table("clusters", "Each cluster's size, mortality, Kendall's τ and stability.")
    frailties_ = _table("frailties", "Each hospital's frailty in each cluster. It is not adjusted for case mix.")
    hospitals_ = _table("hospitals", "Each hospital's deaths against the risk model's, and its verdict.")
    profile_verdicts_ = _table("profile_verdicts", "Each hospital's verdict within each profile.")
    performance_ = _table("performance", "The cross-validated AUC and Brier score of the risk model and the mixture.")
    calibration_ = _table("calibration", "Both models' cross-validated predictions and the deaths, by tenth of risk.")
    profile_checks_ = _table("profile_checks", "Whether the clusters are real, and what they add.")
    trace_ = _table("trace", "The selected fit's objective after each iteration.")
    starts_ = _table("starts", "The outcome of every start.")
    sensitivity_ = _table("sensitivity", "A row for each alternative fit, or None without `sensitivity`.")

    @property
    def warnings_(self) -> list[str]:
        """The texts that `fit` raised as `FitWarning`. Only the summary warns of a low AUC."""
        # Weak regressors are no fault in a regression. The summary and `performance_` show it.
        return [str(notice) for notice in self._fitted.notices if notice.kind != "weak"]

    @property
    def assignments_(self) -> pl.DataFrame:
        """Each row that was used, with its number from 1, its cluster, and its probability of each cluster."""
        if self._fitted and self._assignments is None:
            raise NotFittedError("A saved model holds nothing about single patients. Use predict(frame).")
        return self._shown(self._assignments)

    @property
    def labels_(self) -> Array:
        """The cluster of each row of the frame, or 0 where the row was left out."""
        labels = np.zeros(self._fitted.attrition["rows"], dtype=np.int64)
        labels[self.assignments_["row"].to_numpy() - 1] = self.assignments_["cluster"]
        return labels

    def summary(self) -> Summary:
        """Describe the fit in one page. Print the result, or leave it as the last line of a notebook cell.

        Returns
        -------
        Summary
            An object that shows as text in a terminal, and as tables in a notebook.

        Examples
        --------
        >>> str(model.summary()).splitlines()[0]
        '2 clusters, lognormal baseline, frailty gamma (conditional CEM)'
        """
        return summarise(self._fitted)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model and its tables as JSON. The file holds exact hospital counts, but no patient's row.

        Under Cox's baseline it also holds the distinct times of death. A model can be pickled too. The pickle holds
        the same JSON, and also each patient's cluster probabilities.

        Parameters
        ----------
        path : str or path
            The file to write.

        Examples
        --------
        >>> model.save("model.json")
        """
        self._fitted.save(Path(path))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Open a file written by `save`, or the model.json of `frailmix fit` or of a run.

        Parameters
        ----------
        path : str or path
            The file to read.

        Returns
        -------
        FrailtyCWM
            The fitted model. It has no `assignments_` or `labels_`, because the file holds no patient's row.

        Examples
        --------
        >>> model.save("model.json")
        >>> FrailtyCWM.load("model.json").bic_ == model.bic_
        True
        """
        results = Results.load(Path(path))
        schema = results.mixture.schema
        admitted = results.comparison.admitted if results.comparison else None
        model = cls(
            time=schema.time,
            event=schema.event,
            group=schema.group,
            admitted=admitted,
            entry=schema.entry,
            **results.settings.model_dump(),
        )
        model._results = results
        return model

    def __getstate__(self) -> dict[str, Any]:
        """The arguments, and the fit in its JSON form. A pickle then names no class but this one."""
        return self.__dict__ | {
            "_results": None if self._results is None else self._results.to_json(),
            "_assignments": None if self._assignments is None else table_to_json(self._assignments),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        results, assignments = state["_results"], state["_assignments"]
        if isinstance(results, Results):  # version 0.1 pickled the objects themselves
            results = results.to_json()
        self.__dict__ |= _DEFAULTS | state
        self._results = None if results is None else Results.from_json(results, "The pickle")
        self._assignments = table_from_json(assignments) if isinstance(assignments, dict) else assignments


# Pickles name the class by its public place, which stays wherever this file moves.
FrailtyCWM.__module__ = "frailmix.model"
_DEFAULTS = {name: parameter.default for name, parameter in inspect.signature(FrailtyCWM).parameters.items()}


def frailty_regression(
    frame: Any,
    *,
    time: str = "time",
    event: str = "status",
    group: str | None = "hospital",
    regressors: Sequence[str] = (),
    baseline: Sequence[str] = "weibull",
    frailty: Sequence[str] = "gamma",
    **settings: Any,
) -> FrailtyCWM:
    """Fit a shared-frailty regression: a `FrailtyCWM` with one cluster.

    Parameters
    ----------
    frame : Polars or pandas DataFrame
        One row for each patient.
    time, event, group, regressors, baseline, frailty
        As for `FrailtyCWM`, except that only the Weibull baseline is tried by default.
    **settings
        Any other argument of `FrailtyCWM` but `clusters`.

    Returns
    -------
    FrailtyCWM
        The fitted model.

    Examples
    --------
    >>> fit = frailty_regression(patients, time="days", formula="age + pna * rf", baseline="cox")
    >>> fit.parameters_.filter(block="regression")["parameter"].to_list()
    ['age', 'pna', 'rf', 'pna:rf']
    """
    columns = {"time": time, "event": event, "group": group, "regressors": regressors}
    return FrailtyCWM(clusters=1, baseline=baseline, frailty=frailty, **columns, **settings).fit(frame)
