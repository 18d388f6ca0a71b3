"""Rebuilding a run's exact tables from its recorded inputs and settings."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ...audit.manifest import Manifest
from ...audit.nested_runs import linked_runs, programme_of
from ...audit.verification import fail_on, number_problems
from ...common.user_errors import InputError
from ..stage_caller import StageCaller
from ..stages.programme.gathering import TooFew, hashing_once, up_to_the_fits
from ..stages.programme.programme_setup import scratch_programme
from ..stages.run_setup import RunSetup, scratch_run
from ..stages.sequence import Judged, fitting, hashing, up_to_the_fit
from ..study.loading import recorded_study, resolved_url
from ..study.programme import recorded_programme
from ..study.provenance import versions

_PUBLISHED = "The run was published"
_ADVICE = "If the recorded inputs are now kept elsewhere, name that place with --input."


def recompute(run: Path, manifest: Manifest, source: str | None) -> None:
    """Build the run again without any cache, and raise `VerificationFailed` if an input or a number differs."""
    call, origin = StageCaller(), version_note(manifest)
    if origin:
        call.say(origin)
    if manifest.is_programme:
        problems = _programme_problems(call, run, manifest, source, linked_runs(run, manifest.indicators))
    elif programme := programme_of(run):  # it shared its reading of the input with the others
        problems = _programme_problems(call, run, Manifest.read(programme), source, {run.parent.name: run})
    else:
        with scratch_run(recorded_study(_moved(manifest.settings, source)), accept_change=_PUBLISHED) as again:
            with _finding_inputs(run):
                inputs = hashing(call, again)
            _check_origins(call, run, manifest, inputs.hashes, again)
            cohort, _, prepared = up_to_the_fit(call, again, inputs)
            fitting(call, again, cohort, prepared)
            problems = list(number_problems(run, again.folder))
    fail_on(run, [origin, *problems] if problems and origin else problems)


def _programme_problems(
    call: StageCaller, run: Path, manifest: Manifest, source: str | None, stored: dict[str, Path]
) -> list[str]:
    """Build the programme's cohorts again, and compare the fits of those indicators whose runs are in `stored`."""
    indicators = {name: _moved(settings, source) for name, settings in manifest.settings["indicators"].items()}
    programme, problems = recorded_programme(manifest.settings | {"indicators": indicators}), []
    with scratch_programme(programme, accept_change=_PUBLISHED) as setup:
        with _finding_inputs(run):
            inputs = hashing_once(call, setup)
        hashes = {path: sha256 for one in inputs.values() for path, sha256 in one.hashes.items()}
        _check_origins(call, run, manifest, hashes, setup.own)
        for name, ready in up_to_the_fits(call, setup, inputs).items():
            if isinstance(ready, TooFew) == (name in manifest.indicators):
                problems.append(f"Whether {name} has enough patients differs when it is recomputed")
            elif name in stored and isinstance(ready, Judged):
                again = setup.indicators[name]
                with call.working_on(name, again.restricted):
                    fitting(call, again, ready.cohort, ready.prepared)
                problems += [f"{name}: {problem}" for problem in number_problems(stored[name], again.folder)]
    return problems


def _moved(recorded: dict[str, Any], source: str | None) -> dict[str, Any]:
    """Return a study's recorded settings, for this machine alone and with the input's new place."""
    settings = recorded | {"resources": recorded["resources"] | {"dask_scheduler": None}}
    if source:
        section = "extract" if settings["extract"] else "table"
        is_database = bool(settings[section].get("url"))
        moved = {"url": resolved_url(source, Path.cwd())} if is_database else {"path": str(Path(source).resolve())}
        settings[section] = settings[section] | moved
    return settings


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


@contextmanager
def _finding_inputs(run: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        fail_on(run, [f"{str(error).rstrip('.')}. {_ADVICE}"])


def _check_origins(call: StageCaller, run: Path, manifest: Manifest, found: dict[str, str], again: RunSetup) -> None:
    """Refuse other inputs than the recorded ones, and say which parts of the code have changed."""
    recorded = {file.path: file.sha256 for file in manifest.inputs}
    differing = [name for name in recorded | found if recorded.get(name) != found.get(name)]
    fail_on(run, [f"The input {name} is not the one that the run recorded. {_ADVICE}" for name in differing])
    if changed := [name for name, value in manifest.code.items() if again.code.get(name) != value]:
        call.say(f"These parts of the code have changed since the run: {', '.join(changed)}.")
