"""Verifying and comparing published runs."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from ..audit.diff import Side, compare
from ..audit.manifest import Manifest, VerificationFailed
from ..audit.store import private_folder
from ..audit.verify import file_faults, link_faults, number_faults


def verify(run: Path, alone: bool = False) -> Manifest:
    manifest = Manifest.read(run)
    _fail_on(run, [*file_faults(run, manifest), *(() if alone else link_faults(run, manifest))])
    return manifest


def verify_earlier(run: Path, manifest: Manifest) -> int:
    """Follow the links back to the study's first run. Returns the number of runs on the way."""
    runs = 0
    while manifest.previous:
        manifest = verify(run.parent / manifest.previous.run)
        runs += 1
    return runs


def _fail_on(run: Path, faults: list[str]) -> None:
    if faults:
        raise VerificationFailed("\n".join([f"{run} fails verification:", *(f"  {fault}" for fault in faults)]))


def recompute(run: Path, manifest: Manifest, source: Path | None) -> None:
    """Rebuild the exact tables from the recorded inputs and settings, with no cache, and compare them."""
    from ..intake.database import scratch_folder
    from ..intake.errors import InputError
    from . import stages
    from .progress import listener
    from .study import Study
    from .work import Work

    settings = manifest.settings | {"resources": manifest.settings["resources"] | {"dask_scheduler": None}}
    if source:
        section = "extract" if settings["extract"] else "table"
        settings[section] = settings[section] | {"path": str(source.resolve())}
    study = Study(**settings)
    with scratch_folder(study.resources.spill_folder) as folder:
        private_folder(folder / "restricted")
        work = Work(study, folder, [], datetime.now(UTC))
        advice = "; if the recorded inputs are kept elsewhere, name them with --input"
        try:
            stages.hash_inputs(work)
        except InputError as error:
            _fail_on(run, [str(error).rstrip(".") + advice])
        recorded, found = {file.path: file.sha256 for file in manifest.inputs}, work.input_hashes
        _fail_on(
            run,
            [
                f"input {name} is not the recorded one{advice}"
                for name in recorded | found
                if recorded.get(name) != found.get(name)
            ],
        )
        if changed := [name for name, value in manifest.code.items() if work.code.get(name) != value]:
            listener.get().say(f"Changed since the run: {', '.join(changed)}")
        with work.session:
            for stage in (stages.read_input, stages.validate_input, stages.build_cohort, stages.fit_model):
                stage(work)
        _fail_on(run, list(number_faults(run, folder)))


def side_of(run: Path, manifest: Manifest) -> Side:
    from .provenance import deciding_settings

    return Side(
        manifest.run, run, manifest.inputs, deciding_settings(manifest.settings), manifest.code, manifest.summary
    )


def diff(before: Path, after: Path) -> dict[str, Any]:
    return compare(*(side_of(run, verify(run, alone=True)) for run in (before, after)))
