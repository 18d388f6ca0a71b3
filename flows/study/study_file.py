"""The study file: the sum of every part's settings."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Self, get_args

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator
from pydantic.fields import FieldInfo

from ...cohort.settings import CohortSettings
from ...common.column_kinds import Kind
from ...common.native_tables import READMISSION_FLAGS
from ...common.outcome_words import OutcomeWords, outcome_words
from ...intake.layout import Layout, load_layout
from ...intake.settings import DatabaseSettings, ExtractSettings, InputSettings, TableSettings
from ...model.hospitals.settings import MonitoringSettings
from ...model.mixture.settings import ModelSettings
from ...model.options import ColumnNames, column_names_of
from ...report.settings import ReportSettings
from ...validation.settings import ValidationSettings

_STATUS_OF_DEATH = 2
"""In a cohort of readmission."""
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


def folder_name(name: str) -> str:
    if not re.fullmatch(r"\w([\w .-]{0,78}\w)?", name) or re.fullmatch(
        r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\..*)?", name
    ):
        raise ValueError(
            "must suit a folder: letters, digits, spaces, dots and dashes. Put any other heading in [report] title"
        )
    return name


class Study(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    name: Annotated[str, AfterValidator(folder_name)] = Field(
        description="The study's name, which is also its folder of runs"
    )
    extract: ExtractSettings | None = None
    table: TableSettings | None = None
    cohort: CohortSettings = CohortSettings()
    validation: ValidationSettings = ValidationSettings()
    model: ModelSettings = ModelSettings()
    monitoring: MonitoringSettings = MonitoringSettings()
    report: ReportSettings = ReportSettings()
    resources: Resources = Resources()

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
    def unused(self) -> list[str]:
        """The native tables and columns that the cohort's rules have no use for."""
        rules = self.cohort
        used = {
            "covid": rules.event.by != "codes",
            **dict.fromkeys(("drg", "drgs"), rules.prior and rules.prior.drgs),
            **dict.fromkeys(READMISSION_FLAGS, rules.of_readmission),
            "er_visits": rules.prior or rules.history_includes_er,
            "dispensings": "mcs" in rules.scores or rules.conditions_file,
        }
        return [name for name, is_used in used.items() if not is_used]

    @property
    def reading_key(self) -> object:
        """It is the same for studies that read an extract alike. The flags of readmission set no row aside."""
        keeps_transfers = self.cohort.of_readmission or self.cohort.event.transfers == "keep"
        return frozenset(self.unused) - set(READMISSION_FLAGS), keeps_transfers

    @property
    def layout(self) -> Layout:
        """Without what is unused, which then costs no time and raises no warning."""
        assert self.extract
        rules, layout = self.cohort, load_layout(self.extract).without(self.unused)
        # A study that keeps transfers finds them mostly by their dates, so it does not miss their flag. A study that
        # excludes them also excludes most stays in rehabilitation, so it does not miss the flag of those.
        spared = "transfer" if rules.event.transfers == "keep" else "non_acute"
        # What a study of readmission lacks is said with its cohort, since some layouts have no line for it.
        told_later = {*READMISSION_FLAGS, "transfer"} if rules.of_readmission else {spared}
        return replace(layout, unmissed=layout.unmissed | told_later)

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
    def column_names(self) -> ColumnNames:
        if self.table:
            return column_names_of(self.table)
        person = "patient_id" if self.cohort.event.every_episode else None
        names = ColumnNames(admitted="index_date", censoring="independent", person=person)
        return (
            replace(names, outcome="readmission", competing=_STATUS_OF_DEATH) if self.cohort.of_readmission else names
        )

    @property
    def words(self) -> OutcomeWords:
        """The words for the outcome, as far as they are known before the input is read."""
        return outcome_words(self.column_names.outcome, self.column_names.competing is not None)

    @property
    def table_kinds(self) -> dict[str, Kind]:
        """How to read each column of a ready table."""
        return {"patient_id": "id", **self.model.column_uses(self.column_names).kinds}


def sections() -> dict[str, type[BaseModel]]:
    """By name, with those inside another, such as cohort.index."""

    def within(model: type[BaseModel], prefix: str) -> Iterator[tuple[str, type[BaseModel]]]:
        for name, field in model.model_fields.items():
            kind = (*get_args(field.annotation), field.annotation)[0]
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                yield prefix + name, kind
                yield from within(kind, f"{name}.")

    return dict(within(Study, ""))


def keys_of(section: str) -> dict[str, FieldInfo]:
    """A section's settings under the names that a file gives them, without the sections inside it."""
    fields = sections()[section].model_fields.items()
    return {field.alias or name: field for name, field in fields if f"{section}.{name}" not in sections()}
