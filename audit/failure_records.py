"""A record of each failure, and what is set down beforehand for a kill or a full disk."""

import shutil
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

_STAMP = "%Y%m%dT%H%M%S.%fZ"
_RESERVE_BYTES = 65_536
KILLED = "The run was killed, or the machine stopped."


@dataclass(frozen=True)
class FailureRecords:
    folder: Path
    """The study's."""

    @property
    def running(self) -> Path:
        """The record of the run at work, written in case it is killed."""
        return self.folder / ".running"

    def since(self, moment: datetime | None) -> list[Path]:
        """Oldest first. A run's time is cut to the second, and no run both begins and fails within one."""
        last = (moment + timedelta(seconds=1)).strftime(_STAMP) if moment else ""
        return sorted(path for path in self.folder.glob("failures/*/failure.txt") if path.parent.name > last)

    def text(self, stage: str, message: str) -> str:
        when = datetime.now(UTC).isoformat(timespec="seconds")
        return f"Study: {self.folder.name}\nTime: {when}\nStage: {stage}\n\n{message}\n"

    def begin(self, stage: str) -> None:
        if not (reserve := self.folder / ".reserve").is_file() or reserve.stat().st_size < _RESERVE_BYTES:
            reserve.write_bytes(bytes(range(256)) * (_RESERVE_BYTES // 256))
        self.running.write_bytes(self.text(stage, KILLED).encode())

    def file_kill(self) -> Path:
        """Turn what a killed run left into its record."""
        record = self._new_record(datetime.fromtimestamp(self.running.stat().st_mtime, UTC))
        record.parent.mkdir(parents=True, exist_ok=True)
        return self.running.replace(record)

    def write(self, stage: str, message: str, private: dict[str, bytes]) -> Path | None:
        """A readable record, with what may hold patient data in a restricted folder beside it, if there is room."""
        record, restricted = self._new_record(datetime.now(UTC)), "restricted"
        for _ in range(2):
            try:
                record.parent.mkdir(parents=True, exist_ok=True)
                record.write_bytes(self.text(stage, message).encode())
                break
            except OSError:
                with suppress(OSError):
                    (self.folder / ".reserve").unlink()
        else:
            return None
        try:
            for name, content in private.items():
                (record.parent / restricted).mkdir(mode=0o700, exist_ok=True)
                (record.parent / restricted / name).write_bytes(content)
        except OSError:
            shutil.rmtree(record.parent / restricted, ignore_errors=True)
        return record

    def _new_record(self, moment: datetime) -> Path:
        return self.folder / "failures" / moment.strftime(_STAMP) / "failure.txt"
