"""Erasing a run's patient-level files, and the record which shows that this was not tampering."""

from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from pydantic import BaseModel, ValidationError

from .manifest import ERASURE, Manifest, RunError, VerificationFailed
from .nested_runs import indicator_runs
from .safe_writing import write_whole

_TABLES = """attrition calibration clusters code_change code_counts frailties grid hospital_records hospitals monitoring
    parameters performance profile_checks profile_verdicts quality rows search_path sensitivity sensitivity_flags starts
    trace years"""
_RECORDS = """blur_secret expectation_results expectation_suite input model profile pseudonym_codes pseudonyms
    registration_delay signals_told"""
_KEPT = {"census.parquet", *(f"{name}.csv" for name in _TABLES.split()), *(f"{name}.json" for name in _RECORDS.split())}
"""The restricted files that hold only counts and estimates. Any other is erased, so a new one is safe by default."""


class Erasure(BaseModel):
    erased: str
    """The time, in ISO form."""
    reason: str
    files: list[str]
    already_missing: list[str]
    """The restricted files that would have been kept, but that somebody had removed."""

    def __str__(self) -> str:
        missing = f" Before that, {len(self.already_missing)} of its other restricted files had been removed."
        return f"on {self.erased[:10]}: {self.reason.rstrip('.')}.{missing if self.already_missing else ''}"


def erasure_of(run: Path) -> Erasure | None:
    """Read the record of a run's erasure. Return None if there is none, or if it is damaged."""
    try:
        return Erasure.model_validate_json((run / ERASURE).read_bytes())
    except (FileNotFoundError, ValidationError):
        return None


def patient_files(run: Path) -> list[Path]:
    """List what is still there to erase, in a run and in the runs of its indicators."""
    return [path for one in (run, *indicator_runs(run).values()) for path in _own_patient_files(one)]


def _own_patient_files(run: Path) -> list[Path]:
    restricted = run / "restricted"
    found = (path for path in restricted.rglob("*") if path.is_symlink() or not path.is_dir())
    return sorted(path for path in found if path.relative_to(restricted).as_posix() not in _KEPT)


def erase(run: Path, reason: str) -> int:
    """Erase a run's patient-level files, and return their number. The caller holds the study's lock.

    The record is written first. An erasure that is interrupted can therefore be seen, and finished by another.
    """
    files = _own_patient_files(run)
    if erasure_of(run) is None:
        listed = []
        with suppress(VerificationFailed, RunError):  # the law asks for erasure even if the manifest is damaged
            listed = [file.path for file in Manifest.read(run).outputs if file.path.startswith("restricted/")]
        kept = [name for name in listed if name.removeprefix("restricted/") in _KEPT]
        record = Erasure(
            erased=datetime.now(UTC).isoformat(timespec="seconds"),
            reason=reason,
            files=[name for name in listed if name not in kept],
            already_missing=[name for name in kept if not (run / name).exists()],
        )
        write_whole(run / ERASURE, record.model_dump_json(indent=1))
    for path in files:
        path.unlink()
    for folder in sorted((run / "restricted").rglob("*/"), reverse=True):
        folder.rmdir()
    return len(files) + sum(erase(inner, reason) for inner in indicator_runs(run).values())
