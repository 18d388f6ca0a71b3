"""The share of patients who had an event by some time, when not all of them were followed for that long."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

CENSORED, EVENT, COMPETING = 0, 1, 2
"""The causes that can end a patient's follow-up. A censored patient's ended with nothing."""


def aalen_johansen(
    time: NDArray[Any], cause: NDArray[Any], end: float, entry: NDArray[Any] | None = None
) -> tuple[float, float]:
    """Return the cumulative incidence by `end` of the event, and that of the competing event.

    Without competing events, the first is 1 minus Kaplan and Meier's estimate.
    """
    counted = (cause != CENSORED) & (time <= end)
    times, index = np.unique(time[counted], return_inverse=True)
    entered = len(time) if entry is None else np.searchsorted(np.sort(entry), times)
    at_risk = entered - np.searchsorted(np.sort(time), times)
    own, other = (np.bincount(index, cause[counted] == one, len(times)) / at_risk for one in (EVENT, COMPETING))
    free_before = np.concatenate([[1], np.cumprod(1 - own - other)])[:-1]
    return float(free_before @ own), float(free_before @ other)
