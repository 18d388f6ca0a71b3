"""A programme: a study file with several indicators, each of which is a study of the one extract."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...cohort.preset_files import preset_names
from ...common.suggestions import suggestion_or_choices
from ...common.user_errors import InputError
from .loading import INDICATORS, completed_study, in_study_file, recorded_study, written_study
from .study_file import Study, folder_name

REGION = "region"
"""The preset that is a programme."""
REGION_TITLE = "The region's hospitals"
REGION_INDICATORS = {
    "ami-death": ("ami", "death"),
    "stroke-death": ("stroke", "death"),
    "hip-fracture-death": ("hip-fracture", "death"),
    "heart-failure-death": ("heart-failure", "death"),
    "ami-readmission": ("ami", "readmission"),
    "heart-failure-readmission": ("heart-failure", "readmission"),
}
"""The preset and the outcome of each of its indicators."""

_MOST_INDICATORS = 100
_SHARED = ("extract", "table", "resources", "report.min_count", "report.pseudonyms", "report.synthetic")
"""The sections and keys that are the same for all of a programme's indicators."""


@dataclass(frozen=True)
class Programme:
    name: str
    title: str | None
    indicators: dict[str, Study]
    """In the file's order. Each study has its indicator's name."""

    @property
    def first(self) -> Study:
        """The first indicator. It has the settings that all of them share."""
        return next(iter(self.indicators.values()))

    @property
    def readings(self) -> list[list[Study]]:
        """Group the indicators that can share one reading of the extract. In each group, the first reads the most.

        A study that reads more tables may set more rows aside. Sharing its reading would then change another's results.
        """
        groups: dict[object, list[Study]] = {}
        for study in sorted(self.indicators.values(), key=lambda study: not study.cohort.of_readmission):
            groups.setdefault(study.reading_key, []).append(study)
        return list(groups.values())

    def settings(self) -> dict[str, Any]:
        """Return the settings as a manifest records them."""
        indicators = {name: study.model_dump(mode="json") for name, study in self.indicators.items()}
        return {"name": self.name, "title": self.title, "indicators": indicators}


def recorded_programme(settings: dict[str, Any]) -> Programme:
    indicators = {name: recorded_study(own) for name, own in settings["indicators"].items()}
    return Programme(settings["name"], settings["title"], indicators)


def load_plan(path: Path) -> Study | Programme:
    """Read a study file, which describes either one study or a programme."""
    written = written_study(path)
    with in_study_file(path):
        return completed_programme(written) if INDICATORS in written else completed_study(written)


def studies_of(plan: Study | Programme) -> list[Study]:
    return list(plan.indicators.values()) if isinstance(plan, Programme) else [plan]


def check_preset(preset: str, outcome: str) -> None:
    """Refuse an unknown preset. Also refuse an outcome for the preset region, whose indicators have their own."""
    if preset not in (names := [*preset_names(), REGION]):
        raise InputError(f"There is no preset '{preset}'.{suggestion_or_choices(preset, names)}")
    if preset == REGION and outcome != "death":
        raise InputError(f"The preset {REGION} has indicators of both outcomes. Leave --outcome out.")


def region_lines() -> str:
    """Write the indicators of the preset region, as a study file has them."""
    return "".join(
        f'\n[[indicator]]\nname = "{name}"\ncohort = {{ preset = "{preset}", outcome = "{outcome}" }}\n'
        for name, (preset, outcome) in REGION_INDICATORS.items()
    )


def completed_programme(written: dict[str, Any]) -> Programme:
    shared, listed = {key: value for key, value in written.items() if key != INDICATORS}, written[INDICATORS]
    if not isinstance(listed, list) or not listed or not all(isinstance(one, dict) for one in listed):
        raise InputError("Write each indicator under [[indicator]], with two pairs of brackets.")
    if len(listed) > _MOST_INDICATORS:
        raise InputError(f"There are {len(listed)} indicators, and the limit is {_MOST_INDICATORS}. Split the file.")
    if "extract" not in shared or "table" in shared:
        raise InputError("A programme reads one extract. Give it an [extract] section, and no [table].")
    name, title = _programme_name(shared.get("name")), None
    if isinstance(report := shared.get("report"), dict):  # that title is the overview's
        title, shared["report"] = report.get("title"), {key: value for key, value in report.items() if key != "title"}
    if not isinstance(title, str | None):
        raise InputError("[report] title must be text. Put it in quotes.")

    indicators: dict[str, Study] = {}
    for number, own in enumerate(listed, 1):
        label = _indicator_name(own.get("name"), number, list(indicators))
        try:
            _check_own_lines(own)
            indicators[label] = completed_study(_laid_over(shared, own))
        except InputError as error:
            raise InputError("\n".join(f"indicator {label}: {line}" for line in str(error).splitlines())) from None
    return Programme(name, title, indicators)


def _programme_name(name: object) -> str:
    if not isinstance(name, str):
        raise InputError('name is missing. Add a line such as name = "region" at the top.')
    try:
        return folder_name(name)
    except ValueError as error:
        raise InputError(f"name: {error}.") from None


def _indicator_name(name: object, number: int, taken: list[str]) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,39}", name):
        raise InputError(
            f"Indicator {number} needs a name of at most 40 letters, digits and dashes, such as "
            'name = "ami-death". It becomes the name of a folder.'
        )
    if name.lower() in map(str.lower, taken):
        raise InputError(f"Two indicators are named '{name}'. Rename one of them.")
    return name


def _check_own_lines(own: dict[str, Any]) -> None:
    if not isinstance(own.get("cohort", {}), dict):
        raise InputError('Write its cohort in braces, such as cohort = { preset = "ami" }.')
    for section, _, key in (place.partition(".") for place in _SHARED):
        if section in own and (not key or (isinstance(own[section], dict) and key in own[section])):
            place = f"[{section}] {key}".strip()
            raise InputError(f"{place} must be the same for all indicators. Move it above the first [[indicator]].")


def _laid_over(shared: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """Lay an indicator's lines over the file's. Sections are merged, and any other value is replaced whole."""
    merged = dict(shared)
    for key, value in own.items():
        is_section = isinstance(value, dict) and isinstance(shared.get(key), dict) and key != "codes"
        merged[key] = _laid_over(shared[key], value) if is_section else value
    return merged
