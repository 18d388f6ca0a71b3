"""The stage that takes delivery of the input, and records what a run is made from."""

from dataclasses import dataclass
from pathlib import Path

from ...audit.manifest import File
from ...common.record_columns import SPARE_COLUMNS
from ...common.user_errors import InputError
from ...intake.database import scratch_folder
from ...intake.delivery.tables import Delivery, copy_from_database, find_at, find_in_folder
from ...intake.extract import wanted_tables
from ...intake.ready.reading import TABLE, wanted_table
from ..study.provenance import content_key
from ..study.study_file import Study
from .run_setup import RunSetup


@dataclass(frozen=True)
class HashedInputs:
    delivery: Delivery
    files: list[File]
    state: dict[str, tuple[int, int]]
    """Each file's size and time of change, from before it was hashed. It shows a change that was undone."""
    fingerprint: str
    """A hash of the inputs, settings, code and library versions."""

    @property
    def hashes(self) -> dict[str, str]:
        return {file.path: file.sha256 for file in self.files}

    def check_unchanged(self, study: Study) -> None:
        """Refuse input files that have changed since they were hashed. The copy of a database cannot change."""
        now = _state(delivery := find_files(study).whole())
        changed = [name for name in now | self.state if now.get(name) != self.state.get(name)]
        changed = changed or [file.path for file in _hashes(delivery) if file not in self.files]
        if changed:
            raise InputError(f"{changed[0]} changed while it was being read. Run again once the delivery is complete.")


def find_files(study: Study) -> Delivery:
    """Find the study's input files. A study that reads a database has none."""
    if (path := study.source.path) is None:
        return Delivery({})
    return find_in_folder(path, wanted_tables(study.layout)) if study.extract else find_at(path, TABLE)


def input_paths(study: Study) -> list[Path]:
    """List the files that a study reads, and the folders of which it reads every file."""
    lists = [path for path in (study.cohort.conditions_file, study.cohort.mcs_file) if path]
    if (path := study.source.path) is None:
        return lists
    if study.table or (delivery := find_files(study)).errors:  # then any of the extract's files may be meant
        return [path, *lists]
    files = delivery.files.values()
    return [*files, *{file.parent for file in files if path in file.parent.parents}, *lists]


def take_delivery(run: RunSetup) -> Delivery:
    study = run.study
    if study.source.url is None:
        return find_files(study)
    run.copies.close()  # of an earlier try
    folder = run.copies.enter_context(scratch_folder(study.resources.spill_folder or run.restricted))
    wanted = wanted_table(study.table, study.table_kinds, SPARE_COLUMNS) if study.table else wanted_tables(study.layout)
    return copy_from_database(study.source, wanted, study.resources, folder)


def hash_inputs(run: RunSetup) -> HashedInputs:
    delivery = take_delivery(run).whole()
    state, files = _state(delivery), _hashes(delivery)
    return HashedInputs(delivery, files, state, fingerprint_of(run, files))


def fingerprint_of(run: RunSetup, files: list[File]) -> str:
    return content_key({file.path: file.sha256 for file in files}, run.settings, run.code)


def _state(delivery: Delivery) -> dict[str, tuple[int, int]]:
    return {name: (path.stat().st_size, path.stat().st_mtime_ns) for name, path in delivery.files.items()}


def _hashes(delivery: Delivery) -> list[File]:
    try:
        files = [File.of(path, name) for name, path in delivery.files.items()]
    except PermissionError as error:
        raise InputError(
            f"{error.filename} cannot be opened. Close it in other programs, or ask for permission to read it."
        ) from None
    return files + [File(path=copy.label, sha256=copy.sha256, size=copy.size) for copy in delivery.copies]
