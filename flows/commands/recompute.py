"""Rebuilding a run's exact tables from its recorded inputs and settings."""

from pathlib import Path

from ...audit.manifest import Manifest
from ...audit.verification import number_faults
from ...common.user_errors import InputError
from ..stage_caller import StageCaller
from ..stages.hash_inputs import HashedInputs
from ..stages.run_setup import RunSetup, scratch_run
from ..stages.sequence import hashing, through_the_fit
from ..study.loading import recorded_study, resolved_url
from ..study.provenance import versions
from .verify import fail_on

_ADVICE = "; if the recorded inputs are kept elsewhere, name them with --input"


def recompute(run: Path, manifest: Manifest, source: str | None) -> None:
    """With no cache. Raises `VerificationFailed` where an input or a number differs."""
    settings = manifest.settings | {"resources": manifest.settings["resources"] | {"dask_scheduler": None}}
    if source:
        section = "extract" if settings["extract"] else "table"
        is_database = bool(settings[section].get("url"))
        moved = {"url": resolved_url(source, Path.cwd())} if is_database else {"path": str(Path(source).resolve())}
        settings[section] = settings[section] | moved
    call = StageCaller()
    with scratch_run(recorded_study(settings), accept_change="The run was published") as again:
        inputs = _recorded_inputs(call, again, run, manifest)
        if origin := _other_version(manifest):
            call.say(origin)
        if changed := [name for name, value in manifest.code.items() if again.code.get(name) != value]:
            call.say(f"Changed since the run: {', '.join(changed)}")
        through_the_fit(call, again, inputs)
        faults = list(number_faults(run, again.folder))
        fail_on(run, [origin, *faults] if faults and origin else faults)


def _other_version(manifest: Manifest) -> str | None:
    made_by, this = manifest.versions["frailmix"], versions()["frailmix"]
    if made_by == this:
        return None
    corrected = " Version 0.2.0 corrected the hospitals' flags and expected deaths." * made_by.startswith("0.1.")
    return f"The run was made by frailmix {made_by}, and this is {this}.{corrected} To reproduce it, install {made_by}."


def _recorded_inputs(call: StageCaller, again: RunSetup, run: Path, manifest: Manifest) -> HashedInputs:
    try:
        inputs = hashing(call, again)
    except InputError as error:
        fail_on(run, [str(error).rstrip(".") + _ADVICE])
        raise
    recorded, found = {file.path: file.sha256 for file in manifest.inputs}, inputs.hashes
    differing = [name for name in recorded | found if recorded.get(name) != found.get(name)]
    fail_on(run, [f"input {name} is not the recorded one{_ADVICE}" for name in differing])
    return inputs
