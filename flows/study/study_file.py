"""The study file: the sum of every part's settings."""

import re
import tomllib
from pathlib import Path
from typing import Any, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from ...cohort.cohort_settings import CohortSettings
from ...common.native_tables import NATIVE_TABLES
from ...common.suggestions import did_you_mean
from ...common.user_errors import InputError, setting_fault
from ...intake.input_settings import DatabaseSettings, ExtractSettings, InputSettings, TableSettings
from ...intake.layout import Layout, load_layout
from ...model.settings import ModelSettings, Outcome
from ...report.report_settings import ReportSettings
from ...validation.validation_settings import ValidationSettings

_HF_COVID_COLUMNS = {"regressors": ["pna", "rf"], "continuous": ["age", "mcs"], "categorical": ["sex", "copd", "brh"]}
_HF_COVID_LABELS = {
    "status": "mortality",
    "age": "age (years)",
    "mcs": "comorbidity score (points)",
    "copd": "COPD",
    "brh": "bronchitis",
    "pna": "pneumonia",
    "rf": "respiratory failure",
}
PATHS = {
    "extract": ["path"],
    "table": ["path"],
    "cohort": ["conditions_file", "mcs_file"],
    "resources": ["spill_folder"],
}


class Resources(DatabaseSettings):
    """Where the work runs. Nothing here changes a result."""

    dask_scheduler: str | None = Field(
        default=None, description="The address of a Dask scheduler for the grid and the bootstrap"
    )


class Study(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    name: str = Field(description="The study's name, which is also its folder of runs")
    extract: ExtractSettings | None = None
    table: TableSettings | None = None
    cohort: CohortSettings = CohortSettings()
    validation: ValidationSettings = ValidationSettings()
    model: ModelSettings = ModelSettings()
    report: ReportSettings = ReportSettings()
    resources: Resources = Resources()

    @field_validator("name")
    @classmethod
    def _folder_name(cls, name: str) -> str:
        if not re.fullmatch(r"\w([\w .-]{0,78}\w)?", name) or re.fullmatch(
            r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\..*)?", name
        ):
            raise ValueError(
                "must suit a folder: letters, digits, spaces, dots and dashes. Put any other heading in [report] title"
            )
        return name

    @model_validator(mode="after")
    def _one_input(self) -> Self:
        if (self.extract is None) == (self.table is None):
            raise ValueError("give either an [extract] or a [table] section")
        if self.table and self.cohort != CohortSettings():
            raise ValueError(
                "[cohort] has no effect on a [table]. Remove it; min_group_size under [model] leaves out "
                "small hospitals"
            )
        return self

    @property
    def layout(self) -> Layout:
        assert self.extract
        return load_layout(self.extract)

    @property
    def source(self) -> InputSettings:
        source = self.extract or self.table
        assert source
        return source

    @property
    def cohort_name(self) -> str:
        """What messages call the table of patients."""
        return self.table.name if self.table else "The cohort"

    @property
    def outcome(self) -> Outcome:
        return (
            Outcome(self.table.time, self.table.event, self.table.group, self.table.admitted)
            if self.table
            else Outcome("time", "status", "hospital", "index_date")
        )


def load_study(path: Path) -> Study:
    path = path / "study.toml" if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"{path} does not exist. Write a study file with frailmix init.")
    content = path.read_bytes()
    try:
        written = tomllib.loads(content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        hint = " Write a Windows path in single quotes, or with forward slashes." * (b"\\" in content)
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None

    folder = path.resolve().parent
    for section, keys in (PATHS | {"extract": ["path", "layout"]}).items():
        for key in keys:
            value = written[section].get(key) if isinstance(written.get(section), dict) else None
            if isinstance(value, str) and (key != "layout" or value.endswith(".toml")):
                written[section][key] = str((folder / Path(value).expanduser()).resolve())
    for section in ("extract", "table"):
        if isinstance(written.get(section), dict) and isinstance(url := written[section].get("url"), str):
            written[section]["url"] = resolved_url(url, folder)
    study = validated_study(written, path)

    # What a study leaves out comes from its layout, and from the paper.
    defaults: dict[str, dict[str, Any]] = {"model": model_defaults(study.cohort if study.extract else None)}
    if study.extract:
        try:
            defaults["cohort"] = study.layout.cohort
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        written["report"] = written.get("report", {}) | {"labels": _HF_COVID_LABELS | study.report.labels}
    return validated_study(written | {name: values | written.get(name, {}) for name, values in defaults.items()}, path)


def resolved_url(url: str, folder: Path) -> str:
    """A database that is a file is named relative to the study, as other files are."""
    local = re.fullmatch(r"((?:sqlite|duckdb):///)(.+)", url)
    return f"{local[1]}{(folder / Path(local[2]).expanduser()).resolve().as_posix()}" if local else url


def model_defaults(cohort: CohortSettings | None) -> dict[str, Any]:
    """Where a study's model settings differ from the library's. A study of a ready table has no cohort."""
    defaults: dict[str, Any] = {"jobs": 0, "sensitivity": True}
    if cohort:
        defaults |= _HF_COVID_COLUMNS | {"time_unit": "days", "horizon": cohort.follow_up_days}
    return defaults


def sections() -> dict[str, type[BaseModel]]:
    kinds: dict[str, Any] = {
        name: (*get_args(field.annotation), field.annotation)[0] for name, field in Study.model_fields.items()
    }
    return {name: kind for name, kind in kinds.items() if issubclass(kind, BaseModel)}


def validated_study(values: dict[str, Any], path: Path) -> Study:
    try:
        return Study(**values)
    except ValidationError as error:
        raise InputError("\n".join(f"{path}: {_explained(fault)}" for fault in error.errors())) from None


def _explained(fault: Any) -> str:
    parts = [str(part) for part in fault["loc"]]
    section = parts[0] if parts and parts[0] in sections() else None
    place = " ".join([f"[{section}]", ".".join(parts[1:])]).strip() if section else ".".join(parts)
    if fault["type"] == "missing":
        return f"{place} is missing. Add it."
    if fault["type"] != "extra_forbidden":
        return ": ".join(filter(None, [place, setting_fault(fault)])) + "."
    homes = [f"[{name}]" for name, kind in sections().items() if parts[-1] in kind.model_fields]
    if section == "extract" and parts[-1] in NATIVE_TABLES:
        hint = f" Did you mean [extract.tables.{parts[-1]}]?"
    elif homes:
        hint = f" It belongs under {' or '.join(homes)}."
    else:
        known = (sections()[section] if section else Study).model_fields
        hint = did_you_mean(parts[-1], known) or f" The keys here are {', '.join(known)}."
    return f"{place} is not a setting.{hint}"
