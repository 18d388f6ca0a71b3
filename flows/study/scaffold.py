"""A commented study file, written from the settings classes so that it cannot fall behind them."""

import json
import textwrap
from datetime import date
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

from ...cohort.preset_files import DEFAULT_PRESET, load_preset
from ...common.user_errors import InputError
from .loading import completed_study
from .programme import REGION, REGION_TITLE, check_preset, region_lines
from .study_file import Study, keys_of, sections

_COMMON_CONDITIONS = (
    *("myocardial_infarction", "heart_failure", "peripheral_vascular_disease", "cerebrovascular_disease", "dementia"),
    *("chronic_pulmonary_disease", "diabetes", "renal_disease", "cancer"),
)
_PROFILES: dict[str, Any] = {
    "algorithm": "em",
    "clusters": "1-5",
    "categorical": [f"charlson_{name}" for name in _COMMON_CONDITIONS],
    "adjust": ["age", "sex", "charlson"],
}
"""The lines under [model] of a new study of an acute condition. The preset adds age to the profiles.

They are not in the presets, so that older studies keep their numbers. `adjust` keeps the verdicts as they were.
"""

# What to show for a setting that has no value by default.
_EXAMPLES: dict[str, Any] = {
    "date_order": "dmy",
    "date_origin": "sas",
    "timezone": "Europe/Rome",
    "code_system": "icd9cm",
    "icd10_from": date(2026, 1, 1),
    "data_through": date(2026, 9, 30),
    "from": date(2023, 1, 1),
    "to": date(2026, 8, 31),
    "codes": {"icd9cm": ["428"], "icd10": ["I50"]},
    "masked_age": 91,
    "conditions": {"copd": "either"},
    "conditions_file": "conditions.csv",
    "mcs_file": "mcs.csv",
    "thresholds": {"unknown_patient": 0.05},
    "fatal": ["missing_month"],
    "ranges": {"age": [70, 90]},
    "penalty": "lasso",
    "start_column": "sex",
    "title": "Mortality by hospital",
    "memory_limit": "4GB",
    "threads": 2,
    "spill_folder": "spill",
    "dask_scheduler": "tcp://scheduler:8786",
}
_TABLES_EXAMPLE = '# tables.admissions = { file = "ricoveri", patient_id = "cod_paz" }'

_PROGRAMME = """\
# This file describes a frailmix programme. Paths are relative to this file.
# Each indicator at the end is a study. It has the settings of the sections above, with its own lines laid over them.
# A line that begins with one # is an example. To see every setting, run frailmix init with --preset ami.
name = "{name}"

[extract]
layout = {layout}
{files}
path = "extract"
## The first day on which discharges are coded in ICD-10, if the records change from ICD-9-CM.
# icd10_from = 2026-01-01

[cohort]
## The days that it takes for every death to be registered.
# lag_days = 60

[cohort.index]
## Take the admissions of so many years, up to the end of the data.
# years = 3
## Count each episode, and not only a person's first. A year then has the same patients in every window.
# every_episode = true

[model]
centre = true
## Look for profiles of age and the commoner conditions. The verdicts allow only for the columns of adjust.
## An indicator whose scores lack charlson needs its own categorical and adjust.
{profiles}
[report]
title = {title}
"""


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    return value.isoformat() if isinstance(value, date) else json.dumps(value, ensure_ascii=False)


def profile_lines() -> str:
    """Write the lines under [model] that look for profiles of age and conditions."""
    return "".join(f"{key} = {_toml(value)}\n" for key, value in _PROFILES.items())


def write_study(folder: Path, layout: str, preset: str, outcome: str = "death") -> Path:
    path = folder / "study.toml"
    if path.exists():
        raise InputError(f"{path} already exists. Edit it, or name another folder.")
    check_preset(preset, outcome)
    layout = Path(layout).resolve().as_posix() if layout.endswith(".toml") else layout
    text = _programme_text(layout) if preset == REGION else _study_text(layout, preset, outcome)
    (folder / "extract").mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


def _programme_text(layout: str) -> str:
    """Write only what a programme is likely to need. A setting of one preset would be wrong for the others."""
    one = completed_study(
        {"name": REGION, "extract": {"path": "extract", "layout": layout}, "cohort": {"preset": "ami"}}
    )
    files = "\n".join(_about_files(one))
    values = {"files": files, "layout": _toml(layout), "profiles": profile_lines(), "title": _toml(REGION_TITLE)}
    return _PROGRAMME.format(name=REGION, **values) + region_lines()


def _about_files(study: Study) -> list[str]:
    names = [f"{one.file[0]} (optional)" if one.optional else one.file[0] for one in study.layout.tables.values()]
    return _comment(f"Put these tables in this folder: {', '.join(dict.fromkeys(names))}")


def _study_text(layout: str, preset: str, outcome: str) -> str:
    written: dict[str, dict[str, Any]] = {
        "extract": {"path": "extract", "layout": layout},
        "cohort": {"preset": preset} | ({} if outcome == "death" else {"outcome": outcome}),
        "model": {"centre": True},  # it is off by default only so that older studies keep their numbers
    }
    if preset != DEFAULT_PRESET:
        written["model"] |= _PROFILES
    name = preset if outcome == "death" else f"{preset}-{outcome}"
    study = completed_study({"name": name, **written})
    examples = _EXAMPLES | {"adjust": study.model.covariates} | load_preset(preset).get("validation", {})
    if study.cohort.of_readmission:  # the preset's range of the status is one of mortality
        examples["ranges"] = {column: ends for column, ends in examples["ranges"].items() if column != "status"}
    if "mcs" not in study.cohort.scores:
        del examples["mcs_file"]
    lines = [
        "# This file describes a frailmix study. Paths are relative to this file.",
        "# A line that begins with one # shows a setting's default or its preset's value, or else an example.",
        f'name = "{name}"',
    ]
    for section in sections():
        values = reduce(getitem, section.split("."), study.model_dump())
        if not isinstance(values, dict):
            continue
        lines += ["", f"[{section}]"]
        for key, field in keys_of(section).items():
            value = values[key] if values[key] not in (None, {}, ()) else examples.get(key)
            if key == "path":
                lines += [*_about_files(study), 'path = "extract"']
            elif key in written.get(section, ()):
                lines += [*_comment(field.description), f"{key} = {_toml(written[section][key])}"]
            elif key == "tables":
                lines += [*_comment("If your files and columns have other names, give them here"), _TABLES_EXAMPLE]
            elif value is None:  # no example would suit every study
                lines += _comment(f"{key}: {field.description}")
            else:
                lines += [*_comment(field.description), f"# {key} = {_toml(value)}"]
        if section == "cohort.index":
            lines += [line for one in study.cohort.exclude for line in _comment(f"The preset excludes: {one.label}")]
    return "\n".join(lines) + "\n"


def _comment(text: str | None) -> list[str]:
    return textwrap.wrap(f"{text}.", 110, initial_indent="## ", subsequent_indent="## ")
