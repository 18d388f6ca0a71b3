"""What a fit gives, whether it is a mixture from the grid or Cox's regression."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from ..errors import Notice
from ..evaluation.questions import Answer
from ..numerics.arrays import Array, softmax
from .checks.sensitivity import Flagging, Sensitivity
from .competing import fit_competing
from .estimation.fit_data import FitData
from .estimation.members import without
from .fitted import Mixture, Support
from .uncertainty.inference import Fitted


@dataclass(frozen=True)
class MixtureFit:
    """The defaults are those of a single cluster. The functions are costly, and are called only when needed."""

    inference: Fitted
    tables: dict[str, pl.DataFrame]
    labels: Array
    probabilities: Array
    profile: Array
    """Each patient's cluster by their covariates alone."""
    support: Support
    notices: list[Notice]
    refit: Callable[[Array], Mixture]
    """Fits the selected model again without the marked patients, well enough to predict them."""
    outcome_defined: Array | bool = False
    stability: Array | float = np.nan
    bootstrap_failed: float | None = None
    profiles_remain: Callable[[], Answer] | None = None
    sensitivity: Callable[[Flagging], Sensitivity] | None = None

    @cached_property
    def mixture(self) -> Mixture:
        """The fitted mixture, with the hazards of any competing event."""
        return _with_competing(self.inference.mixture, self.inference.data, self.labels)

    def cluster_table(self, horizon: float) -> pl.DataFrame:
        """Describe each cluster by the patients whose most probable cluster it is."""
        mixture, outcome = self.inference.mixture, self.inference.data.outcome
        patients = mixture.patients.sum(axis=1)
        events = np.bincount(self.labels[outcome.event], minlength=len(patients))
        columns = {"cluster": np.arange(1, len(events) + 1), "patients": patients, "events": events}
        columns["mortality"] = events / patients
        if outcome.words.competing:
            shares = np.array([outcome.take(self.labels == g).incidences(horizon) for g in range(len(events))])
            columns["mortality"] = shares[:, 0]
            columns["competing_events"] = np.bincount(self.labels[outcome.competing], minlength=len(events))
            columns["competing_incidence"] = shares[:, 1]
        thetas = self.tables["parameters"].filter(block="frailty")
        for column, suffix in (("estimate", ""), ("lower", "_lower"), ("upper", "_upper")):
            taus = [mixture.law.kendall_tau(theta) if theta > 0 else 0.0 for theta in thetas[column]]
            columns[f"kendall_tau{suffix}"] = np.array(taus or [np.nan] * len(events))
        columns["stability"] = np.full(len(events), self.stability)
        columns["outcome_defined"] = np.full(len(events), self.outcome_defined)
        own_probability = self.probabilities[self.labels, np.arange(len(self.labels))]
        columns["certainty"] = np.bincount(self.labels, own_probability, len(patients)) / patients
        return pl.DataFrame(columns, nan_to_null=True)

    def assignments(self, rows: Array) -> pl.DataFrame:
        """Return each patient's cluster and probabilities. `rows` says where each stands in the user's table."""
        columns = {"row": rows + 1, "cluster": self.labels.astype(np.int64) + 1}
        return pl.DataFrame(columns | {f"p_{g}": values for g, values in enumerate(self.probabilities, 1)}).sort("row")


class FoldPrediction(NamedTuple):
    profile: Array
    """Every patient's cluster by their covariates alone."""
    risks: Array
    """Each held-out patient's risk by the horizon."""


def _with_competing(mixture: Mixture, data: FitData, labels: Array) -> Mixture:
    return replace(mixture, competing=fit_competing(data, labels, len(mixture.weights), mixture.frailty_name != "none"))


def predict_fold(
    data: FitData, refit: Callable[[Array], Mixture], labels: Array, horizon: float, held_out: Array
) -> FoldPrediction:
    """Fit the model again without the held-out patients, and predict them."""
    try:
        with np.errstate(all="ignore"):
            mixture = _with_competing(refit(held_out), data, without(labels, held_out))
            scores = data.blocks.log_density(mixture.weights, mixture.blocks) @ data.statistics
            risks = mixture.risks_over(data.spans.take(held_out).until(horizon), data.design[held_out])
            return FoldPrediction(scores.argmax(axis=0), (softmax(scores[:, held_out]) * risks).sum(axis=0).clip(0, 1))
    except np.linalg.LinAlgError:  # a tiny cluster has lost its spread
        return FoldPrediction(np.zeros(len(data), dtype=np.int64), np.full(held_out.sum(), np.nan))
