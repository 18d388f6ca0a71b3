"""The stage that records which files a run is made from."""

from dataclasses import dataclass

from ...audit.manifest import File
from ...common.user_errors import InputError
from ..study.provenance import content_key, input_hashes, input_state
from ..study.study_file import Study
from .run_setup import RunSetup


@dataclass(frozen=True)
class HashedInputs:
    files: list[File]
    state: dict[str, tuple[int, int]]
    """Each file's size and time of change, from before it was hashed."""
    fingerprint: str
    """Of the inputs, settings, code and library versions."""

    @property
    def hashes(self) -> dict[str, str]:
        return {file.path: file.sha256 for file in self.files}

    def check_unchanged(self, study: Study) -> None:
        now = input_state(study)
        changed = [name for name in now | self.state if now.get(name) != self.state.get(name)]
        changed = changed or [file.path for file in input_hashes(study) if file not in self.files]
        if changed:
            raise InputError(f"{changed[0]} changed while it was being read. Run again once the delivery is complete.")


def hash_inputs(run: RunSetup) -> HashedInputs:
    state, files = input_state(run.study), input_hashes(run.study)
    return HashedInputs(files, state, content_key({file.path: file.sha256 for file in files}, run.settings, run.code))
