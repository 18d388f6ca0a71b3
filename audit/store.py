"""A study's folder of runs. A run is built aside and renamed into place, so it appears whole or not at all."""

import os
import re
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from filelock import FileLock, Timeout

from .manifest import NAME, Manifest, RunError

LATEST = "latest"
"""A text file that holds the newest run's name. A link would need special rights on Windows."""

_RUN_NAME = re.compile(r"\d{8}T\d{6}Z-[0-9a-f]{12}")
_STAMP = "%Y%m%dT%H%M%SZ"


@dataclass(frozen=True)
class Store:
    folder: Path

    def runs(self) -> list[Path]:
        """Oldest first."""
        return sorted(path for path in self.folder.glob("*Z-*") if _RUN_NAME.fullmatch(path.name) and path.is_dir())

    def failures_since_last_run(self) -> list[Path]:
        """Their records, oldest first. Both kinds of folder start with the time, to the second."""
        last = max((run.name.partition("Z")[0] for run in self.runs()), default="")
        return sorted(path for path in self.folder.glob("failures/*/failure.txt") if path.parent.name[:15] > last)

    @contextmanager
    def staging(self, on_wait: Callable[[], None]) -> Iterator[Path]:
        """An empty run folder, for one process at a time. The system frees the lock if that process dies."""
        self.folder.mkdir(parents=True, exist_ok=True)
        lock, staging = FileLock(self.folder / ".lock"), self.folder / ".staging"
        try:
            lock.acquire(timeout=0)
        except Timeout:
            on_wait()
            lock.acquire()
        try:
            if staging.exists():  # left by a killed run
                shutil.rmtree(staging)
            staging.mkdir()
            private_folder(staging / "restricted")
            yield staging
        finally:
            shutil.rmtree(staging, ignore_errors=True)
            lock.release()

    def now(self) -> datetime:
        """A time that no run has yet."""
        while any(run.name.startswith(datetime.now(UTC).strftime(_STAMP)) for run in self.runs()):
            time.sleep(0.2)
        return datetime.now(UTC).replace(microsecond=0)

    def publish(self, staging: Path, manifest: Manifest) -> Path:
        manifest.write(staging)
        for path in staging.rglob("*"):
            if path.is_file():
                with path.open("r+b") as file:
                    os.fsync(file.fileno())
                if path.is_relative_to(staging / "restricted"):
                    path.chmod(0o600)
        # The pointer is written first, so that a full disk fails the run before anything is published.
        pointer = self.folder / f".{LATEST}"
        pointer.write_bytes(f"{manifest.run}\n".encode())
        run = staging.rename(self.folder / manifest.run)
        pointer.replace(self.folder / LATEST)
        return run

    def record_failure(self, text: str, private: dict[str, bytes]) -> Path:
        """A readable record, with anything that may hold patient data in a restricted folder beside it."""
        folder = self.folder / "failures" / datetime.now(UTC).strftime("%Y%m%dT%H%M%S.%fZ")
        folder.mkdir(parents=True)
        for name, content in private.items():
            (private_folder(folder / "restricted") / name).write_bytes(content)
        (folder / "failure.txt").write_bytes(text.encode())
        return folder / "failure.txt"


def run_name(created: datetime, fingerprint: str) -> str:
    return f"{created.strftime(_STAMP)}-{fingerprint[:12]}"


def private_folder(path: Path) -> Path:
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    return path


def find_run(path: Path) -> Path:
    """A run's folder, from that folder, its manifest, a study's folder, or the study's `latest` file."""
    if path.is_dir() and (path / LATEST).is_file() and not _RUN_NAME.fullmatch(path.name):
        path = path / LATEST
    if path.is_file():
        path = path.parent / path.read_text(encoding="utf-8").strip() if path.name == LATEST else path.parent
    if not (
        path.is_dir() and (_RUN_NAME.fullmatch(path.name) or (path / NAME).exists() or (path / "release").exists())
    ):
        raise RunError(
            f"{path} is not a run. Name a run's folder, or a study's folder for its latest; frailmix runs lists them."
        )
    return path.resolve()


def stores(root: Path) -> list[Store]:
    """The folder itself and each one in it, since it may be a study's or a folder of studies."""
    if not root.is_dir():
        raise RunError(f"{root} is not a folder. Name the folder that was given as --out.")
    return [Store(folder) for folder in (root, *sorted(root.glob("*/")))]
