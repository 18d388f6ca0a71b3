"""The methods that judge a fit. Each is given a frame, of the fitted patients or of new ones."""

from typing import Any

import polars as pl

from ..mixture import prediction, suitability
from ..numerics.arrays import Array
from .frames import CompleteRows, with_outcome
from .has_fit import HasFit


class Judging(HasFit):
    """Rows with a missing value are left out, with a `FitWarning`."""

    def _with_outcomes(self, frame: Any, y: Any = None, by_hospital: bool = False) -> CompleteRows:
        model, schema = self._fitted, self._fitted.mixture.schema
        frame = with_outcome(frame, y, schema.time, schema.event)
        group = prediction.group_columns(model, frame) if by_hospital else []
        columns = [*schema.profile_columns, *schema.hazard_columns, *prediction.outcome_columns(model), *group]
        return CompleteRows.of(model, frame, columns)

    def score(self, frame: Any, y: Any = None) -> float:
        """Give Harrell's concordance of `predict_risk`, which knows neither a patient's outcome nor their hospital.

        Parameters
        ----------
        frame : DataFrame
            One row for each patient.
        y : optional
            The outcome, as for `fit`, where the frame does not hold it.

        Returns
        -------
        float
            The concordance, which is 0.5 for a guess and 1 for a perfect ranking.

        Examples
        --------
        >>> round(model.score(patients), 2)
        0.53
        """
        return self._with_outcomes(frame, y).apply(suitability.harrells_c)

    def brier_score(self, frame: Any, time: float | None = None) -> float:
        """Give the mean squared error of the risk of the event by a time, weighted for censoring.

        Parameters
        ----------
        frame : DataFrame
            One row for each patient, with the outcome. The censoring is estimated from it too.
        time : number, optional
            By default it is the model's horizon.

        Returns
        -------
        float
            The score. Lower is better.

        Examples
        --------
        >>> round(model.brier_score(patients, 30), 1)
        0.2
        """
        return self._with_outcomes(frame).apply(suitability.brier_score, self._time(time))

    def _tenths(self, frame: Any, time: float | None) -> pl.DataFrame:
        return self._with_outcomes(frame).apply(suitability.calibration, self._time(time))

    def calibration(self, frame: Any, time: float | None = None) -> pl.DataFrame:
        """Compare predicted with observed events by a time, for each tenth of risk, weighted for censoring.

        Parameters
        ----------
        frame, time
            As for `brier_score`. `calibration_` has the same table by cross-validation.

        Returns
        -------
        DataFrame
            One row for each tenth, with the shares that were predicted and observed to have the event.

        Examples
        --------
        >>> model.calibration(patients, 30).columns
        ['tenth', 'patients', 'predicted', 'observed', 'se']
        """
        return self._shown(self._tenths(frame, time))

    def residuals(self, frame: Any) -> Array:
        """Give the martingale residuals, which are each patient's event less their cumulative hazard.

        The hazard is that of the patient's likeliest cluster. It is taken at their hospital's posterior mean frailty,
        or at a frailty of 1 in a new hospital.

        Parameters
        ----------
        frame : DataFrame
            One row for each patient, with the outcome. A row with a missing value gives NaN.

        Returns
        -------
        numpy.ndarray
            One residual for each row.

        Examples
        --------
        >>> bool(abs(model.residuals(patients).mean()) < 0.01)
        True
        """
        return self._with_outcomes(frame, by_hospital=True).each(suitability.martingale_residuals)

    def check_proportional_hazards(self, frame: Any) -> pl.DataFrame:
        """Test, in each cluster, whether each term's effect changes with time. A small `p_value` says that it does.

        This is Grambsch and Therneau's score test against the rank of time, in a Cox model whose frailties are held
        fixed.

        Parameters
        ----------
        frame : DataFrame
            The fitted patients.

        Returns
        -------
        DataFrame
            The `statistic`, `df` and `p_value` of each term in each cluster, and of all its terms together.

        Examples
        --------
        >>> model.check_proportional_hazards(patients).filter(cluster=1)["term"].to_list()
        ['pna', 'rf', 'all terms']
        """
        return self._shown(self._with_outcomes(frame, by_hospital=True).apply(suitability.proportional_hazards))
