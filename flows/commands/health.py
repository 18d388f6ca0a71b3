"""Finding the studies that are failing or overdue."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

from ...audit.store import Store, is_withdrawn, started, stores
from ...common.user_errors import InputError
from ..runtime.schedule import NAME, Schedule

_GRACE = timedelta(minutes=15)


def problems_under(root: Path, max_age_days: float | None) -> list[str]:
    studies = [
        one
        for one in stores(root)
        if one.runs() or one.failures.since(None) or one.failures.running.exists() or Schedule.of(one)
    ]
    found = [f"{one.folder.resolve().name} {problem}" for one in studies for problem in _problems(one, max_age_days)]
    return found if studies else [f"{root} holds no runs of any study."]


def _hangs(store: Store, now: datetime) -> bool:
    try:
        return now - datetime.fromtimestamp(store.failures.running.stat().st_mtime, UTC) > timedelta(1)
    except FileNotFoundError:  # it has just ended
        return False


def _overdue(store: Store, schedule: Schedule, now: datetime) -> Iterator[str]:
    ended = f"If the schedule has ended, remove {store.folder / NAME}"
    try:
        slot = schedule.missed_slot(store, now - _GRACE)
    except InputError as error:  # an earlier version stored such a schedule
        yield f"is failing, because its schedule cannot run. {error} {ended}"
        return
    if slot:
        yield (
            f"is overdue. It was due to run at {slot:%Y-%m-%d %H:%M}, and no run has succeeded since. Start frailmix "
            f"serve. {ended}"
        )


def _problems(store: Store, max_age_days: float | None) -> Iterator[str]:
    now, runs, busy = datetime.now(UTC), store.runs(), store.is_busy()
    if store.failures.running.exists() and not busy:
        yield "is failing, because its last run was killed."
    elif busy and _hangs(store, now):
        yield "is failing, because a run has been at one stage for over a day."
    elif records := store.failures.since(store.last_success()):
        yield f"is failing. Its last failure is recorded in {records[-1].resolve()}"
    elif runs and is_withdrawn(runs[-1]):
        yield f"is failing, because its newest run, {runs[-1].name}, was withdrawn and has not been replaced."
    elif not busy and (stale := store.stale_latest()):
        yield f"is failing. {stale}."
    elif not busy and (schedule := Schedule.of(store)):
        yield from _overdue(store, schedule, now)
    if max_age_days is not None:
        ages = [(now - started(run)) / timedelta(1) for run in store.standing()]
        if not ages or ages[-1] > max_age_days:
            yield f"is overdue. It has no run from the last {max_age_days:g} days that has not been withdrawn."
