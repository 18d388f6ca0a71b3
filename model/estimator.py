"""The library's public face."""

import inspect
import os
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import polars as pl

from ..common.suggestions import suggestion_or_choices
from . import defaults
from .analysis import analyse
from .errors import FitWarning, ModelError
from .fitted import prediction
from .fitted.sampling import draw_frailties, draw_patients
from .fitted.summary import Summary, summarise
from .inputs.prepare import prepare
from .numerics.arrays import Array
from .numerics.workers import Runner
from .results import Results, table_from_json, table_to_json
from .settings import ModelSettings, Outcome


class NotFittedError(ModelError, AttributeError):
    """An attribute error too, so that `hasattr` can tell a fitted model."""


def _table(name: str, description: str) -> property:
    def get(self: "FrailtyCWM") -> pl.DataFrame | None:
        return self._fitted.tables.get(name)

    return property(get, doc=description)


def _selected(column: str, description: str) -> property:
    return property(lambda self: self._fitted.selected[column], doc=description)


class FrailtyCWM:
    """A cluster-weighted mixture of shared-frailty survival models, chosen from a grid by BIC.

    Patient i of hospital j is in cluster g with probability τ_g. There its `continuous` columns are Gaussian, its
    `categorical` ones multinomial, its `dependent` ones Ising, and its hazard is m_jg h0(t) exp(xᵀβ_g), where x holds
    the `regressors`. `time`, `event` and `group` name columns too; `group=None` fits no frailty.

    Hospitals are judged by a separate risk model, which adjusts for the columns in `adjust` (by default all of the
    above) and for the dates of admission in the column `admitted`.

    Lists may be given as comma-separated text, and `clusters` as 3, "1-5" or any iterable of integers.
    Clusters are numbered from 1, by falling mortality. docs/settings.md describes every other argument.
    """

    def __init__(
        self,
        *,
        time: str = "time",
        event: str = "status",
        group: str | None = "hospital",
        admitted: str | None = None,
        regressors: Sequence[str] = (),
        continuous: Sequence[str] = (),
        categorical: Sequence[str] = (),
        dependent: Sequence[str] = (),
        adjust: Sequence[str] | None = None,
        centre: bool = False,
        clusters: int | str | Iterable[int] = defaults.CLUSTERS,
        baseline: Sequence[str] = defaults.BASELINE,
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
    ) -> None:
        given = locals()
        self._results: Results | None = None
        self._assignments: pl.DataFrame | None = None
        self.set_params(**{name: given[name] for name in _DEFAULTS})

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments, as in scikit-learn."""
        return {name: getattr(self, name) for name in _DEFAULTS}

    def set_params(self, **params: Any) -> Self:
        """Change arguments for the next `fit`."""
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

    def fit(self, frame: Any) -> Self:
        """Fit the grid to a Polars or pandas frame with a row a patient, and keep the model with the highest BIC."""
        params = self.get_params()
        outcome = Outcome(*(params.pop(name) for name in Outcome._fields))
        settings = ModelSettings.checked(**params | ({"frailty": "none"} if outcome.group is None else {}))
        analysis = analyse(prepare(frame, outcome, settings), settings, Runner(settings.jobs))
        self._results, self._assignments = analysis.results, analysis.assignments
        for warning in self.warnings_:
            warnings.warn(warning, FitWarning, stacklevel=2)
        return self

    @property
    def _fitted(self) -> Results:
        if self._results is None:
            raise NotFittedError("This model is not fitted yet. Call fit(frame) first.")
        return self._results

    n_clusters_ = _selected("clusters", "The selected number of clusters.")
    baseline_ = _selected("baseline", "The selected baseline hazard.")
    frailty_ = _selected("frailty", "The selected frailty law.")
    loglik_ = _selected("loglik", "The selected fit's classification log likelihood.")
    bic_ = _selected("bic", "2ℓ − k ln N. Higher is better.")
    grid_ = _table("grid", "A row for each number of clusters, baseline and frailty law.")
    parameters_ = _table("parameters", "A row for each parameter of each cluster.")
    clusters_ = _table("clusters", "Each cluster's size, mortality, Kendall's τ and stability.")
    frailties_ = _table("frailties", "A row for each cluster and hospital.")
    hospitals_ = _table("hospitals", "Each hospital's deaths against the risk model's, and its verdict.")
    profile_verdicts_ = _table("profile_verdicts", "The same within each profile, as the covariates alone assign it.")
    performance_ = _table("performance", "The cross-validated AUC and Brier score of the risk model and the mixture.")
    calibration_ = _table("calibration", "Their cross-validated predictions against the deaths, by tenth of risk.")
    profile_checks_ = _table("profile_checks", "Whether the clusters are real, and what they add.")
    trace_ = _table("trace", "The selected fit's objective after each iteration.")
    starts_ = _table("starts", "The outcome of every start.")
    sensitivity_ = _table("sensitivity", "A row for each alternative fit, or None without `sensitivity`.")

    @property
    def warnings_(self) -> list[str]:
        """What the fit warned about."""
        # Weak regressors are no fault in a regression. The summary and `performance_` show it.
        return [str(notice) for notice in self._fitted.notices if notice.kind != "weak"]

    @property
    def assignments_(self) -> pl.DataFrame:
        """`row` (from 1), `cluster` and `p_1` ... `p_G`, for each row that was used."""
        if self._fitted and self._assignments is None:
            raise NotFittedError("A saved model holds nothing about single patients. Use predict(frame).")
        return self._assignments  # pyright: ignore[reportReturnType]

    @property
    def labels_(self) -> Array:
        """The cluster of each row of the frame, or 0 where the row was left out."""
        labels = np.zeros(self._fitted.attrition["rows"], dtype=np.int64)
        labels[self.assignments_["row"].to_numpy() - 1] = self.assignments_["cluster"]
        return labels

    def predict_proba(self, frame: Any, *, use_outcome: bool = True) -> Array:
        """Cluster probabilities, (patients, clusters).

        Where the frame has the time and event columns they count, as in the fit, unless `use_outcome` is false.
        A patient of a hospital that the fit did not see is scored with the frailty integrated out.
        """
        return prediction.probabilities(self._fitted, frame, use_outcome)

    def predict(self, frame: Any, *, use_outcome: bool = True) -> Array:
        """The most probable cluster of each patient, from 1."""
        return self.predict_proba(frame, use_outcome=use_outcome).argmax(axis=1) + 1

    def predict_survival(
        self,
        frame: Any,
        times: float | Sequence[float] | Array,
        *,
        frailty: Literal["average", "hospital", "marginal"] = "average",
        cluster: int | None = None,
    ) -> Array:
        """The probability of surviving past each time, (patients, times). `frame` may be a dict for one patient.

        `frailty` is "average" for m = 1, "hospital" for the posterior mean of the patient's own hospital, or
        "marginal" to integrate m out. With `cluster`, only the regressors are needed; without it, clusters are
        averaged with probabilities from the covariates. A `FitWarning` names the rows that rest on a coefficient that
        is not estimable.
        """
        survival = prediction.survival(self._fitted, frame, times, frailty, cluster)
        for name, rows in prediction.not_estimable(self._fitted, frame, cluster):
            place = f"Column '{name}', row {rows.argmax() + 1}"
            warnings.warn(f"{place}: {prediction.NOT_ESTIMABLE} ({rows.sum():,} of {len(rows):,} rows)", FitWarning, 2)
        return survival

    def sample(self, n: int, *, censor_at: float | None = None, seed: int | None = None) -> pl.DataFrame:
        """Draw `n` patients with their `cluster`, in the fitted hospitals but with new frailties.

        A regressor that is not also a cluster covariate is drawn independently, from its distribution in the fit.
        """
        if n < 1 or (censor_at is not None and censor_at <= 0):
            raise ModelError("n and censor_at must be positive.")
        mixture, rng = self._fitted.mixture, np.random.default_rng(seed)
        schema, sizes = mixture.schema, mixture.patients.sum(axis=0)
        cluster = rng.choice(len(mixture.weights), n, p=mixture.weights)
        group = rng.choice(len(sizes), n, p=sizes / sizes.sum())
        frailty = draw_frailties(mixture, len(sizes), rng)[cluster, group]
        time, end = pl.col(schema.time), censor_at or np.inf
        return draw_patients(mixture, self._fitted.margins, cluster, frailty, rng).with_columns(
            time.clip(upper_bound=end),
            (time < end).cast(pl.Int64).alias(schema.event),
            *([pl.Series(schema.group, np.array(schema.groups)[group])] if schema.group else []),
            pl.Series("cluster", cluster + 1),
        )

    def summary(self) -> Summary:
        """The fit in a page. Print it, or leave it as the last line of a notebook cell."""
        return summarise(self._fitted)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model and its tables as JSON. The file holds exact hospital counts, but no patient's row."""
        self._fitted.save(Path(path))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Open a file written by `save`, or the model.json of `frailmix fit` or of a run."""
        results = Results.load(Path(path))
        schema = results.mixture.schema
        admitted = results.comparison.admitted if results.comparison else None
        model = cls(
            time=schema.time, event=schema.event, group=schema.group, admitted=admitted, **results.settings.model_dump()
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
    """Fit a parametric shared-frailty regression: a `FrailtyCWM` with one cluster."""
    columns = {"time": time, "event": event, "group": group, "regressors": regressors}
    return FrailtyCWM(clusters=1, baseline=baseline, frailty=frailty, **columns, **settings).fit(frame)
