"""Where a programme's run keeps the ordinary runs of its indicators, which are published and withdrawn with it."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from .manifest import Link, RunError, contents

INDICATORS = "indicators"
RUN_NAME = re.compile(r"\d{8}T\d{6}Z-[0-9a-f]{12}")


def indicator_runs(run: Path) -> dict[str, Path]:
    """Find the run of each indicator. The run of a single study has none."""
    found = sorted(run.glob(f"{INDICATORS}/*/*Z-*/"))
    return {one.parent.name: one for one in found if RUN_NAME.fullmatch(one.name)}


def study_runs(runs: Iterable[Path]) -> tuple[Path, ...]:
    """Put the runs of its indicators in the place of each programme's run."""
    return tuple(one for run in runs for one in indicator_runs(run).values() or [run])


def linked_runs(run: Path, links: Mapping[str, Link]) -> dict[str, Path]:
    """Say where the indicators' runs should be, according to the programme's manifest."""
    return {name: run / INDICATORS / name / link.run for name, link in links.items()}


def programme_of(run: Path) -> Path | None:
    """Return the programme's run, if this is the run of one of its indicators."""
    holder = run.parent.parent
    return holder.parent if holder.name == INDICATORS and RUN_NAME.fullmatch(holder.parent.name) else None


def other_run(run: Path, name: str) -> Path:
    """Locate another run of the same study or indicator. It may be missing."""
    beside = run.parent / name
    if (programme := programme_of(run)) is None:
        return beside
    return next(programme.parent.glob(f"*/{INDICATORS}/{run.parent.name}/{name}"), beside)


def own_contents(run: Path, links: Mapping[str, Link]) -> dict[str, Path]:
    """List a run's files, without those of its indicators' runs, which have manifests of their own."""
    inner = linked_runs(run, links).values()
    return {name: path for name, path in contents(run).items() if not any(map(path.is_relative_to, inner))}


def refuse_part(run: Path, verb: str) -> None:
    """Refuse to change one indicator's run alone, since the overview and the hospitals' pages rest on it."""
    if programme := programme_of(run):
        raise RunError(f"{run} is part of a programme's run, so {verb} the whole of that: {programme}")
