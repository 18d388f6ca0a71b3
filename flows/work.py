"""One run in the making: its folder, what it depends on, and what it may take over from earlier runs."""

import json
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from ..audit.manifest import Cached, File, Manifest, RunError, VerificationFailed, digest, sha256
from ..audit.store import Store
from ..audit.verify import file_faults
from ..intake.database import Database
from ..intake.errors import InputError
from ..model.results import Results
from . import provenance
from .records import Records
from .study import Study

if TYPE_CHECKING:
    from ..report.tables import Release

_RUNS_SEARCHED = 12


class Work:
    """Every stage's only argument. Prefect stores no task's arguments, and no stage returns anything."""

    # Each is set by its stage.
    quality: tuple[pl.DataFrame, pl.DataFrame]
    """The findings, and the expectations' results."""
    results: Results
    release: "Release"
    published: Path

    def __init__(self, study: Study, folder: Path, earlier: list[Path], created: datetime) -> None:
        self.study, self.folder, self.created = study, folder, created
        self.restricted = folder / "restricted"
        self.settings = study.model_dump(mode="json")
        self.code = provenance.code_hashes(study)
        self.earlier = earlier[: -_RUNS_SEARCHED - 1 : -1]
        self.previous = _intact(self.earlier[0]) if earlier else None
        self.inputs: list[File] = []
        self.input_state: dict[str, tuple[int, int]] = {}
        self.timings: dict[str, float] = {}
        self.cache: dict[str, Cached] = {}
        self.stage = "starting"
        # Open from reading the input until the cohort is built.
        self.session = ExitStack()
        self.reading: tuple[Database, Records] | None = None
        self.place: Callable[[str, int], str] = lambda column, row: f"cohort.csv, column '{column}', row {row + 2}"
        self.traceback = ""

    def __repr__(self) -> str:
        return f"Work({self.study.name!r})"

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        self.stage, start = stage, time.perf_counter()
        yield
        self.timings[stage] = round(time.perf_counter() - start, 3)

    @property
    def fingerprint(self) -> str:
        return self.key(self.input_hashes, provenance.deciding_settings(self.settings), self.code)

    @property
    def summary(self) -> dict[str, Any]:
        return self.results.headline

    @property
    def input_hashes(self) -> dict[str, str]:
        return {file.path: file.sha256 for file in self.inputs}

    def key(self, *contents: object) -> str:
        return digest(*contents, provenance.versions())

    def write_json(self, name: str, value: Any) -> None:
        (self.restricted / name).write_bytes(json.dumps(value, indent=1, ensure_ascii=False).encode() + b"\n")

    def read_json(self, name: str) -> Any:
        return json.loads((self.restricted / name).read_bytes())

    def patients(self) -> pl.DataFrame:
        return pl.read_parquet((self.restricted / "cohort.parquet").read_bytes())

    def reuse(self, stage: str, key: str) -> bool:
        """Copy a stage's files from the newest intact run that has the same key."""
        for run in self.earlier:
            if (manifest := _intact(run, whole=False)) and (cached := manifest.cache.get(stage)) and cached.key == key:
                hashes = {file.path: file.sha256 for file in manifest.outputs}
                paths = {name: run / "restricted" / name for name in cached.files}
                if all(
                    path.is_file() and sha256(path) == hashes.get(f"restricted/{name}") for name, path in paths.items()
                ):
                    for name, path in paths.items():
                        shutil.copyfile(path, self.restricted / name)
                    self.cache[stage] = cached.model_copy(update={"reused_from": run.name})
                    return True
        return False

    def check_inputs_unchanged(self) -> None:
        now = provenance.input_state(self.study)
        changed = [name for name in now | self.input_state if now.get(name) != self.input_state.get(name)]
        changed = changed or [file.path for file in provenance.hash_inputs(self.study) if file not in self.inputs]
        if changed:
            raise InputError(f"{changed[0]} changed while it was being read. Run again once the delivery is complete.")


def _intact(run: Path, whole: bool = True) -> Manifest | None:
    try:
        manifest = Manifest.read(run)
    except (VerificationFailed, RunError):
        return None
    return None if whole and any(file_faults(run, manifest)) else manifest


@contextmanager
def start_work(study: Study, store: Store, on_wait: Callable[[], None]) -> Iterator[Work]:
    with store.staging(on_wait) as folder:
        work = Work(study, folder, store.runs(), store.now())
        with work.session:
            yield work
