"""The curves of a report whose outcome has a competing event: the cumulative incidence of each of the two."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..numerics.arrays import Array
from ..numerics.incidence import incidence_curve
from .competing import CompetingHazard

_MOST_PIECES, _GRAINS_A_PIECE = 6, 4


def for_release(
    hazards: Sequence[CompetingHazard], counts: Sequence[int], shown: Sequence[int], horizon: float, grain: int
) -> tuple[CompetingHazard, ...]:
    """Turn each cluster's competing hazard into one that a report may show.

    Its steps would give each day's events, so a few straight lines take their place. Its level would give the
    cluster's exact count, so it is moved to that of the `shown` count.
    """
    released = []
    for hazard, count, rounded in zip(hazards, counts, shown, strict=True):
        pieces = int(np.clip(rounded // (_GRAINS_A_PIECE * grain * len(hazard.steps)), 1, _MOST_PIECES))
        times, factor = np.linspace(0, horizon, pieces + 1)[1:], rounded / max(count, 1)
        steps = [
            {"times": times.tolist(), "cumulative": _two_digits(factor * hazard.cumulative(times, stratum))}
            for stratum in range(len(hazard.steps))
        ]
        released.append(replace(hazard, beta=_two_digits(np.array(hazard.beta)), steps=steps, steps_joined=True))
    return tuple(released)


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
