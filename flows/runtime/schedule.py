"""A study's schedule, kept beside its runs so that a missed slot is known whatever became of the server."""

import asyncio
from datetime import UTC, datetime
from typing import Self

from pydantic import BaseModel, ValidationError

from ...audit.store import Store, write_whole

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
        """Return the first slot up to `by` that no successful run has followed. Prefect reads the cron expression."""
        from . import offline  # noqa: F401, I001

        from prefect.server.schemas.schedules import CronSchedule

        last = max(self.since, store.last_success() or self.since)
        slots = asyncio.run(CronSchedule(cron=self.cron, timezone=self.timezone).get_dates(n=2, start=last))
        return next((slot for slot in slots if last < slot <= by), None)
