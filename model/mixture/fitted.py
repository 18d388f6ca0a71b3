"""A fitted mixture in the user's units: what is saved, and what predicts. It holds nothing about any one patient."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from itertools import product
from typing import Any, Self

import numpy as np
import polars as pl

from ...common.outcome_words import DEATH, OutcomeWords
from ..data.schema import Schema
from ..numerics.arrays import Z95, Array, jacobian
from ..numerics.gamma_frailty import Terms
from ..numerics.incidence import Hazard, incidence, step_times, unchanged
from .competing import CompetingHazard
from .families.baselines import Baseline, Curves
from .families.blocks import Blocks
from .families.blocks.base import Parameters
from .families.breslow import Breslow, Steps
from .families.laws import LAWS
from .families.laws.base import EDGES, Law
from .families.scores import Outcomes
from .families.spans import Spans, parametric_baseline
from .settings import ModelSettings

Margins = dict[str, dict[str, list[Any]]]
"""For each regressor that no block models: its `values` and their `shares`, or the `normal` mean and SD."""

Support = Sequence[dict[str, list[Any]]]
"""For each cluster, each regressor with a coefficient that is not estimable, and the values that do not need it."""

_MOST_COX_STEPS, _MOST_SMOOTH_STEPS = 400, 50


@dataclass(frozen=True)
class Mixture:
    schema: Schema
    baseline_name: str
    frailty_name: str
    weights: Array
    blocks: dict[str, Parameters]
    survival: Array
    """Each cluster's survival parameters, in the user's units and in the order of `ParameterLayout`."""
    covariance: Array
    """Each cluster's covariance of `survival`. It is 0 for a parameter that is on a boundary or is not estimable."""
    patients: Array
    """The size of each caseload. Like `deaths` and `exposure`, it has the shape (clusters, hospitals)."""
    deaths: Array
    """Under EM, this and the exposure are sums over the patients' shares, while `patients` counts whole ones."""
    exposure: Array
    origin: Array | None = None
    """The value of each term at which the baseline is given. None means 0 for every term."""
    knots: tuple[float, ...] = ()
    steps: Steps | None = None
    """The steps of Cox's baseline, if the model has that one."""
    steps_joined: bool = False
    competing: tuple[CompetingHazard, ...] = ()
    """Each cluster's hazard of the competing event, if the outcome has one."""

    @cached_property
    def baseline(self) -> Baseline:
        if self.steps is not None:
            return Breslow(self.steps, self.steps_joined)
        return parametric_baseline(self.baseline_name, self.knots, self.schema.strata_levels)

    @property
    def law(self) -> Law:
        return LAWS[self.frailty_name]

    @property
    def beta(self) -> Array:
        return self.baseline.layout.regression(self.survival)

    @property
    def beta_variances(self) -> Array:
        return self.baseline.layout.regression(self.covariance.diagonal(axis1=1, axis2=2))

    @property
    def theta(self) -> Array:
        return self.baseline.layout.theta(self.survival)

    @cached_property
    def frailty_terms(self) -> Terms:
        """K and its derivatives in each caseload. The posterior frailty has the mean `-ds` and the variance `dss`."""
        with np.errstate(all="ignore"):
            return self.law.terms(self.deaths, self.exposure, self.theta)

    def curves(self, spans: Spans) -> Curves:
        """Evaluate the baselines over spans that end at positive times."""
        working = np.array([self.baseline.working(row) for row in self.baseline.layout.baseline(self.survival)])
        with np.errstate(all="ignore"):
            return spans.curves(self.baseline, working)

    def cumulative(self, times: Array, stratum: Array | int | None = None) -> Array:
        """Return the cumulative baseline hazard of each cluster at each time, in one stratum or in each time's own."""
        strata = None if stratum is None else np.broadcast_to(stratum, times.shape)
        return self.curves(Spans(np.where(times > 0, times, 1.0), None, strata)).cumulative[0] * (times > 0)

    def hazards_over(self, spans: Spans, design: Array) -> Array:
        """Return the cumulative hazard since entry at a frailty of 1, with shape (clusters, patients)."""
        at_entry = 0 if spans.entry is None else self.cumulative(spans.entry, spans.stratum)
        return (self.cumulative(spans.time, spans.stratum) - at_entry) * self.risk(design)

    def risks_over(self, spans: Spans, design: Array) -> Array:
        """Return the risk of the event in each span, averaged over the frailty law, with shape (clusters, patients)."""
        if self.competing:
            return self.incidences(spans, self.risk(design), self.competing_risk(design), marginal=True)
        return 1 - np.array([self.marginal(g, row) for g, row in enumerate(self.hazards_over(spans, design))])

    def incidences(self, spans: Spans, risk: Array, competing_risk: Array, marginal: bool) -> Array:
        """Return the chance that the event comes in each span, and before the competing event.

        The two factors on the baselines have the shape (clusters, patients), and so has the result.
        """
        found = np.empty(risk.shape)
        stratum = np.zeros(len(spans.time), dtype=np.int64) if spans.stratum is None else spans.stratum
        for number, g in product(np.unique(stratum).tolist(), range(len(risk))):
            rows = stratum == number
            averaged = partial(self.averaged, g) if marginal else unchanged
            own = Hazard(partial(self._cumulative_of, g, number), risk[g, rows], averaged)
            other = self.competing[g].hazard(competing_risk[g, rows], number, marginal)
            start = 0 if spans.entry is None else spans.entry[rows]
            found[g, rows] = incidence(own, other, self._step_times(g, number), spans.time[rows], start)
        return found

    def _cumulative_of(self, cluster: int, stratum: int, times: Array) -> Array:
        return self.cumulative(times, stratum)[cluster]

    def _step_times(self, cluster: int, stratum: int) -> Array:
        """Divide time at the jumps of the hazards. Beside a smooth hazard, each jump is a step of its own."""
        jumps = np.array(self.competing[cluster].steps[stratum]["times"])
        if self.steps is not None:
            return step_times(jumps, np.array(self.steps[stratum]["times"]), _MOST_COX_STEPS)
        jumps = step_times(jumps, jumps, _MOST_SMOOTH_STEPS)
        return np.union1d(jumps * (1 - 1e-9), jumps)

    def competing_risk(self, design: Array) -> Array:
        """Return each patient's factor on the competing hazard, with shape (clusters, patients)."""
        return np.array([one.risk(design) for one in self.competing])

    def risk(self, design: Array) -> Array:
        """Return exp(xᵀβ) with shape (clusters, patients), where x is measured from the origin."""
        return np.exp(self.beta @ self.from_origin(design).T)

    def from_origin(self, design: Array) -> Array:
        return design if self.origin is None else design - self.origin

    def profile_scores(self, frame: pl.DataFrame) -> Array:
        """Return the log weight plus the covariates' log density, with shape (clusters, patients)."""
        blocks = Blocks(self.schema)
        return blocks.log_density(self.weights, self.blocks) @ blocks.statistics(self.schema.covariates(frame))

    def outcome_scores(self, design: Array, spans: Spans, event: Array, group: Array) -> Array:
        """Return the E-step's survival scores. A patient whose group is −1 is scored alone, as in the paper."""
        curves, risk = self.curves(spans), self.risk(design)
        log_hazard, cumulative = curves.log_hazard[0] + np.log(risk), curves.cumulative[0] * risk
        outcomes = Outcomes(event.astype(np.int64), group, log_hazard, cumulative)
        with np.errstate(all="ignore"):
            informed = outcomes.conditional(self.law, self.theta, self.deaths, self.exposure, -self.frailty_terms.ds)
            return np.where(group >= 0, informed, outcomes.alone(self.law, self.theta))

    def hospital_frailties(self) -> Array:
        """Return each caseload's posterior mean. An empty caseload gets the law's median if the law has no mean."""
        mean = -self.frailty_terms.ds
        if self.law.has_mean:
            return mean
        medians = [np.exp(np.interp(0.5, self.law.masses(theta).cumsum(), EDGES[1:])) for theta in self.theta[:, 0]]
        return np.where(self.exposure > 0, mean, np.array(medians)[:, None])

    def marginal(self, cluster: int, cumulative: Array) -> Array:
        """Return E[exp(−mH)] for each cumulative hazard H, which is survival averaged over the frailty law."""
        parts = np.array_split(cumulative.ravel(), cumulative.size // 50_000 + 1)
        theta = self.theta[cluster : cluster + 1]
        with np.errstate(all="ignore"):
            logs = [self.law.value(np.zeros((1, len(part)), dtype=np.int64), part[None], theta)[0] for part in parts]
        return np.exp(np.concatenate(logs)).reshape(cumulative.shape).clip(0, 1)

    def averaged(self, cluster: int, cumulative: Array) -> Array:
        """Return the cumulative hazard that has the survival of `marginal`."""
        return -np.log(np.maximum(self.marginal(cluster, cumulative), 1e-300))

    def band(self, times: Spans, patients: Array) -> tuple[Array, Array]:
        """Return 95% limits of survival at a frailty of 1, by the delta method on log(−log S).

        `patients` has a row of the design for each cluster. Each limit has the shape (clusters, times).
        """
        layout, cumulative = self.baseline.layout, self.curves(times).cumulative
        if self.steps is not None:  # the steps' own variance is not kept
            return cumulative[0] * np.nan, cumulative[0] * np.nan
        value, spread = np.maximum(cumulative[0], 1e-300), []
        for g, patient in enumerate(self.from_origin(patients)):
            row = layout.baseline(self.survival[g])
            of_baseline = (cumulative[1 : 1 + layout.n_baseline, g] / value[g]).T @ jacobian(self.baseline.working, row)
            slopes = layout.join(of_baseline, np.tile(patient, (len(times.time), 1)), np.zeros((len(times.time), 1)))
            spread.append(np.sqrt(np.abs(np.einsum("ti,ij,tj->t", slopes, self.covariance[g], slopes))))
        value = value * self.risk(patients).diagonal()[:, None]
        factor = np.exp(np.minimum(Z95 * np.array(spread), 200))
        return np.exp(-value * factor), np.exp(-value / factor)

    def to_json(self) -> dict[str, Any]:
        blocks = {name: {key: values.tolist() for key, values in block.items()} for name, block in self.blocks.items()}
        head = {"schema": asdict(self.schema), "baseline": self.baseline_name, "frailty": self.frailty_name}
        origin = {} if self.origin is None else {"origin": self.origin.tolist()}
        head |= {"knots": self.knots, "steps": self.steps, "competing": [asdict(one) for one in self.competing]}
        return head | {"blocks": blocks} | origin | {name: getattr(self, name).tolist() for name in _ARRAYS}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        blocks = {name: {key: np.array(v) for key, v in block.items()} for name, block in stored["blocks"].items()}
        arrays: dict[str, Any] = {name: np.array(stored[name]) for name in _ARRAYS}
        arrays["origin"] = np.array(stored["origin"]) if "origin" in stored else None
        arrays["competing"] = tuple(CompetingHazard(**one) for one in stored.get("competing", ()))
        head = Schema.from_json(stored["schema"]), stored["baseline"], stored["frailty"]
        return cls(*head, blocks=blocks, knots=tuple(stored.get("knots", ())), steps=stored.get("steps"), **arrays)


_ARRAYS = ("weights", "survival", "covariance", "patients", "deaths", "exposure")


@dataclass(frozen=True, kw_only=True)
class Predictor:
    """A mixture, with what else is needed to read a user's frame and to predict for it."""

    settings: ModelSettings
    mixture: Mixture
    margins: Margins
    horizon: float
    least_time: float
    """The time that replaces a time of 0."""
    support: Support = ()
    ranges: dict[str, list[float]] | None = None
    """The range of each numeric column, widened to whole SDs. It is None before format 3."""
    words: OutcomeWords = DEATH

    @property
    def time_unit(self) -> str:
        return self.settings.time_label(self.mixture.schema.time)
