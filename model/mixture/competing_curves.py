"""The curves of a report whose outcome has a competing event: the cumulative incidence of each of the two."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from ...common.observed_incidence import COMPETING
from ..numerics.arrays import Array
from ..numerics.incidence import incidence_curve
from .fitted import Mixture, Predictor

_MOST_PIECES, _GRAINS_A_PIECE = 6, 4


def for_release(
    model: Predictor, patients: pl.DataFrame, cluster: pl.Series, shown: Sequence[int], grain: int
) -> Mixture:
    """Give the mixture competing hazards that a report may show. `patients` is as `as_fitted` returns it.

    A hazard's steps would give each day's events, so a few straight lines take their place. Its level would give the
    cluster's exact count, so it is moved to that of the `shown` count. The coefficient of a level with few competing
    events would give their number, so that regressor gets no effect.
    """
    schema, released = model.mixture.schema, []
    for g, (hazard, rounded) in enumerate(zip(model.mixture.competing, shown, strict=True), 1):
        own = patients.filter(cluster == g)
        is_competing = own[schema.event] == COMPETING
        thin = [name for name in schema.regressors if _has_a_thin_level(own[name], is_competing, grain)]
        is_hidden = np.isin(schema.terms, [term for name in thin for term in schema.terms_of(name)])
        blunt, design = replace(hazard, beta=_two_digits(np.where(is_hidden, 0, hazard.beta))), schema.design(own)
        factor = rounded / max(is_competing.sum(), 1) * hazard.risk(design).mean() / blunt.risk(design).mean()

        pieces = int(np.clip(rounded // (_GRAINS_A_PIECE * grain * len(hazard.steps)), 1, _MOST_PIECES))
        times = np.linspace(0, model.horizon, pieces + 1)[1:]
        steps = [
            {"times": times.tolist(), "cumulative": _two_digits(factor * hazard.cumulative(times, stratum))}
            for stratum in range(len(hazard.steps))
        ]
        released.append(replace(blunt, steps=steps, steps_joined=True))
    return replace(model.mixture, competing=tuple(released))


def _has_a_thin_level(values: pl.Series, is_competing: pl.Series, grain: int) -> bool:
    """Tell whether few of the competing events are at some level, or away from the commonest number."""
    if values.dtype == pl.String:
        return any((is_competing & (values == level)).sum() < 2 * grain for level in values.unique())
    is_commonest = values == values.mode().min()
    others = (is_competing & ~is_commonest).sum()
    return others < 2 * grain or (values.n_unique() == 2 and (is_competing & is_commonest).sum() < 2 * grain)


def _two_digits(values: Array) -> list[float]:
    return [float(f"{value:.2g}") for value in values]


def by_rank_of(risks: Array, others: Array, steps: int) -> Array:
    """Put the patients in groups of rising `risks`, and return each group's mean of the `others`."""
    return np.array([part.mean() for part in np.array_split(others[np.argsort(risks, kind="stable")], steps)])


def both_incidences(own: Array, other: Array) -> Array:
    """Return the mean incidence of the event and that of the competing event, with shape (2, times).

    The cumulative hazards have the shape (patients, times), and leave out time 0.
    """
    own, other = (np.pad(one, ((0, 0), (1, 0))) for one in (own, other))
    return np.array([incidence_curve(own, other), incidence_curve(other, own)]).mean(axis=1)[:, 1:]
