"""Cox's regression of one cluster, with or without a gamma frailty, by the risk model's own fitter."""

from collections.abc import Iterator, Sequence
from functools import cache, cached_property, partial

import numpy as np
import polars as pl
from scipy import special

from ..numerics.arrays import Z95, Array
from ..numerics.cox import RiskSets, climb, fit_cox, stacked
from .checks.diagnostics import not_estimable_notices
from .estimation.fit_data import FitData
from .estimation.survival_fit import independent
from .families.blocks.base import Estimate, wald
from .families.breslow import Breslow, Steps, breslow_steps
from .families.laws import LAWS
from .families.spans import COX
from .fitted import Mixture
from .mixture_fit import MixtureFit
from .search.grid_search import GRID, SEARCH_PATH, STARTS
from .settings import ModelSettings
from .uncertainty.inference import ALIASED, profile_estimates, separates, undetermined_note
from .uncertainty.label_uncertainty import Redraw
from .uncertainty.parameter_table import parameter_table
from .uncertainty.support import cluster_support
from .uncertainty.theta import ThetaTest

_FAINT_PRIOR = 1e-8  # it keeps a coefficient that separates deaths from survivors finite
_UNDETERMINED, _TOLERANCE = 100.0, 1e-10


class CoxRegression:
    """Standard errors take θ as known, as those of R's coxph do."""

    redraws: Sequence[Redraw] = ()

    def __init__(self, data: FitData, frailty: str) -> None:
        self.data, self.frailty = data, frailty
        self._time, entry = stacked(*data.spans)
        scaled = (data.design - data.design.mean(axis=0)) / data.design_scale
        self.varying = _independent(scaled, data.stratum)
        self._sets = RiskSets(self._time, data.event, data.group, scaled[:, self.varying], entry)
        self._prior = np.full(self.varying.sum(), _FAINT_PRIOR)
        self.fit = fit_cox(self._sets, self._prior, frailty=frailty != "none", tolerance=_TOLERANCE)
        self._information = information = self._sets.information(self.fit)
        covariance = np.linalg.inv(information + _FAINT_PRIOR * np.eye(len(information)))
        self.lost = ~self.varying
        self.lost[self.varying] = np.abs(covariance.diagonal()) > _UNDETERMINED**2
        known = (~self.lost / data.design_scale)[self.varying]
        self.given_labels = np.zeros((1, len(self.lost) + 1, len(self.lost) + 1))
        self.given_labels[0][np.ix_(*[np.flatnonzero(self.varying)] * 2)] = covariance * np.outer(known, known)

    @cached_property
    def mixture(self) -> Mixture:
        data, beta, origin = self.data, np.zeros(len(self.lost)), self.data.origin(Breslow([]))
        beta[self.varying] = self.fit.beta / data.design_scale[self.varying]
        cumulative = self.fit.risk * self._sets.lived(self.fit.jumps)
        patients, deaths, exposure = (np.bincount(data.group, one)[None] for one in (None, data.event, cumulative))
        return Mixture(
            data.schema,
            COX,
            self.frailty,
            weights=np.ones(1),
            blocks=data.blocks.fit(data.sums(np.zeros(len(data)), 1)),
            survival=np.array([[*beta, self.fit.theta]]),
            covariance=self.given_labels,
            patients=patients,
            deaths=deaths.astype(np.int64),
            exposure=exposure,
            origin=origin,
            steps=self._steps(float(np.exp((origin - data.design.mean(axis=0)) @ beta))),
        )

    def _steps(self, at_origin: float) -> Steps:
        event, strata = self.data.event, len(self.data.schema.strata_levels or [0])
        ended = self.data.spans.take(event)
        return breslow_steps(self.fit.jumps * at_origin, self._time[event], ended.time, ended.stratum, strata)

    def estimates(self) -> Iterator[tuple[int, str, Estimate]]:
        for block, estimate in profile_estimates(self.data, self.mixture.blocks, 0, len(self.data)):
            yield 0, block, estimate
        separating = separates(self.data.design, self.data.design[self.data.event])
        for index, term in enumerate(self.data.schema.terms):
            note = undetermined_note(separating[index], self.data.outcome.words) if self.varying[index] else ALIASED
            lost = Estimate(term, np.nan, note=note)
            se = np.sqrt(self.given_labels[0, index, index])
            yield 0, "regression", lost if self.lost[index] else wald(term, self.mixture.beta[0, index], se)
        if self.frailty != "none":
            note = None if self.fit.theta else "on the boundary"
            yield 0, "frailty", Estimate("theta", self.fit.theta, note=note)

    def theta_test(self) -> ThetaTest:
        from scipy.optimize import brentq

        fits = [self.fit]

        @cache
        def fall(root: float) -> float:
            """Return how far the profile log likelihood falls at θ = root². It starts from the nearest fit so far."""
            near = min(fits, key=lambda fit: abs(np.sqrt(fit.theta) - root))
            with np.errstate(all="ignore"):
                start = self._sets.refit(near.beta, root**2, near.frailties, False)
            fits.append(climb(self._sets, start, self._prior, False, _TOLERANCE, self._information))
            return max(self.fit.loglik - fits[-1].loglik, 0)

        def limit(bound: float) -> Array:
            ends = np.sqrt([self.fit.theta, bound])
            beyond = fall(ends[1]) > Z95**2 / 2
            return np.array([brentq(lambda root: fall(root) - Z95**2 / 2, *ends, xtol=1e-5) ** 2 if beyond else bound])  # pyright: ignore

        p_value = special.ndtr(-np.sqrt(2 * at_zero)) if (at_zero := fall(0)) > 1e-9 else 1.0
        return ThetaTest(np.array([p_value]), limit(0), limit(LAWS["gamma"].max_theta))


def _independent(design: Array, stratum: Array | None) -> Array:
    """Tell which of the centred columns are no combination of the strata and the earlier columns."""
    if stratum is not None:
        present, index = np.unique(stratum, return_inverse=True)
        design = design - np.array([design[stratum == one].mean(axis=0) for one in present])[index]
    return independent((design.T @ design)[None], np.ones((1, design.shape[1]), dtype=bool))[0]


def _refit(data: FitData, frailty: str, held_out: Array) -> Mixture:
    return CoxRegression(data.take(~held_out, data.group[~held_out]), frailty).mixture


def fit_cox_regression(data: FitData, settings: ModelSettings) -> MixtureFit:
    """Fit Cox's model. Its log likelihood is the partial one, without the covariates' density."""
    model, everyone = CoxRegression(data, settings.frailty[0]), np.zeros(len(data), dtype=np.int64)
    has_frailty, loglik, name = model.frailty != "none", model.fit.loglik, (1, COX, model.frailty)
    size = len(data.schema.terms) + has_frailty
    row = *name, loglik, size, 2 * loglik - size * np.log(len(data)), 2 * loglik - 2 * size, 0.0, "converged"
    parameters = parameter_table(model, model.theta_test() if has_frailty else None, "")
    tables = {
        "grid": pl.DataFrame([row], GRID, orient="row").with_columns(selected=True),
        "parameters": parameters,
        "trace": pl.DataFrame({"iteration": [1], "loglik": [loglik]}),
        "search_path": pl.DataFrame([(1, *name, "all patients", 0, loglik)], SEARCH_PATH, orient="row"),
        "starts": pl.DataFrame([(*name, 1, "all patients", loglik, 0, "converged")], STARTS, orient="row"),
    }
    return MixtureFit(
        inference=model,
        tables=tables,
        labels=everyone,
        probabilities=np.ones((1, len(data))),
        profile=everyone,
        support=[cluster_support(data, data.event, model.lost, np.zeros_like(model.lost))],
        notices=list(not_estimable_notices(parameters)),
        refit=partial(_refit, data, model.frailty),
    )
