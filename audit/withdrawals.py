"""Withdrawn runs. The record stands beside the run, which is never changed, so that the chain stays whole."""

import json
from datetime import UTC, datetime
from pathlib import Path

from .manifest import sha256


def record_of(run: Path) -> Path:
    return run.parent / "withdrawn" / f"{run.name}.json"


def is_withdrawn(run: Path) -> bool:
    return record_of(run).is_file()


def reason_for(run: Path) -> str | None:
    """Return the reason why a run was withdrawn, or None if it was not."""
    try:
        return str(json.loads(record_of(run).read_bytes())["reason"])
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError):
        return "The record of the withdrawal cannot be read"


def write_record(run: Path, reason: str) -> None:
    record = {"run": run.name, "withdrawn": datetime.now(UTC).isoformat(timespec="seconds"), "reason": reason}
    record_of(run).parent.mkdir(exist_ok=True)
    draft = record_of(run).with_suffix(".draft")
    draft.write_bytes(json.dumps(record, indent=1, ensure_ascii=False).encode() + b"\n")
    draft.replace(record_of(run))


def record_hashes(runs: list[Path]) -> dict[str, str]:
    return {run.name: sha256(record_of(run)) for run in runs if is_withdrawn(run)}


def withdrawal_warnings(*runs: Path) -> list[str]:
    return [f"The run {run.name} was withdrawn: {reason}" for run in dict.fromkeys(runs) if (reason := reason_for(run))]
