"""Presets: study files in `presets/` from which a study starts. A study overrides any line."""

import tomllib
from importlib import resources
from typing import Any

from ..common.suggestions import suggestion_or_choices
from ..common.user_errors import InputError

DEFAULT_PRESET = "hf-covid"

HF_COVID_KEYS = {
    "heart_failure_from": ("prior", "from"),
    "heart_failure_to": ("prior", "to"),
    "heart_failure_drgs": ("prior", "drgs"),
    "heart_failure_codes": ("prior", "codes"),
    "covid_from": ("index", "from"),
    "covid_to": ("index", "to"),
    "covid_by": ("index", "by"),
    "covid_codes": ("index", "codes"),
    "reinfection_days": ("index", "reinfection_days"),
}
"""That preset's own keys under [cohort], and the general ones that they stand for."""


def preset_names() -> list[str]:
    return sorted(item.name.removesuffix(".toml") for item in (resources.files(str(__package__)) / "presets").iterdir())


def load_preset(name: str | None) -> dict[str, Any]:
    """Return a preset's sections. A study without a preset starts from nothing."""
    if name is None:
        return {}
    if name not in (names := preset_names()):
        raise InputError(f"There is no preset '{name}'.{suggestion_or_choices(name, names)}")
    return tomllib.loads((resources.files(str(__package__)) / "presets" / f"{name}.toml").read_text(encoding="utf-8"))


def preset_of(written: dict[str, Any]) -> str | None:
    """Name the preset that a study's [cohort] section starts from."""
    if (name := written.get("preset")) and isinstance(name, str):
        return name
    if written.get("index"):
        return None
    if name is not None:
        raise InputError(
            f"[cohort] preset must be one of {', '.join(preset_names())}. To use none, replace it with [cohort.index]."
        )
    return DEFAULT_PRESET


def with_preset(written: dict[str, Any], from_layout: dict[str, Any]) -> dict[str, Any]:
    """Lay a study's [cohort] over its layout's and its preset's, and return it in the general keys."""
    name = preset_of(written)
    if name != DEFAULT_PRESET:
        for key in set(written) & set(HF_COVID_KEYS):
            section, general = HF_COVID_KEYS[key]
            raise InputError(
                f"[cohort] {key} works only with the preset hf-covid. Under [cohort.{section}], write {general} "
                "instead."
            )
        from_layout = {key: value for key, value in from_layout.items() if key not in HF_COVID_KEYS}
    # A preset's conditions are looked up later, since a study's own file may lack some of them.
    merged = load_preset(name).get("cohort", {}) | {"conditions": {}}
    merged["index"] = _without_displaced(merged.get("index"), written)
    for lines in map(_in_general_keys, (from_layout, written)):
        for key, value in lines.items():
            if key in ("index", "prior") and isinstance(value, dict):
                value = _with_removals((merged.get(key) or {}) | value)
            if key == "exclude":
                value = _exclusions(merged.get(key, []), value)
            merged[key] = None if key == "prior" and value is False else value
    return merged | {"preset": name}


def _with_removals(lines: dict[str, Any]) -> dict[str, Any]:
    """Read `false` as the removal of a preset's line, unless the setting is itself true or false."""
    return {key: None if value is False and key != "every_episode" else value for key, value in lines.items()}


def _without_displaced(index: dict[str, Any] | None, written: dict[str, Any]) -> dict[str, Any] | None:
    """Remove those of a preset's rules for the index stay that cannot stand beside the study's own."""
    own = written["index"] if isinstance(written.get("index"), dict) else {}
    displaced = ["from", "to"] if own.get("years") else []
    if written.get("outcome") == "readmission" or own.get("every_episode"):
        displaced.append("reinfection_days")  # it leaves out patients for the very stays that are then counted
    if written.get("outcome") == "readmission":
        displaced.append("transfers")
    return index and {key: value for key, value in index.items() if key not in displaced}


def _exclusions(earlier: list[dict[str, Any]], own: Any) -> list[Any]:
    """Add a study's exclusions to its preset's, replacing any of the same label. An empty list removes them all."""
    if not isinstance(own, list) or not all(isinstance(one, dict) for one in own):
        raise InputError("Write each exclusion under [[cohort.exclude]], with two pairs of brackets.")
    labels = [one.get("label") for one in own]
    return [one for one in earlier if own and one["label"] not in labels] + own


def _in_general_keys(lines: dict[str, Any]) -> dict[str, Any]:
    general = {key: value for key, value in lines.items() if key not in HF_COVID_KEYS}
    for key, (section, line) in HF_COVID_KEYS.items():
        if key in lines:
            if not isinstance(own := general.get(section, {}), dict) or line in own:
                raise InputError(f"[cohort] {key} and [cohort.{section}] {line} are the same setting. Remove one.")
            is_icd9_list = line == "codes" and isinstance(lines[key], list | tuple)
            general[section] = own | {line: {"icd9cm": lines[key]} if is_icd9_list else lines[key]}
    return general
