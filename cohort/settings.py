"""The cohort's rules: an index stay, an optional prior condition, exclusions, and what is measured."""

import re
from datetime import date, timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from ..common.user_errors import iso_date
from .code_forms import DIAGNOSIS_SYSTEMS, code_range, drg_entry

Source = Literal["history", "index", "either"]
Score = Literal["mcs", "charlson", "elixhauser"]


def _by_system(value: Any) -> Any:
    if not isinstance(value, dict) or not value or not set(value) <= set(DIAGNOSIS_SYSTEMS):
        raise ValueError(
            "a code such as V10 or E871 means one thing in ICD-9-CM and another in ICD-10, so name the system of each: "
            'codes = { icd9cm = ["410"], icd10 = ["I21"] }'
        )
    return value


def _well_formed(codes: dict[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
    for system, entries in codes.items():
        for entry in entries:
            code_range(entry, system)
    return codes


def _drgs(value: Any) -> Any:
    texts = [str(item) for item in value] if isinstance(value, list | tuple) else value
    for text in texts if isinstance(texts, list) else ():
        drg_entry(text)
    return texts


Day = Annotated[date, BeforeValidator(iso_date)]
Codes = Annotated[dict[str, tuple[str, ...]], BeforeValidator(_by_system), AfterValidator(_well_formed)]
Name = Annotated[str, Field(pattern=r"^\w{1,40}$")]
Label = Annotated[str, Field(min_length=1, max_length=80)]

_CODES = 'The diagnosis codes in each system, as in `{ icd9cm = ["410"], icd10 = ["I21"] }`'


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", serialize_by_alias=True)


class _Window(_Section):
    first: Day | None = Field(default=None, alias="from", description="The first day. By default it is the extract's")
    last: Day | None = Field(default=None, alias="to", description="The last day. An ongoing study has none")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.first and self.last and self.first > self.last:
            raise ValueError(f"its first day, {self.first}, is after its last, {self.last}. Correct from or to")
        return self


class Index(_Window):
    label: Label = Field(default="The index condition", description="What the report calls the condition")
    name: Name = Field(default="index", description="What the output tables call the condition")
    codes: Codes = Field(description=_CODES)
    position: Literal["principal", "any"] = Field(
        default="principal", description="Which diagnosis must have the code: the `principal` one, or `any`"
    )
    by: Literal["codes", "flag", "either"] = Field(
        default="codes",
        description="How a stay is found: by `codes`, by the layout's `flag` (or by codes if it has none), or `either`",
    )
    washout_days: int = Field(
        default=0,
        ge=0,
        le=36_500,
        description="A stay cannot be the index stay if another matching stay began within this many days before it",
    )
    every_episode: bool = Field(
        default=False, description="Whether each episode that passes the washout counts, and not only a person's first"
    )
    years: int | None = Field(
        default=None, ge=1, le=100, description="In place of `from` and `to`, the years up to the end of the data"
    )
    transfers: Literal["keep", "exclude"] = Field(
        default="keep",
        description="`keep` counts a transferred patient for the first hospital, and `exclude` leaves them out",
    )
    reinfection_days: int | None = Field(
        default=None,
        ge=1,
        le=100_000,
        description="Patients are left out if they have another matching stay this many days later, or more",
    )

    @model_validator(mode="after")
    def _one_window(self) -> Self:
        if self.years and (self.first or self.last):
            raise ValueError("years sets a window that moves, and from and to set a fixed one. Keep one of the two")
        return self

    def first_day(self, data_through: date) -> date | None:
        """Return the window's first day, if it has one."""
        if self.years is None:
            return self.first
        after = data_through + timedelta(1)
        if (after.month, after.day) == (2, 29):
            after += timedelta(1)
        return after.replace(year=after.year - self.years)


class Prior(_Window):
    label: Label = Field(default="The prior condition", description="What the report calls the condition")
    name: Name = Field(default="prior", description="What the output tables call the condition")
    codes: Codes | None = Field(
        default=None, description=f"{_CODES}. By default they are those of `name` in the conditions file"
    )
    drgs: Annotated[tuple[str, ...], BeforeValidator(_drgs)] = Field(default=(), description="DRGs that also show it")


class Exclusion(_Section):
    label: Label = Field(description="What the report calls the condition")
    codes: Codes = Field(description=_CODES)
    where: Literal["index", "history"] = Field(description="Where it is looked for: `index` or `history`")

    @property
    def step(self) -> str:
        return "without_" + re.sub(r"\W+", "_", self.label.casefold()).strip("_")


class CohortSettings(_Section):
    preset: str | None = Field(
        default=None, description="The study to start from. Without it or `[cohort.index]`, `hf-covid` is used"
    )
    outcome: Literal["death", "readmission"] = Field(
        default="death", description="What is counted: `death` after admission, or `readmission` after discharge"
    )
    data_through: Day | None = Field(
        default=None, description="Deaths are complete up to this day. By default it is the day of the latest event"
    )
    lag_days: int | None = Field(
        default=None, ge=0, le=3650, description="This sets `data_through` to this many days before the latest records"
    )
    min_age: int = Field(
        default=0, ge=0, le=120, description="The lowest age that a patient may have on the index date"
    )
    residents_only: bool = Field(
        default=False, description="Whether to leave out patients who are absent from a separate registry of residents"
    )
    masked_age: int | None = Field(
        default=None,
        ge=0,
        le=120,
        description="The age to use in place of one of 200 or more, which some sources give to very old patients",
    )
    transfer_gap_days: int = Field(
        default=1, ge=0, le=3650, description="A stay in another hospital within this many days counts as a transfer"
    )
    min_hospital_patients: int = Field(
        default=50, ge=1, le=10**9, description="Hospitals with fewer eligible patients are left out"
    )
    follow_up_days: int = Field(default=90, ge=1, le=100_000, description="Follow-up ends after this many days")
    count_last_day: bool = Field(default=True, description="Whether an event on day `follow_up_days` counts")
    history_years: int = Field(
        default=5, ge=1, le=100, description="How many calendar years of history are used before the index date"
    )
    history_includes_er: bool = Field(default=False, description="Whether ER diagnoses count as history")
    scores: tuple[Score, ...] = Field(
        default=("charlson",), description="The scores to add as columns: any of `mcs`, `charlson` and `elixhauser`"
    )
    scores_include_index: bool = Field(
        default=False, description="Whether the scores also count the secondary diagnoses of the index stay"
    )
    conditions: dict[str, Source] = Field(
        default={},
        description="The conditions to add as columns, and where to look for each: `history`, `index` or `either`",
    )
    conditions_file: Path | None = Field(
        default=None, description="Your own file of conditions and their codes. Each condition becomes a column"
    )
    mcs_file: Path | None = Field(default=None, description="Your own list of MCS conditions, weights and codes")
    index: Index | None = None
    prior: Prior | None = None
    exclude: tuple[Exclusion, ...] = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.data_through and self.lag_days is not None:
            raise ValueError("data_through sets a fixed day, and lag_days sets one that moves. Keep one of them")
        if len(set(self.scores)) < len(self.scores):
            raise ValueError("a score is listed twice in scores. Remove one of the two")
        if self.mcs_file and "mcs" not in self.scores:
            raise ValueError('mcs_file has no effect unless the score is used. Add scores = ["mcs"]')
        return self

    @property
    def of_readmission(self) -> bool:
        return self.outcome == "readmission"

    @property
    def event(self) -> Index:
        """Return the index stay's rules, which every study of an extract has."""
        assert self.index
        return self.index
