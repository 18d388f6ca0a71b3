"""Reading a study file, and filling in what it leaves to its preset and its layout."""

import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ...cohort.code_lists import SCORE_LABELS
from ...cohort.preset_files import DEFAULT_PRESET, HF_COVID_KEYS, load_preset, with_preset
from ...cohort.settings import CohortSettings
from ...cohort.steps import in_sentence
from ...common.native_tables import NATIVE_TABLES
from ...common.suggestions import did_you_mean
from ...common.user_errors import InputError, setting_error
from ...intake.layout import load_layout
from .study_file import PATHS, Study, folder_name, keys_of, sections
from .time_unit import with_time_unit

INDICATORS = "indicator"
"""The key that makes a study file a programme."""
_MODEL_DEFAULTS = {"jobs": 0, "sensitivity": True}
"""The defaults that are not the same in a study as in the library."""


def _study_file(path: Path) -> Path:
    return path / "study.toml" if path.is_dir() else path


def _decoded(content: bytes, errors: str = "strict") -> str:
    return content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors)


def study_name(path: Path) -> str | None:
    """Read the study's name even from a file that has errors, so that the failure can be recorded under it."""
    try:
        lines = _decoded(_study_file(path).read_bytes(), "replace").splitlines()
    except OSError:
        return None
    for line in takewhile(lambda line: not line.lstrip().startswith("["), lines):
        with suppress(ValueError, KeyError, TypeError):
            return folder_name(tomllib.loads(line)["name"])
    return None


def load_study(path: Path) -> Study:
    written = written_study(path)
    with in_study_file(path):
        if INDICATORS in written:
            raise InputError("This command takes one study, and not a programme. Use check or run.")
        return completed_study(written)


@contextmanager
def in_study_file(path: Path) -> Iterator[None]:
    """Name the file in each line of an error."""
    try:
        yield
    except InputError as error:
        raise InputError("\n".join(f"{_study_file(path)}: {line}" for line in str(error).splitlines())) from None


def written_study(path: Path) -> dict[str, Any]:
    """Read a study file as it is written, but with whole paths."""
    if not (path := _study_file(path)).is_file():
        raise InputError(f"{path} does not exist. To create a study file, run frailmix init.")
    content = path.read_bytes()
    try:
        written = tomllib.loads(_decoded(content))
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        hint = " Write a Windows path in single quotes, or with forward slashes." if b"\\" in content else ""
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None

    indicators = written[INDICATORS] if isinstance(written.get(INDICATORS), list) else []
    for lines in (written, *(one for one in indicators if isinstance(one, dict))):
        _resolve_paths(lines, path.resolve().parent)
    return written


def _resolve_paths(written: dict[str, Any], folder: Path) -> None:
    for section, keys in (PATHS | {"extract": ["path", "url", "layout"], "table": ["path", "url"]}).items():
        for key in keys:
            value = written[section].get(key) if isinstance(written.get(section), dict) else None
            if isinstance(value, str) and (key != "layout" or value.endswith(".toml")):
                written[section][key] = resolved_url(value, folder) if key == "url" else _resolved(value, folder)


def _resolved(path: str, folder: Path) -> str:
    return str((folder / Path(path).expanduser()).resolve())


def resolved_url(url: str, folder: Path) -> str:
    """Resolve the path of a database that is a file. Like other paths, it is relative to the study file."""
    local = re.fullmatch(r"((?:sqlite|duckdb):///)(.+)", url)
    return local[1] + Path(_resolved(local[2], folder)).as_posix() if local else url


def completed_study(written: dict[str, Any]) -> Study:
    study = _with_preset(written)
    defaults: dict[str, dict[str, Any]] = {"model": _MODEL_DEFAULTS}
    if study.extract:
        from_layout, preset = load_layout(study.extract).cohort, load_preset(study.cohort.preset)
        written = written | {"cohort": with_preset(written.get("cohort", {}), from_layout)}
        rules, report = study.cohort, preset.get("report", {})
        if rules.preset != DEFAULT_PRESET and "label" in rules.event.model_fields_set:
            since = "discharge after" if rules.of_readmission else "admission with"
            report["title"] = (
                f"{rules.outcome.capitalize()} within {rules.follow_up_days} days of {since} "
                f"{in_sentence(rules.event.label)}"
            )
        labels = {"status": study.words.rate, "age": "age (years)"} | {
            name: SCORE_LABELS[name] for name in rules.scores
        }
        labels |= report.get("labels", {}) | study.report.labels
        written["report"] = report | written.get("report", {}) | {"labels": labels}
        defaults["model"] = _MODEL_DEFAULTS | {"time_unit": "days", "horizon": rules.follow_up_days}
        defaults["model"] |= _model_of(preset, rules)
        # A formula takes the place of the preset's regressors, and a stratum of its own one.
        own = [name for name in defaults["model"]["regressors"] if name != study.model.strata]
        defaults["model"]["regressors"] = [] if study.model.formula else own
    study = _validated(written | {name: values | written.get(name, {}) for name, values in defaults.items()})
    return study.model_copy(update={"model": with_time_unit(study.model, study.table)}) if study.table else study


def recorded_study(settings: dict[str, Any]) -> Study:
    """Rebuild a study from the settings in a manifest of this version or an earlier one."""
    return _with_preset(settings if settings["extract"] else settings | {"cohort": {}})


def _model_of(preset: dict[str, Any], rules: CohortSettings) -> dict[str, Any]:
    """Return the preset's model. If the study has other scores than its preset, they replace those in the model."""
    # As a covariate beside age alone, sex would just split the cohort into women and men.
    plain = {"regressors": ["age", "sex", "charlson"], "continuous": ["age"], "centre": True}
    model = dict(preset.get("model", plain))
    for key in ("regressors", "continuous"):
        if any(name in SCORE_LABELS and name not in rules.scores for name in model[key]):
            model[key] = [name for name in model[key] if name not in SCORE_LABELS] + list(rules.scores)
    return model


def _with_preset(written: dict[str, Any]) -> Study:
    cohort = written.get("cohort", {})
    if written.get("extract") is None or not isinstance(cohort, dict):
        return _validated(written)
    as_written = {f"cohort.{'.'.join(general)}": key for key, general in HF_COVID_KEYS.items() if key in cohort}
    return _validated(written | {"cohort": with_preset(cohort, {})}, as_written)


def _validated(values: dict[str, Any], as_written: dict[str, str] | None = None) -> Study:
    try:
        return Study(**values)
    except ValidationError as error:
        raise InputError("\n".join(_explained(one, as_written or {}) for one in error.errors())) from None


def _explained(error: Any, as_written: dict[str, str]) -> str:
    """Put one of pydantic's errors into words. `as_written` gives the study's own key where it stands for another."""
    parts = [part for part in error["loc"] if isinstance(part, str)]
    if key := as_written.get(".".join(parts[:3])):
        parts = ["cohort", key]
    depth = next((depth for depth in (2, 1) if len(parts) >= depth and ".".join(parts[:depth]) in sections()), 0)
    section = ".".join(parts[:depth])
    place = f"[{section}] {'.'.join(parts[depth:])}".strip() if section else ".".join(parts)
    if error["type"] == "missing":
        return f"{place} is missing. Add it."
    if error["type"] != "extra_forbidden":
        return ": ".join(filter(None, [place, setting_error(error)])) + "."
    homes = [f"[{name}]" for name in sections() if parts[-1] in _keys(name) and name != section]
    if section == "extract" and parts[-1] in NATIVE_TABLES:
        hint = f" Did you mean [extract.tables.{parts[-1]}]?"
    elif parts[-1] in HF_COVID_KEYS and section == "cohort":
        return "The section [cohort] has no effect on a study that reads a [table]. Remove it."
    elif homes:
        hint = f" It belongs under {' or '.join(homes)}."
    else:
        known = _keys(section) if section else [*Study.model_fields, INDICATORS]
        hint = did_you_mean(parts[-1], known) or f" The settings here are {', '.join(known)}."
    return f"{place} is not a setting.{hint}"


def _keys(section: str) -> list[str]:
    return [*keys_of(section), *(("index", "prior", "exclude", *HF_COVID_KEYS) if section == "cohort" else ())]
