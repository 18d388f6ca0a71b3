"""Verifying and comparing published runs."""

from pathlib import Path
from typing import Any

from ...audit.diff import compare
from ...audit.manifest import Manifest, VerificationFailed
from ...audit.verification import file_faults, link_faults


def verify(run: Path, alone: bool = False) -> Manifest:
    manifest = Manifest.read(run)
    fail_on(run, [*file_faults(run, manifest), *(() if alone else link_faults(run, manifest))])
    return manifest


def verify_earlier(run: Path, manifest: Manifest) -> int:
    """Follow the links back to the study's first run. Returns the number of runs on the way."""
    runs = 0
    while manifest.previous:
        manifest = verify(run.parent / manifest.previous.run)
        runs += 1
    return runs


def fail_on(run: Path, faults: list[str]) -> None:
    if faults:
        raise VerificationFailed("\n".join([f"{run} fails verification:", *(f"  {fault}" for fault in faults)]))


def diff(before: Path, after: Path) -> dict[str, Any]:
    from ..study.rosters import compared_run

    return compare(*(compared_run(run, verify(run, alone=True)) for run in (before, after)))
