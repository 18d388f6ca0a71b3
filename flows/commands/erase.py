"""Erasing the patient-level data of one run, or of all that a study did before some day."""

import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from ...audit.manifest import RunError
from ...audit.nested_runs import indicator_runs, refuse_part
from ...audit.patient_files import erase, erasure_of, patient_files
from ...audit.store import Store, find_run, started
from ..progress import listener
from ..runtime.failures import report_kill


class Erased(NamedTuple):
    runs: list[Path]
    files: int
    failures: list[Path]
    """The records of failures whose restricted files were removed."""
    remaining: list[Path]
    """The study's runs that still hold patient-level files."""
    copies: list[Path]
    """Other folders among its runs that have restricted files. They are somebody's own copies, and are left alone."""


def erase_patients(path: Path, reason: str, older_than_days: float | None) -> Erased:
    """Erase a run and the failures before the next one, or else all of a study's runs and failures of that age."""
    run = find_run(path) if older_than_days is None else None
    for inner in [run] if run else Store(path.resolve()).runs():
        refuse_part(inner, "erase")
    store = Store(run.parent if run else path.resolve())
    if not run and not (store.runs() or store.failures.since(None) or store.has_leftovers()):
        raise RunError(f"{path} is not a study's folder of runs, which --older-than needs. Name one like outputs/NAME.")
    if run and run not in store.runs():
        raise RunError(f"{run} is a copy of a run under another name. Delete it, or give it the run's own name.")
    with store.locked(lambda: listener.get().say("Waiting for a run of this study to end")):
        report_kill(store)  # what a killed run left behind holds patients too
        if store.finished.exists():  # and so do the fits that such a run of a programme had finished
            shutil.rmtree(store.finished)
        now = datetime.now(UTC)
        if run:
            chosen, before = [run], next((started(later) for later in store.runs() if later > run), now)
        else:
            before = now - timedelta(older_than_days or 0)
            chosen = [one for one in store.runs() if started(one) < before]
        chosen = [one for one in chosen if patient_files(one) or not erasure_of(one)]
        files = sum(erase(one, reason) for one in chosen)
        failures = store.failures.erase(before, reason)
    own = [*store.runs(), *store.folder.glob("failures/*")]
    own += [inner for one in store.runs() for inner in indicator_runs(one).values()]
    copies = sorted(path.parent for path in store.folder.rglob("restricted") if path.parent not in own)
    return Erased(chosen, files, failures, [one for one in store.runs() if patient_files(one)], copies)
