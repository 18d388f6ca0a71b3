"""Rebuilding a run's exact tables from its recorded inputs and settings."""

from pathlib import Path

from ...audit.manifest import Manifest
from ...audit.verification import fail_on, number_problems
from ...common.user_errors import InputError
from ..stage_caller import StageCaller
from ..stages.hash_inputs import HashedInputs
from ..stages.run_setup import RunSetup, scratch_run
from ..stages.sequence import hashing, through_the_fit
from ..study.loading import recorded_study, resolved_url
from ..study.provenance import versions

_ADVICE = "If the recorded inputs are now kept elsewhere, name that place with --input."


def recompute(run: Path, manifest: Manifest, source: str | None) -> None:
    """Build the run again without any cache, and raise `VerificationFailed` if an input or a number differs."""
    settings = manifest.settings | {"resources": manifest.settings["resources"] | {"dask_scheduler": None}}
    if source:
        section = "extract" if settings["extract"] else "table"
        is_database = bool(settings[section].get("url"))
        moved = {"url": resolved_url(source, Path.cwd())} if is_database else {"path": str(Path(source).resolve())}
        settings[section] = settings[section] | moved
    call = StageCaller()
    with scratch_run(recorded_study(settings), accept_change="The run was published") as again:
        inputs = _recorded_inputs(call, again, run, manifest)
        if origin := version_note(manifest):
            call.say(origin)
        if changed := [name for name, value in manifest.code.items() if again.code.get(name) != value]:
            call.say(f"These parts of the code have changed since the run: {', '.join(changed)}.")
        through_the_fit(call, again, inputs)
        problems = list(number_problems(run, again.folder))
        fail_on(run, [origin, *problems] if problems and origin else problems)


def version_note(manifest: Manifest) -> str | None:
    """Say which version made the run, if it is not this one, and which of its results have been corrected since."""
    made_by, this = manifest.versions["frailmix"], versions()["frailmix"]
    if made_by == this:
        return None
    note = f"The run was made by frailmix {made_by}, and this is version {this}."
    if made_by.startswith("0.1."):
        note += " Version 0.2.0 corrected the hospitals' flags and expected deaths."
    elif made_by.startswith(("0.2.", "0.3.", "0.4.", "0.5.")):
        note += (
            " Version 0.6.0 corrected the hospitals' verdicts, so they may differ. They no longer use the profiles,"
            " they keep the patients with missing values, and they charge a transferred patient to the first hospital."
        )
    return f"{note} To reproduce the run, install version {made_by}."


def _recorded_inputs(call: StageCaller, again: RunSetup, run: Path, manifest: Manifest) -> HashedInputs:
    try:
        inputs = hashing(call, again)
    except InputError as error:
        fail_on(run, [f"{str(error).rstrip('.')}. {_ADVICE}"])
        raise
    recorded, found = {file.path: file.sha256 for file in manifest.inputs}, inputs.hashes
    differing = [name for name in recorded | found if recorded.get(name) != found.get(name)]
    fail_on(run, [f"The input {name} is not the one that the run recorded. {_ADVICE}" for name in differing])
    return inputs
