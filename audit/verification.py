"""Checking a run against its manifest, and its numbers against another computation."""

import os
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from .exact_tables import read_table
from .manifest import ERASURE, NAME, Manifest, VerificationFailed, sha256
from .nested_runs import linked_runs, other_run, own_contents, programme_of
from .patient_files import erasure_of
from .store import Store, withdrawal_record

_COMPARED = (
    "cohort",
    "attrition",
    "grid",
    "parameters",
    "clusters",
    "frailties",
    "hospitals",
    "hospital_records",
    "assignments",
    "profile_verdicts",
    "performance",
    "profile_checks",
)
# Another processor or library version changes the last digits.
_TOLERANCE = 1e-6


def verify(run: Path, alone: bool = False) -> Manifest:
    manifest = Manifest.read(run)
    fail_on(run, [*file_problems(run, manifest), *(() if alone else _link_problems(run, manifest))])
    return manifest


def verify_earlier(run: Path, manifest: Manifest) -> list[Path]:
    """Follow the links back to the study's first run, and return the earlier runs."""
    runs = []
    while manifest.previous:
        runs.append(other_run(run, manifest.previous.run))
        manifest = verify(runs[-1])
    return runs


def fail_on(run: Path, problems: list[str]) -> None:
    if sentences := [f"  {problem.rstrip('.')}." for problem in problems]:
        raise VerificationFailed("\n".join([f"{run} fails verification:", *sentences]))


def file_problems(run: Path, manifest: Manifest) -> Iterator[str]:
    present = own_contents(run, manifest.indicators)
    erased, excused = [], set()
    if erasure := erasure_of(run):
        del present[ERASURE]
        erased = [name for name in erasure.files if name in present]
        excused = {name for name in (*erasure.files, *erasure.already_missing) if name.startswith("restricted/")}
    if erased:
        yield f"{erased[0]} is recorded as erased, but it is there. Run frailmix erase again"
    for file in manifest.outputs:
        present.pop(file.path, None)
        if not os.path.lexists(run / file.path):
            if file.path not in excused:
                yield f"{file.path} is missing"
        elif not file.is_intact_in(run):
            yield f"{file.path} has changed"
    for name in present:
        yield f"{name} was added"
    for name, inner in linked_runs(run, manifest.indicators).items():
        problems = _indicator_problems(inner, manifest.indicators[name].manifest_sha256, is_erased=bool(erasure))
        yield from (f"{inner.relative_to(run).as_posix()}/{problem}" for problem in problems)


def _indicator_problems(run: Path, recorded: str | None, is_erased: bool) -> Iterator[str]:
    if not (run / NAME).is_file():
        yield f"{NAME} is missing"
    elif sha256(run / NAME) != recorded:
        yield f"{NAME} has changed"
    else:
        yield from file_problems(run, Manifest.read(run))
        if (run / ERASURE).exists() != is_erased:
            yield f"{ERASURE} is missing. Run frailmix erase again" if is_erased else f"{ERASURE} was added"


def _link_problems(run: Path, manifest: Manifest) -> Iterator[str]:
    if link := manifest.previous:
        path = other_run(run, link.run) / NAME
        found = sha256(path) if path.is_file() else None
        if found != link.manifest_sha256:
            problem = "has changed" if found else "is missing. To check a copy of a single run, use --alone"
            yield f"The previous run's manifest {link.run}/{NAME} {problem}"
    records = {withdrawal_record(other_run(run, name)): recorded for name, recorded in manifest.withdrawals.items()}
    records |= {other_run(run, name) / ERASURE: recorded for name, recorded in manifest.erasures.items()}
    for path, recorded in records.items():
        if not path.is_file() or sha256(path) != recorded:
            yield f"{path.parent.name}/{path.name} {'has changed' if path.is_file() else 'is missing'}"
    if programme := programme_of(run):
        link = Manifest.read(programme).indicators.get(run.parent.name)
        if link is None or link.manifest_sha256 != sha256(run / NAME):
            yield f"{NAME} is not the one that the programme's run {programme.name} recorded"
    if problem := Store(run.parent).stale_latest():
        yield problem


def number_problems(run: Path, again: Path) -> Iterator[str]:
    """Say where a run's tables differ from recomputed ones. Tables and columns that the run lacks are ignored."""
    for name in (name for name in _COMPARED if (run / "restricted" / f"{name}.csv").exists()):
        stored, found = read_table(run, name), read_table(again, name)
        if stored.height != found.height:
            yield f"restricted/{name}.csv has {stored.height:,} rows, but it has {found.height:,} when recomputed"
            continue
        for column in stored:
            other = found.get_column(column.name, default=column.clear(column.len()))
            a, b = column.cast(pl.Float64, strict=False), other.cast(pl.Float64, strict=False)
            differs = column.ne_missing(other) & ~((a - b).abs() <= _TOLERANCE * (1 + a.abs())).fill_null(False)
            if differs.any():
                row = differs.arg_true()[0] + 2
                yield f"restricted/{name}.csv, column '{column.name}', row {row} differs when it is recomputed"
