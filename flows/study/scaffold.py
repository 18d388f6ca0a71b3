"""A commented study file, written from the settings classes so that it cannot fall behind them."""

import json
import textwrap
from datetime import date
from pathlib import Path
from typing import Any

from ...cohort.cohort_settings import CohortSettings
from ...common.user_errors import InputError
from ...intake.input_settings import ExtractSettings
from ...intake.layout import load_layout
from .study_file import model_defaults, sections

# What to show for a setting that has no default value.
_EXAMPLES: dict[str, Any] = {
    "date_order": "dmy",
    "date_origin": "sas",
    "timezone": "Europe/Rome",
    "data_through": date(2021, 9, 30),
    "heart_failure_codes": ["428", "402.01", "402.11", "402.91"],
    "masked_age": 91,
    "conditions": {"pna": "either"},
    "conditions_file": "conditions.csv",
    "mcs_file": "mcs.csv",
    "thresholds": {"unknown_patient": 0.05},
    "fatal": ["missing_month"],
    "ranges": {"age": [70, 90]},
    "dependent": ["copd", "brh"],
    "adjust": ["age", "sex", "mcs", "copd", "brh"],
    "start_column": "sex",
    "title": "Heart failure and COVID-19",
    "labels": {"mcs": "MCS (points)"},
    "memory_limit": "4GB",
    "threads": 2,
    "spill_folder": "spill",
    "dask_scheduler": "tcp://scheduler:8786",
}


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    return value.isoformat() if isinstance(value, date) else json.dumps(value, ensure_ascii=False)


def write_study(folder: Path, layout_name: str) -> Path:
    path = folder / "study.toml"
    if path.exists():
        raise InputError(f"{path} exists already. Edit it, or name another folder.")
    layout = load_layout(ExtractSettings(path=folder, layout=layout_name))
    files = ", ".join(dict.fromkeys(table.file[0] + " (optional)" * table.optional for table in layout.tables.values()))
    shown = _EXAMPLES | model_defaults(CohortSettings()) | layout.cohort
    lines = [
        "# A frailmix study. Paths are relative to this file.",
        "# A setting that is commented out shows its default, or an example where it has none.",
        'name = "hf-covid"',
    ]
    for section, kind in sections().items():
        if section == "table":
            continue
        lines += ["", f"[{section}]"]
        for key, field in kind.model_fields.items():
            if key == "path":
                lines += [*_comment(f"The folder that holds the tables: {files}"), 'path = "extract"']
            elif key in ("url", "db_schema"):  # neither goes with a path
                lines += _comment(f"{key}: {field.description}")
            elif key == "layout":
                own = Path(layout_name).resolve().as_posix() if layout_name.endswith(".toml") else layout_name
                lines += [*_comment(field.description), f"layout = {_toml(own)}"]
            elif key == "centre":  # off by default only so that an older study keeps its numbers
                lines += [*_comment(field.description), "centre = true"]
            elif key == "tables":
                lines += [
                    *_comment("Your own names for files and columns"),
                    '# tables.admissions = { file = "ricoveri", patient_id = "cod_paz" }',
                ]
            else:
                value = shown.get(key, field.default)
                lines += [*_comment(field.description), f"# {key} = {_toml(value)}"]
    (folder / "extract").mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


def _comment(text: str | None) -> list[str]:
    return textwrap.wrap(f"{text}.", 110, initial_indent="## ", subsequent_indent="## ")
