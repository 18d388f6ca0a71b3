"""A study's folder of runs. A run is built aside and renamed into place, so it appears whole or not at all."""

import json
import os
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from filelock import FileLock, Timeout

from .failure_records import FailureRecords
from .manifest import NAME, Manifest, RunError, VerificationFailed
from .nested_runs import RUN_NAME, programme_of
from .safe_writing import patiently, write_whole

LATEST = "latest"
"""A text file that names the newest run that is not withdrawn. A link would need special rights on Windows."""

_UNCHANGED, _STAGING = "unchanged", ".staging"
_STAMP = "%Y%m%dT%H%M%SZ"
_LISTING = "To list the runs, use frailmix runs."


@dataclass(frozen=True)
class Store:
    folder: Path

    def runs(self) -> list[Path]:
        """List the study's runs, oldest first."""
        return sorted(path for path in self.folder.glob("*Z-*") if RUN_NAME.fullmatch(path.name) and path.is_dir())

    def standing(self) -> list[Path]:
        """List the runs that are not withdrawn."""
        return [run for run in self.runs() if not is_withdrawn(run)]

    def stale_latest(self) -> str | None:
        """Describe the problem if `latest` does not name the newest run, as after a backup was restored over it."""
        pointer, standing = self.folder / LATEST, self.standing()
        if not pointer.is_file() or not standing:
            return None
        if (named := pointer.read_text(encoding="utf-8", errors="replace").strip()) == standing[-1].name:
            return None
        if not (self.folder / named).is_dir():
            return f"The file {pointer} names the run {named}, which is missing. Restore that run"
        return (
            f"The file {pointer} names the run {named}, but the newest that is not withdrawn is {standing[-1].name}. "
            "Write that name in the file, or run the study again"
        )

    def run_begun_at(self, moment: datetime) -> Path | None:
        return next((run for run in self.runs() if started(run) == moment), None)

    @property
    def failures(self) -> FailureRecords:
        return FailureRecords(self.folder)

    @property
    def finished(self) -> Path:
        """Where a programme keeps its finished fits, until a run of it is published. They hold patient-level data."""
        return self.folder / ".finished"

    def last_success(self) -> datetime | None:
        """Return the starting time of the last run that published or that found nothing new."""
        times = [started(run) for run in self.runs()[-1:]]
        with suppress(FileNotFoundError, ValueError):
            times.append(datetime.fromisoformat((self.folder / _UNCHANGED).read_text(encoding="ascii").strip()))
        return max(times, default=None)

    def note_unchanged(self, moment: datetime) -> None:
        write_whole(self.folder / _UNCHANGED, moment.isoformat())

    @contextmanager
    def locked(self, on_wait: Callable[[], None]) -> Iterator[None]:
        """Let in one process at a time. The system frees the lock if that process dies."""
        self.folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.folder / ".lock")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            on_wait()
            lock.acquire()
        try:
            yield
        finally:
            lock.release()

    def is_busy(self) -> bool:
        """Tell whether a run is working. A reader who may not take the lock assumes so, if a run has begun."""
        if not self.failures.running.exists():
            return False
        try:
            with FileLock(self.folder / ".lock", timeout=0):
                return False
        except OSError:  # a Timeout is one
            return True

    def has_leftovers(self) -> bool:
        """Tell whether a run that was never published has left files here."""
        return (self.folder / _STAGING).exists() or self.finished.exists()

    def clear_killed(self) -> Path | None:
        """Remove what a killed run left, and return the record of its failure. The caller holds the lock."""
        if (self.folder / _STAGING).exists():
            patiently(partial(shutil.rmtree, self.folder / _STAGING))
            if self.failures.running.exists():
                return self.failures.file_kill()
        self.failures.running.unlink(missing_ok=True)  # without its folder, the run had been published
        return None

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """Provide an empty folder in which to build a run. The caller holds the lock."""
        staging = self.folder / _STAGING
        try:
            private_folder(staging / "restricted")
            self.failures.begin("start")
            yield staging
        finally:
            shutil.rmtree(staging, ignore_errors=True)
            patiently(partial(self.failures.running.unlink, missing_ok=True))

    def now(self) -> datetime:
        """Return the present time, after waiting for a second that is not yet in the name of a run."""
        while any(run.name.startswith(datetime.now(UTC).strftime(_STAMP)) for run in self.runs()):
            time.sleep(0.2)
        return datetime.now(UTC).replace(microsecond=0)

    def publish(self, staging: Path, manifest: Manifest) -> Path:
        manifest.write(staging)
        for path in staging.rglob("*"):
            if path.is_file():
                with patiently(partial(path.open, "r+b")) as file:
                    os.fsync(file.fileno())
                if path.is_relative_to(staging / "restricted"):
                    path.chmod(0o600)
        # The pointer is written first, so that a full disk fails the run before anything is published.
        pointer = self.folder / f".{LATEST}"
        pointer.write_bytes(f"{manifest.run}\n".encode())
        run = patiently(lambda: staging.rename(self.folder / manifest.run))
        with suppress(OSError):  # the run is published, and `stale_latest` tells of this
            patiently(lambda: pointer.replace(self.folder / LATEST))
        return run

    def withdraw(self, run: Path, reason: str) -> Path | None:
        """Withdraw a run, and return the run that is now the latest. The caller holds the lock."""
        if is_withdrawn(run):
            raise RunError(f"{run.name} has already been withdrawn.")
        # The pointer moves first, so that it never names a withdrawn run.
        if standing := [one for one in self.standing() if one != run]:
            write_whole(self.folder / LATEST, standing[-1].name)
        else:
            (self.folder / LATEST).unlink(missing_ok=True)
        record = {"run": run.name, "withdrawn": datetime.now(UTC).isoformat(timespec="seconds"), "reason": reason}
        write_whole(withdrawal_record(run), json.dumps(record, indent=1, ensure_ascii=False))
        return standing[-1] if standing else None


def run_name(created: datetime, fingerprint: str) -> str:
    return f"{created.strftime(_STAMP)}-{fingerprint[:12]}"


def started(run: Path) -> datetime:
    return datetime.strptime(run.name.partition("-")[0], _STAMP).replace(tzinfo=UTC)


def private_folder(path: Path) -> Path:
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    return path


def withdrawal_record(run: Path) -> Path:
    """Locate the record of a withdrawal. It is beside the run, which never changes, so the chain stays whole."""
    run = programme_of(run) or run
    return run.parent / "withdrawn" / f"{run.name}.json"


def is_withdrawn(run: Path) -> bool:
    return withdrawal_record(run).is_file()


def reason_for(run: Path) -> str | None:
    """Return the reason why a run was withdrawn, or None if it was not."""
    try:
        return str(json.loads(withdrawal_record(run).read_bytes())["reason"])
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError):
        return "The record of the withdrawal cannot be read"


def withdrawal_warnings(*runs: Path) -> list[str]:
    return [f"The run {run.name} was withdrawn: {reason}" for run in dict.fromkeys(runs) if (reason := reason_for(run))]


def find_run(path: Path) -> Path:
    """Find a run's folder, given that folder, its manifest, a study's folder, or the study's `latest` file."""
    if path.is_dir() and (path / LATEST).is_file() and not RUN_NAME.fullmatch(path.name):
        path = path / LATEST
    elif path.is_dir() and Store(path).runs() and not Store(path).standing():
        raise RunError(f"Every run in {path} is withdrawn. Name the folder of one run. {_LISTING}")
    if path.name == LATEST and (problem := Store(path.parent).stale_latest()):
        raise VerificationFailed(f"{problem}.")
    if path.is_file():
        path = path.parent / path.read_text(encoding="utf-8").strip() if path.name == LATEST else path.parent
    if not (path.is_dir() and (RUN_NAME.fullmatch(path.name) or (path / NAME).exists() or (path / "release").exists())):
        raise RunError(f"{path} is not a run. Name a run's folder, or a study's folder for its latest run. {_LISTING}")
    return path.resolve()


def stores(root: Path) -> list[Store]:
    """Treat the folder and each folder in it as a store, since `root` may hold one study or several."""
    if not root.is_dir():
        raise RunError(f"{root} is not a folder. Name the folder that was given as --out.")
    return [Store(folder) for folder in (root, *sorted(root.glob("*/")))]
