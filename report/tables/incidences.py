"""Counts and shares of the outcome under disclosure control. An incidence is rounded as if it were a count."""

from typing import Any

import polars as pl

from ...common.observed_incidence import COMPETING, EVENT, aalen_johansen
from ..disclosure import Rounding, label_of
from ..report_inputs import PublicFacts

SHARES = ("mortality", "competing_incidence")


def shown_incidences(among: Rounding, outcomes: pl.DataFrame, end: float) -> tuple[float | None, float | None]:
    """Return the shares with the event and with the competing event by `end`. One that rests on very few is None.

    `outcomes` has each patient's `time`, `cause` and `entry`.
    """
    time, cause, entry = (outcomes[name].to_numpy() for name in ("time", "cause", "entry"))
    own, other = (round(len(time) * share) for share in aalen_johansen(time, cause, end, entry))
    return among.share(among.deaths(own)), among.share(among.competing(other))


def outcome_counts(among: Rounding, outcomes: pl.DataFrame, facts: PublicFacts) -> dict[str, Any]:
    """Round the `patients` and their `events`, and give the share with the event as `mortality`.

    With a competing event there are also `competing_events` and `competing_incidence`, and both shares are cumulative
    incidences by the horizon.
    """
    events = among.deaths(int((outcomes["cause"] == EVENT).sum()))
    counts: dict[str, Any] = {
        "patients": among.patients.value,
        "events": label_of(events),
        "mortality": among.share(events),
    }
    if facts.words.competing:
        counts["competing_events"] = label_of(among.competing(int((outcomes["cause"] == COMPETING).sum())))
        counts |= dict(zip(SHARES, shown_incidences(among, outcomes, facts.horizon), strict=True))
    return counts | {name: round(counts[name], 3) for name in SHARES if counts.get(name)}
