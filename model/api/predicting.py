"""The methods that predict."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import polars as pl

from ..errors import ModelError
from ..mixture import prediction
from ..mixture.sampling import draw_sample
from ..numerics.arrays import Array
from .frames import CompleteRows, warn
from .has_fit import HasFit

Frailty = Literal["average", "hospital", "marginal"]


class Predicting(HasFit):
    """A row with a missing value has no result. A `FitWarning` names it, as it does a very unusual value."""

    def predict_proba(self, frame: Any, *, use_outcome: bool = True) -> Array:
        """Give each patient's probability of being in each cluster.

        Parameters
        ----------
        frame : DataFrame or dict
            One row for each patient, or a dict for one. A row with a missing value gives NaN.
        use_outcome : bool
            Whether the time and event count, as in the fit, where the frame has them. A patient of a hospital that
            the fit did not see is then scored with the frailty integrated out.

        Returns
        -------
        numpy.ndarray
            The probabilities, with a row for each patient and a column for each cluster.

        Examples
        --------
        >>> model.predict_proba(patients.head(3)).shape
        (3, 2)
        """
        columns = prediction.probability_columns(self._fitted, frame, use_outcome)
        return CompleteRows.of(self._fitted, frame, columns).each(prediction.probabilities, use_outcome)

    def predict(self, frame: Any, *, use_outcome: bool = True) -> Array:
        """Give the most probable cluster of each patient.

        Parameters
        ----------
        frame : DataFrame or dict
            One row for each patient, or a dict for one. A row with a missing value gives 0, as in `labels_`.
        use_outcome : bool
            As for `predict_proba`.

        Returns
        -------
        numpy.ndarray
            Each patient's cluster, numbered from 1.

        Examples
        --------
        >>> bool((model.predict(patients) == model.labels_).all())
        True
        """
        probabilities = self.predict_proba(frame, use_outcome=use_outcome)
        return np.where(np.isnan(probabilities[:, 0]), 0, probabilities.argmax(axis=1) + 1)

    def _for_survival(self, frame: Any, frailty: str, cluster: int | None, times: Any = 0) -> CompleteRows:
        model = self._fitted
        prediction.check_choices(model, frailty, cluster)
        rows = CompleteRows.of(model, frame, prediction.survival_columns(model, frailty, cluster))
        for name, wrong in rows.apply(lambda *given: list(prediction.not_estimable(*given)), cluster):
            rows.warn(name, wrong, prediction.NOT_ESTIMABLE)
        for text in prediction.past_follow_up(model, times):
            warn(text)
        return rows

    def predict_survival(
        self,
        frame: Any,
        times: float | Sequence[float] | Array,
        *,
        frailty: Frailty = "average",
        cluster: int | None = None,
    ) -> Array:
        """Give each patient's probability of surviving from time 0 past each time.

        With `competing`, it is the probability of having neither event.

        Parameters
        ----------
        frame : DataFrame or dict
            One row for each patient, or a dict for one. A row with a missing value gives NaN. A `FitWarning` names
            the rows that rest on a coefficient that is not estimable.
        times : number or sequence
            In the unit of the time column, or durations where that held durations.
        frailty : "average", "hospital" or "marginal"
            A frailty of 1, the posterior mean of the patient's own hospital, or the frailty integrated out.
        cluster : int, optional
            With it, only the regressors are needed. Without it, clusters are averaged by the covariates' probabilities.

        Returns
        -------
        numpy.ndarray
            The probabilities, with a row for each patient and a column for each time.

        Examples
        --------
        >>> model.predict_survival({"pna": 1, "rf": 0}, [0, 30, 90], cluster=1).round(1)
        array([[1. , 0.6, 0.4]])
        """
        return self._for_survival(frame, frailty, cluster, times).each(prediction.survival, times, frailty, cluster)

    def predict_risk(
        self, frame: Any, time: float | None = None, *, frailty: Frailty = "marginal", cluster: int | None = None
    ) -> Array:
        """Give each patient's probability of the event by a time.

        With `competing`, it is the cumulative incidence: the probability that the event comes by then, and comes first.
        That of the competing event is 1 minus this and `predict_survival`, with the same `frailty`.

        Parameters
        ----------
        frame, frailty, cluster
            As for `predict_survival`, but the frailty is integrated out by default.
        time : number, optional
            By default it is the model's horizon.

        Returns
        -------
        numpy.ndarray
            One probability for each patient.

        Examples
        --------
        >>> model.predict_risk({"pna": 1, "rf": 0}, 30, cluster=1).round(1)
        array([0.4])
        """
        rows = self._for_survival(frame, frailty, cluster, self._time(time))
        return rows.each(prediction.risks, self._time(time), frailty, cluster)[:, 0]

    def predict_median(self, frame: Any, *, frailty: Frailty = "average", cluster: int | None = None) -> Array:
        """Give the time at which each patient's survival falls to a half, or infinity if it never does.

        A median past the end of follow-up rests on the baseline's shape, and not on data.

        Parameters
        ----------
        frame, frailty, cluster
            As for `predict_survival`.

        Returns
        -------
        numpy.ndarray
            One time for each patient, in the unit of the time column.

        Examples
        --------
        >>> median = model.predict_median(patients.head(1))
        >>> model.predict_survival(patients.head(1), median).round(6)
        array([[0.5]])
        """
        return self._for_survival(frame, frailty, cluster).each(prediction.median, frailty, cluster)

    def sample(self, n: int, *, censor_at: float | None = None, seed: int | None = None) -> pl.DataFrame:
        """Draw patients, in the fitted hospitals but with new frailties, each followed from time 0.

        Their cluster is in the column `cluster`, or `cluster_` if the model has a column of that name. A regressor that
        is not also a cluster covariate is drawn independently, from its distribution in the fit.

        Parameters
        ----------
        n : int
            The number of patients.
        censor_at : number, optional
            When follow-up ends. Under Cox's baseline it ends no later than the stratum's last death.
        seed : int, optional
            The same seed gives the same patients.

        Returns
        -------
        DataFrame
            One row for each patient that was drawn.

        Examples
        --------
        >>> model.sample(100, censor_at=90, seed=1)["days"].max()
        90.0
        """
        end = np.inf if censor_at is None or censor_at == np.inf else prediction.one_time(censor_at)
        if n < 1 or end <= 0:
            raise ModelError("n and censor_at must be positive.")
        return self._shown(draw_sample(self._fitted, int(n), end, np.random.default_rng(seed)))
