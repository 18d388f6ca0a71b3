"""A study's schedule, kept beside its runs so that a missed slot is known whatever became of the server."""

import asyncio
from datetime import UTC, datetime
from typing import Self

from pydantic import BaseModel, ValidationError

from ...audit.safe_writing import write_whole
from ...audit.store import Store
from ...common.user_errors import InputError

NAME = "schedule.json"


class Schedule(BaseModel):
    cron: str
    timezone: str
    since: datetime
    """No slot before this counts as missed."""

    @classmethod
    def of(cls, store: Store) -> Self | None:
        try:
            return cls.model_validate_json((store.folder / NAME).read_bytes())
        except (FileNotFoundError, ValidationError):
            return None

    @classmethod
    def start(cls, store: Store, cron: str, timezone: str) -> Self:
        """Record the schedule. Missed slots count from the study's last run before its schedule first started."""
        since = earlier.since if (earlier := cls.of(store)) else store.last_success() or datetime.now(UTC)
        schedule = cls(cron=cron, timezone=timezone, since=since)
        write_whole(store.folder / NAME, schedule.model_dump_json())
        return schedule

    def missed_slot(self, store: Store, by: datetime) -> datetime | None:
        """Return the first slot up to `by` that no successful run has followed."""
        last = max(self.since, store.last_success() or self.since)
        return next((slot for slot in slots(self.cron, self.timezone, last) if last < slot <= by), None)


def slots(cron: str, timezone: str, start: datetime) -> list[datetime]:
    """Return the first three slots from a moment on, as Prefect reads the cron expression."""
    from . import offline  # noqa: F401, I001

    from prefect.server.schemas.schedules import CronSchedule

    advice = "Write five fields, such as '0 6 1 * *' for 06:00 on the 1st."
    try:
        schedule = CronSchedule(cron=cron, timezone=timezone)
    except ValueError:
        raise InputError(f"'{cron}' is not a cron expression. {advice}") from None
    try:
        return list(asyncio.run(schedule.get_dates(n=3, start=start)))
    except ValueError:
        raise InputError(f"The cron expression '{cron}' names a day that never comes. {advice}") from None


def check_cron(cron: str, timezone: str) -> list[datetime]:
    """Refuse an expression that cannot mean what it was written for, and otherwise return its next slots."""
    # Some schedulers take the first of six fields for the seconds. Nobody means every second of one certain minute.
    fields = cron.split()
    if len(fields) > 5 and fields[5] in ("*", "?") and fields[0] != "*":
        raise InputError(
            f"The cron expression '{cron}' has {len(fields)} fields, and its first would be read as the minute. If "
            f"that field is the seconds, leave it out, and write '{' '.join(fields[1:6]).replace('?', '*')}'."
        )
    return slots(cron, timezone, datetime.now(UTC))
