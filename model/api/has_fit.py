"""The fit that an estimator holds: an analysis that still works out tables on first use, or its finished results."""

import warnings
from typing import Any

import polars as pl

from ...common.frame_kinds import Output
from ..errors import ModelError
from ..hospitals.comparison import Comparison
from ..mixture import prediction
from ..mixture.fitted import Predictor
from .analysis import Analysis
from .frames import shown, warn
from .results import Results


class NotFittedError(ModelError, AttributeError):
    """It is an attribute error too, so that `hasattr` can tell a fitted model."""


class FitWarnings:
    """Raises each warning of one fit once, under the filters that were in force at `fit`.

    Some warnings are found only when a table is first used. A caller who silenced the fit does not get those either.
    """

    def __init__(self) -> None:
        self.filters, self.raised = list(warnings.filters), set[str]()

    def raise_new(self, texts: list[str]) -> None:
        if new := [text for text in texts if text not in self.raised]:
            self.raised.update(new)
            with warnings.catch_warnings():
                warnings.filters = list(self.filters)
                for text in new:
                    warn(text)


class HasFit:
    output: Output
    _results: Analysis | Results | None = None
    _warnings: FitWarnings | None = None

    @property
    def _fit(self) -> Analysis | Results:
        if self._results is None:
            raise NotFittedError("This model is not fitted yet. Call fit(frame) first.")
        return self._results

    @property
    def _fitted(self) -> Predictor:
        return self._fit.predictor if isinstance(self._fit, Analysis) else self._fit

    def _table(self, name: str) -> Any:
        """Return a table as a Polars frame, or None if the fit does not have it."""
        table = self._fit.table(name)
        self._raise_warnings()
        return table

    def _comparison(self) -> Comparison | None:
        return self._fit.whole.comparison if isinstance(self._fit, Analysis) else self._fit.comparison

    def _finished(self) -> Results:
        """Work out every table, and let go of the patients' rows."""
        self._results = results = self._fit.results() if isinstance(self._fit, Analysis) else self._fit
        self._raise_warnings()
        return results

    def _warning_texts(self) -> list[str]:
        # A regression may well have weak regressors, so only the summary and `performance_` show a low AUC.
        return [str(notice) for notice in self._fit.notices if notice.kind != "weak"]

    def _raise_warnings(self) -> None:
        if self._warnings:
            self._warnings.raise_new(self._warning_texts())

    def _time(self, time: float | None) -> float:
        return self._fitted.horizon if time is None else prediction.one_time(time)

    def _shown(self, table: pl.DataFrame | None) -> Any:
        return shown(table, self.output)
