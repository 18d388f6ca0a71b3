"""The record of each failure, and the files that are written beforehand in case of a kill or a full disk."""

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
    """The study's folder of runs."""

    @property
    def running(self) -> Path:
        """Return the path of the record that a working run keeps up to date, in case it is killed."""
        return self.folder / ".running"

    def since(self, moment: datetime | None) -> list[Path]:
        """List the later records, oldest first. A run's time is cut to the second, so that second is skipped."""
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
        """Move the record that a killed run left behind to the other records of failures."""
        record = self._new_record(datetime.fromtimestamp(self.running.stat().st_mtime, UTC))
        record.parent.mkdir(parents=True, exist_ok=True)
        return self.running.replace(record)

    def write(self, stage: str, message: str, private: dict[str, bytes]) -> Path | None:
        """Write a readable record. The `private` files go in a restricted folder beside it, if there is room."""
        record = self._new_record(datetime.now(UTC))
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
        restricted = record.parent / "restricted"
        try:
            for name, content in private.items():
                restricted.mkdir(mode=0o700, exist_ok=True)
                (restricted / name).write_bytes(content)
        except OSError:
            shutil.rmtree(restricted, ignore_errors=True)
        return record

    def erase(self, before: datetime, reason: str) -> list[Path]:
        """Remove the restricted files of the failures before a moment. Note it in their records, and return those."""
        earlier = [
            path for path in self.folder.glob("failures/*/restricted") if path.parent.name < before.strftime(_STAMP)
        ]
        for restricted in earlier:
            shutil.rmtree(restricted)
            with (restricted.parent / "failure.txt").open("a", encoding="utf-8") as record:
                record.write(f"\nThe restricted files were erased on {datetime.now(UTC):%Y-%m-%d}: {reason}\n")
        return sorted(path.parent / "failure.txt" for path in earlier)

    def _new_record(self, moment: datetime) -> Path:
        return self.folder / "failures" / moment.strftime(_STAMP) / "failure.txt"
