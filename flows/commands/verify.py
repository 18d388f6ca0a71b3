"""Verifying and comparing published runs."""

from pathlib import Path
from typing import Any

from ...audit.diff import compare
from ...audit.manifest import Manifest, VerificationFailed
from ...audit.verification import file_problems, link_problems


def verify(run: Path, alone: bool = False) -> Manifest:
    manifest = Manifest.read(run)
    fail_on(run, [*file_problems(run, manifest), *(() if alone else link_problems(run, manifest))])
    return manifest


def verify_earlier(run: Path, manifest: Manifest) -> int:
    """Follow the links back to the study's first run, and return the number of earlier runs."""
    runs = 0
    while manifest.previous:
        manifest = verify(run.parent / manifest.previous.run)
        runs += 1
    return runs


def fail_on(run: Path, problems: list[str]) -> None:
    if sentences := [f"  {problem.rstrip('.')}." for problem in problems]:
        raise VerificationFailed("\n".join([f"{run} fails verification:", *sentences]))


def diff(before: Path, after: Path) -> dict[str, Any]:
    from ..study.rosters import compared_run

    return compare(*(compared_run(run, verify(run, alone=True)) for run in (before, after)))
