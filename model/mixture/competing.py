"""The hazard of the competing event in each cluster. It is needed only to turn the mixture's hazards into risks.

It is Cox's model of the cluster's patients, with the mixture's terms and strata, and a gamma frailty of its own.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..data.follow_up import rounded_up
from ..numerics.arrays import Array
from ..numerics.cox import RiskSets, fit_cox, stacked
from ..numerics.incidence import Hazard, over_gamma, unchanged
from .estimation.fit_data import FitData
from .families.breslow import Breslow, Steps, breslow_steps

_FEW_EVENTS = 20
"""With fewer competing events, all the patients of a cluster get the same hazard."""
_EVENTS_A_TERM = 5
"""With fewer competing events for each term, the coefficients are pulled towards 0."""
_FAINT_PRIOR, _FIRM_PRIOR, _TOLERANCE = 1e-6, 1.0, 1e-10


@dataclass(frozen=True)
class CompetingHazard:
    """Its fields are plain lists and numbers, so that it can be saved as it is."""

    beta: list[float]
    origin: list[float]
    """The value of each term at which the steps are given."""
    theta: float
    frailties: list[float]
    """Each hospital's posterior mean."""
    steps: Steps
    followed: float
    """The longest follow-up, rounded up. The hazard after it is not known, and is taken as 0."""
    steps_joined: bool = False

    def cumulative(self, times: Array, stratum: Array | int | None = None) -> Array:
        """Return the cumulative baseline hazard at each time, in one stratum or in each time's own."""
        strata = None if stratum is None else np.broadcast_to(stratum, times.shape)
        with np.errstate(divide="ignore"):
            curves = Breslow(self.steps, self.steps_joined).in_strata(np.empty(0), np.log(times), strata)
        return curves.cumulative[0, 0]

    def risk(self, design: Array) -> Array:
        return np.exp((design - self.origin) @ self.beta)

    def hazard(self, risk: Array, stratum: int, marginal: bool) -> Hazard:
        averaged = partial(over_gamma, self.theta) if marginal else unchanged
        return Hazard(partial(self.cumulative, stratum=stratum), risk, averaged)


def fit_competing(data: FitData, labels: Array, clusters: int, frailty: bool) -> tuple[CompetingHazard, ...]:
    """Fit each cluster's competing hazard, if the outcome has a competing event."""
    if data.outcome.words.competing is None:
        return ()
    return tuple(_fit_cluster(data, labels == g, frailty) for g in range(clusters))


def _fit_cluster(data: FitData, members: Array, frailty: bool) -> CompetingHazard:
    spans, event, design = data.spans.take(members), data.outcome.competing[members], data.design[members]
    strata, terms = len(data.schema.strata_levels or [0]), design.shape[1]
    beta, frailties = np.zeros(terms), np.ones(data.n_groups)
    followed = rounded_up(data.outcome.time.max())
    if not event.any():
        no_steps = [{"times": [], "cumulative": []} for _ in range(strata)]
        return CompetingHazard(beta.tolist(), beta.tolist(), 0.0, frailties.tolist(), no_steps, followed)

    has_enough, origin = bool(event.sum() >= _FEW_EVENTS), design.mean(axis=0)
    used = (np.ptp(design, axis=0) > 0) & has_enough
    prior = _FAINT_PRIOR if event.sum() >= _EVENTS_A_TERM * terms else _FIRM_PRIOR
    time, entry = stacked(*spans)
    hospitals, group = np.unique(data.group[members], return_inverse=True)
    sets = RiskSets(time, event, group, ((design - origin) / data.design_scale)[:, used], entry)
    fit = fit_cox(sets, np.full(used.sum(), prior), frailty=frailty and has_enough, tolerance=_TOLERANCE)
    beta[used], frailties[hospitals] = fit.beta / data.design_scale[used], fit.frailties
    ended = spans.take(event)
    steps = breslow_steps(fit.jumps, time[event], ended.time, ended.stratum, strata)
    return CompetingHazard(beta.tolist(), origin.tolist(), fit.theta, frailties.tolist(), steps, followed)
