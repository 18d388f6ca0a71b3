"""What a result depends on: input files, settings, code and library versions."""

import hashlib
import platform
from contextlib import suppress
from functools import cache
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

from ...audit.manifest import digest
from ...cohort.code_lists import list_files
from ...cohort.session import statements
from ...intake.layout import layout_text
from .study_file import PATHS, Study

PARTS = ("common", "intake", "validation", "cohort", "model", "plots", "report", "audit", "flows")
_LIBRARIES = (
    "frailmix",
    "duckdb",
    "polars",
    "numpy",
    "scipy",
    "numba",
    "fastexcel",
    "pandera",
    "great-expectations",
    "matplotlib",
    "prefect",
)


@cache
def source_hash(part: str) -> str:
    """Return the SHA-256 of a part's code and templates. A version number would miss an edited copy."""
    root = Path(import_module(f"frailmix.{part}").__path__[0])
    files = {
        path.relative_to(root).as_posix(): path
        for path in root.rglob("*")
        if path.suffix in (".py", ".html", ".css", ".js") or path.parent.name == "presets"
    }
    return digest({name: _sha256(path.read_bytes()) for name, path in files.items()})


def _sha256(content: bytes) -> str:
    """Hash a text whatever its line ends, since git changes them on Windows."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()


def code_hashes(study: Study) -> dict[str, str]:
    hashes = {f"source/{part}": source_hash(part) for part in PARTS}
    if study.extract:
        hashes |= {f"sql/{table}.sql": _sha256(text.encode()) for table, text in statements().items()}
        hashes |= {f"codes/{name}.csv": _sha256(content) for name, content in list_files(study.cohort).items()}
        hashes["layout"] = _sha256(layout_text(study.extract.layout).encode())
    return hashes


@cache
def versions() -> dict[str, str]:
    found = {name: metadata.version(name) for name in _LIBRARIES}
    for name in ("polars-readstat", "pyreadstat"):  # an extra
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found | {"python": platform.python_version()}


def deciding_settings(study: Study) -> dict[str, Any]:
    """Return a study's settings, without those that only say where its files are or where its work runs."""
    kept = {}
    for section, values in study.model_dump(mode="json").items():
        if isinstance(values, dict) and section != "resources":
            kept[section] = {
                key: value for key, value in values.items() if key not in (*PATHS.get(section, ()), "url", "jobs")
            }
    return kept


def content_key(*contents: object) -> str:
    """Return a key that is the same only for the same contents and the same library versions."""
    return digest(*contents, versions())


def model_hashes() -> list[str]:
    """Return the hashes of all the code that a fit runs."""
    return [source_hash("common"), source_hash("model")]
