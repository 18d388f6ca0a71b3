"""What every stage is given: the study, the folder to write in, and the study's earlier runs."""

import json
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from ...audit.exact_tables import read_json
from ...audit.manifest import Cached, Manifest, RunError, VerificationFailed
from ...audit.nested_runs import programme_of, study_runs
from ...audit.patient_files import erasure_of
from ...audit.store import Store, is_withdrawn, private_folder
from ...audit.verification import file_problems
from ...common.user_errors import InputError
from ...intake.database import scratch_folder
from ..study.provenance import code_hashes, deciding_settings
from ..study.study_file import Study

_RUNS_SEARCHED = 12


class StoredRun(NamedTuple):
    folder: Path
    manifest: Manifest

    def is_intact(self) -> bool:
        """Tell whether the run verifies, and has all that an erasure keeps."""
        erasure = erasure_of(self.folder)
        return not (erasure and erasure.already_missing) and not any(file_problems(self.folder, self.manifest))

    def lists(self, name: str) -> bool:
        """Tell whether the run was published with this restricted file."""
        return any(file.path == f"restricted/{name}" for file in self.manifest.outputs)

    def has(self, *names: str) -> bool:
        """Tell whether all these restricted files are intact. The run's others do not matter."""
        files = {file.path.removeprefix("restricted/"): file for file in self.manifest.outputs}
        return all(name in files and files[name].is_intact_in(self.folder) for name in names)


@dataclass(frozen=True)
class RunSetup:
    study: Study
    folder: Path
    """Stages write their files here. None reads another's back."""
    created: datetime
    code: dict[str, str]
    earlier: tuple[Path, ...] = ()
    """The study's latest runs that are not withdrawn, newest first."""
    published: tuple[Path, ...] = ()
    """All its runs, with the withdrawn ones, newest first."""
    accept_change: str | None = None
    """The reason to go on with a delivery that has lost records."""
    copies: ExitStack = field(default_factory=ExitStack)
    """Holds the copy of a database until the cohort is built."""
    programme: "RunSetup | None" = None
    """For an indicator, its programme's own run. `earlier` and `published` then have only the indicator's runs."""
    unpublished: tuple[Path, ...] = ()
    """What an indicator had finished in a run of its programme that was never published."""
    pseudonyms: dict[str, str] | None = None
    """For an indicator, the pseudonym that its programme has given to each hospital."""
    secret: bytes | None = None
    """For an indicator, its programme's secret for the blur. The same patients and outcomes then give one number."""

    @property
    def restricted(self) -> Path:
        return self.folder / "restricted"

    @cached_property
    def deliveries(self) -> tuple[Path, ...]:
        """The runs with whose deliveries this one can be compared, with the best first.

        Any indicator's run has the counts of a delivery, and so has a run of the study that a programme grew from.
        """
        newest_own = self.earlier[:1] if self.was_in_last_run else ()
        return tuple(dict.fromkeys([*newest_own, *study_runs((self.programme or self).earlier)]))

    @cached_property
    def releases(self) -> tuple[Path, ...]:
        """Every earlier run of a study or an indicator in this folder of runs, under whatever name."""
        return study_runs((self.programme or self).published)

    @property
    def was_in_last_run(self) -> bool:
        """Tell whether this is an indicator that its programme's last run reported."""
        return bool(self.programme and self.earlier and programme_of(self.earlier[0]) == self.programme.earlier[0])

    @cached_property
    def settings(self) -> dict[str, Any]:
        """Return the settings that decide a result."""
        return deciding_settings(self.study)

    @cached_property
    def previous(self) -> StoredRun | None:
        """Return the newest run that is not withdrawn, if it is intact."""
        return next((run for run in readable(self.earlier[:1]) if run.is_intact()), None)

    def newest_with(self, name: str) -> Path | None:
        """Find the newest run that is not withdrawn, and has this restricted file intact."""
        return next((run.folder for run in readable(self.earlier) if run.has(name)), None)

    def keeper_of(self, name: str) -> Path | None:
        """Find the newest run that has a file which each run hands on to the next, even if that run is withdrawn."""
        return next((run for run in self.published if (run / "restricted" / name).is_file()), None)

    def remembered(self, name: str) -> Any:
        """Read what `write_json` left under that name in the newest run that has it."""
        return (run := self.newest_with(name)) and read_json(run, name)

    def repeated(self, fingerprint: str) -> str | None:
        """Name the previous run if this one would only repeat it. Repeating a withdrawn run is an error."""
        if self.previous and self.previous.manifest.fingerprint == fingerprint:
            return self.previous.manifest.run
        for run, manifest in readable(filter(is_withdrawn, self.published)):
            if manifest.fingerprint == fingerprint:
                raise InputError(
                    f"The inputs, settings and code are the same as in the run {run.name}, which was withdrawn. "
                    "Correct them, or publish them again by hand with frailmix run."
                )
        return None

    def write_parquet(self, name: str, table: pl.DataFrame) -> None:
        with (self.restricted / name).open("wb") as file:
            table.write_parquet(file)

    def write_json(self, name: str, value: Any) -> None:
        (self.restricted / name).write_bytes(json.dumps(value, indent=1, ensure_ascii=False).encode() + b"\n")

    def take_over(self, stage: str, key: str) -> Cached | None:
        """Copy a stage's files from the newest run that has them intact under the same key."""
        for run in readable((*self.unpublished, *self.earlier)):
            if (cached := run.manifest.cache.get(stage)) and cached.key == key and run.has(*cached.files):
                for name in cached.files:
                    shutil.copyfile(run.folder / "restricted" / name, self.restricted / name)
                return cached.model_copy(update={"reused_from": run.folder.name})
        return None


def readable(runs: Iterable[Path]) -> Iterator[StoredRun]:
    """Pair each run with its manifest, and skip those whose manifest is damaged or of a newer format."""
    for run in runs:
        with suppress(VerificationFailed, RunError):
            yield StoredRun(run, Manifest.read(run))


@contextmanager
def staged_run(study: Study, store: Store, accept_change: str | None = None) -> Iterator[RunSetup]:
    """Set up a run that is to be published. The caller holds the store's lock."""
    with store.staging() as folder, ExitStack() as copies:
        earlier, published = tuple(store.standing()[::-1][:_RUNS_SEARCHED]), tuple(store.runs()[::-1])
        yield RunSetup(study, folder, store.now(), code_hashes(study), earlier, published, accept_change, copies)


@contextmanager
def scratch_run(study: Study, parent: Path | None = None, accept_change: str | None = None) -> Iterator[RunSetup]:
    """Set up a run that has no earlier runs, in a folder that is removed afterwards."""
    with scratch_folder(study.resources.spill_folder or parent) as folder, ExitStack() as copies:
        private_folder(folder / "restricted")
        yield RunSetup(study, folder, datetime.now(UTC), code_hashes(study), accept_change=accept_change, copies=copies)
