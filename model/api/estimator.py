"""The estimator `FrailtyCWM`, and the regression of one cluster."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

import numpy as np
import polars as pl

from ...common.frame_kinds import Output
from ...common.suggestions import suggestion_or_choices
from ..data.columns import is_duration
from ..errors import ModelError
from ..legacy import pickled_json
from ..mixture.inputs import prepare
from ..mixture.settings import ModelSettings
from ..numerics.arrays import Array
from ..numerics.workers import Runner
from ..options import ColumnNames, ModelOptions, column_names_of, option
from .analysis import Analysis
from .frames import with_outcome
from .has_fit import FitWarnings, NotFittedError
from .plotting import Plotting
from .predicting import Predicting
from .results import Results, table_from_json, table_to_json
from .summary import Summary, summarise

_STORED_NAMES = ("time", "event", "group", "entry", "competing", "outcome", "person")


def _table(name: str, description: str) -> property:
    return property(lambda self: self._shown(self._table(name)), doc=description)


def _selected(column: str, description: str) -> property:
    return property(lambda self: self._table("grid").filter("selected")[column].item(), doc=description)


@dataclass(kw_only=True, eq=False, repr=False)
class FrailtyCWM(Predicting, Plotting, ModelOptions, ColumnNames):
    """A cluster-weighted mixture of shared-frailty survival models, chosen from a grid by BIC.

    Each cluster is a kind of patient, described by the `continuous`, `counts`, `categorical` and `dependent` columns.
    Within a cluster, a patient's hazard is the product of a baseline, the effects of the `regressors`, and the frailty
    of their hospital. Clusters are numbered from 1, starting with the highest mortality.

    Hospitals are judged by a separate risk model, which does not use the clusters. It adjusts for the columns in
    `adjust`, and for the dates in `admitted`. With `group=None`, no frailty is fitted and nobody is judged.

    With `competing`, the hazards and the verdicts are those of the event among the patients who have had neither kind
    of event. Every risk is then a cumulative incidence, which allows for the competing event.

    `fit` fits only the mixture. The verdicts, the frailties and the cross-validation are worked out on first use.

    Every argument is given by keyword. A list may also be given as text with commas, such as `"age,mcs"`.

    Parameters
    ----------
    {options}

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

    output: Output = option("polars", "The kind of frame to return: `polars` or `pandas`")  # noqa: RUF009
    _assignments = None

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
            One row for each patient. The mixture leaves out the rows with a missing value, with a `FitWarning`. The
            verdicts on whole hospitals keep them, unless the time, the event or the hospital is missing.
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
        options = {name: getattr(self, name) for name in ModelSettings.model_fields}
        self._shown(pl.DataFrame())  # a wrong output is found before the long work
        frame = with_outcome(frame, y, self.time, self.event)
        if is_duration(frame, self.time):
            if self.time_unit not in (None, "days"):
                raise ModelError(f"Column '{self.time}' holds durations, which are read as days. Remove time_unit.")
            options["time_unit"] = "days"
        if self.group is None:
            options["frailty"] = "none"
        settings = ModelSettings.checked(**options)
        self._results = Analysis(prepare(frame, column_names_of(self), settings), settings, Runner(settings.jobs))
        self._assignments, self._warnings = self._results.assignments, FitWarnings()
        self._raise_warnings()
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
    loglik_ = _selected(
        "loglik", "The selected fit's classification log likelihood, or with EM the bound on the real one."
    )
    bic_ = _selected("bic", "The selected fit's BIC, which is 2ℓ − k ln N. Higher is better.")
    grid_ = _table("grid", "A row for each number of clusters, baseline and frailty law.")
    parameters_ = _table("parameters", "A row for each parameter of each cluster.")
    clusters_ = _table("clusters", "Each cluster's size, mortality, Kendall's τ, stability and certainty.")
    frailties_ = _table("frailties", "Each hospital's frailty in each cluster. It is not adjusted for case mix.")
    hospitals_ = _table("hospitals", "Each hospital's deaths against the risk model's, and its verdict.")
    hospital_records_ = _table("hospital_records", "Each hospital's records, and any caution. None before version 0.6.")
    profile_verdicts_ = _table("profile_verdicts", "Each hospital's verdict within each profile, as separate tests.")
    performance_ = _table("performance", "The cross-validated AUC and Brier score of the risk model and the mixture.")
    calibration_ = _table("calibration", "Both models' cross-validated predictions and the deaths, by tenth of risk.")
    profile_checks_ = _table("profile_checks", "Whether the clusters are real, and what they add.")
    trace_ = _table("trace", "The selected fit's objective after each iteration.")
    starts_ = _table("starts", "The outcome of every start.")
    sensitivity_ = _table("sensitivity", "A row for each alternative fit, or None without `sensitivity`.")

    @property
    def warnings_(self) -> list[str]:
        """The text of each `FitWarning` of the fit. Only the summary warns of a low AUC."""
        self._table("hospitals")  # the warnings about the risk model come with its verdicts
        return self._warning_texts()

    @property
    def assignments_(self) -> pl.DataFrame:
        """Each row that was used, with its number from 1, its cluster, and its probability of each cluster."""
        if self._fit and self._assignments is None:
            raise NotFittedError("A saved model holds nothing about single patients. Use predict(frame).")
        return self._shown(self._assignments)

    @property
    def labels_(self) -> Array:
        """The cluster of each row of the frame, or 0 where the row was left out."""
        labels = np.zeros(self._fit.attrition["rows"], dtype=np.int64)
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
        return summarise(self._finished())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model and all its tables as JSON. The file holds exact hospital counts, but no patient's row.

        It also holds the distinct times of any competing events, and under Cox's baseline those of the events. A model
        can be pickled too. The pickle holds the same JSON, and also each patient's cluster probabilities.

        Parameters
        ----------
        path : str or path
            The file to write.

        Examples
        --------
        >>> model.save("model.json")
        """
        self._finished().save(Path(path))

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
        names = {name: getattr(results.mixture.schema, name) for name in _STORED_NAMES}
        admitted = results.comparison.admitted if results.comparison else None
        follow_up, to_discharge = results.mixture.schema.follow_up
        names |= {"follow_up": follow_up, "censoring": "discharge" if to_discharge else None}
        model = cls(**names, admitted=admitted, **results.settings.model_dump())
        model._results = results
        return model

    def __getstate__(self) -> dict[str, Any]:
        """Return the arguments, and the finished fit as JSON. A pickle then names no class but this one."""
        results = None if self._results is None else self._finished().to_json()
        assignments = None if self._assignments is None else table_to_json(self._assignments)
        return vars(self) | {"_results": results, "_assignments": assignments, "_warnings": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        results, assignments = state["_results"], state["_assignments"]
        vars(self).update(state)
        self._results = None if results is None else Results.from_json(pickled_json(results), "The pickle")
        self._assignments = table_from_json(assignments) if isinstance(assignments, dict) else assignments


# Pickles name the class by its public place, which stays wherever this file moves.
FrailtyCWM.__module__ = "frailmix.model"
_DEFAULTS = {one.name: one.default for one in fields(FrailtyCWM)}
_DESCRIBED = "\n    ".join(f"{one.name}\n        {one.metadata['description']}." for one in fields(FrailtyCWM))
FrailtyCWM.__doc__ = (FrailtyCWM.__doc__ or "").replace("{options}", _DESCRIBED)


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
