"""A run's manifest: what went in, what came out, and the run before."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ConfigDict

from ..common.user_errors import UserError

FORMAT_VERSION, PROGRAMME_FORMAT = 1, 2
"""The formats of a study's run, and of a programme's."""
NAME = "manifest.json"
ERASURE = "erased.json"
"""The one file that may be added to a run after it is published."""

_UNSEALED = "0" * 64
# What macOS, Windows, Linux desktops, NFS and office programs leave in a folder that somebody has opened.
_LITTER = re.compile(r"\.DS_Store|\._.+|(eh)?thumbs\.db|desktop\.ini|\.directory|\.nfs\w+|~\$.+|\.~lock\..+#", re.I)


class RunError(UserError):
    """The user named something that is not a run, or a run that this release cannot open."""


class VerificationFailed(UserError):
    """A run is not what its manifest says."""

    exit_status = 3


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True)


class File(_Record):
    path: str
    sha256: str
    size: int
    rows: int | None = None

    @classmethod
    def of(cls, path: Path, name: str) -> Self:
        return cls(path=name, sha256=sha256(path), size=path.stat().st_size)

    def is_intact_in(self, run: Path) -> bool:
        return (run / self.path).is_file() and sha256(run / self.path) == self.sha256


class Link(_Record):
    run: str
    manifest_sha256: str | None


class Acceptance(_Record):
    """The office went on with a delivery that had lost records."""

    reason: str
    findings: list[str]


class Cached(_Record):
    """A stage's result, which a later run with the same key copies instead of computing."""

    key: str
    files: list[str]
    reused_from: str | None = None


class Manifest(_Record):
    format_version: int = FORMAT_VERSION
    run: str
    study: str
    created: str
    fingerprint: str
    summary: dict[str, Any]
    seed: int
    settings: dict[str, Any]
    inputs: list[File]
    code: dict[str, str]
    """The SHA-256 of each SQL statement, code list and layout, and of the package's source."""
    versions: dict[str, str]
    timings: dict[str, float]
    cache: dict[str, Cached]
    outputs: list[File]
    previous: Link | None
    """The run before, even if it was withdrawn."""
    compared_with: str | None = None
    """The newest earlier run that was not withdrawn."""
    accepted: Acceptance | None = None
    withdrawals: dict[str, str] = {}
    """For each run that had been withdrawn by then, the SHA-256 of that record."""
    erasures: dict[str, str] = {}
    """The same for each run whose patient-level files had been erased."""
    indicators: dict[str, Link] = {}
    """In a programme's run, the run of each indicator that has one."""
    seal: str = _UNSEALED
    """The SHA-256 of this file with zeros in the seal's place. It shows damage, but is no signature."""

    @property
    def is_programme(self) -> bool:
        return self.format_version == PROGRAMME_FORMAT

    def write(self, run: Path) -> None:
        content = self.model_copy(update={"seal": _UNSEALED}).model_dump_json(indent=2).encode() + b"\n"
        head, _, tail = content.rpartition(_UNSEALED.encode())
        (run / NAME).write_bytes(head + hashlib.sha256(content).hexdigest().encode() + tail)

    @classmethod
    def read(cls, run: Path) -> Self:
        try:
            content = (run / NAME).read_bytes()
            stored = json.loads(content)
            head, _, tail = content.rpartition(stored["seal"].encode())
            intact = hashlib.sha256(head + _UNSEALED.encode() + tail).hexdigest() == stored["seal"]
        except FileNotFoundError:
            raise VerificationFailed(f"{run / NAME} is missing.") from None
        except (ValueError, KeyError, TypeError, AttributeError):
            stored, intact = {}, False
        if not intact:
            raise VerificationFailed(f"{run / NAME} has changed.")
        if stored["format_version"] > PROGRAMME_FORMAT:
            raise RunError(f"{run} has the newer format {stored['format_version']}. Upgrade frailmix to open it.")
        return cls(**stored)


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digest(*values: Any) -> str:
    """Return the SHA-256 of some JSON values."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def contents(run: Path) -> dict[str, Path]:
    """List a run's files by relative name, without its manifest or files such as Thumbs.db. A link counts as a file."""
    found = {
        path.relative_to(run).as_posix(): path for path in run.rglob("*") if path.is_symlink() or not path.is_dir()
    }
    return {name: found[name] for name in sorted(found) if name != NAME and not _LITTER.fullmatch(found[name].name)}
