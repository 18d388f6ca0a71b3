"""The cohort's rules: an index stay, an optional prior condition, exclusions, and what is measured."""

import re
from datetime import date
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

_CODES = 'Its diagnoses by system, as in `{ icd9cm = ["410"], icd10 = ["I21"] }`'


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", serialize_by_alias=True)


class _Window(_Section):
    first: Day | None = Field(default=None, alias="from", description="The first day; by default the extract's")
    last: Day | None = Field(default=None, alias="to", description="The last day; a running study has none")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.first and self.last and self.first > self.last:
            raise ValueError(f"its first day, {self.first}, is after its last, {self.last}")
        return self


class Index(_Window):
    label: Label = Field(default="The index condition", description="What the report calls the condition")
    name: Name = Field(default="index", description="What tables call it")
    codes: Codes = Field(description=_CODES)
    position: Literal["principal", "any"] = Field(
        default="principal", description="Where the code must stand: `principal`, the first diagnosis, or `any`"
    )
    by: Literal["codes", "flag", "either"] = Field(
        default="codes",
        description="What marks a stay: `codes`, the layout's `flag` (or codes, without one), or `either`",
    )
    washout_days: int = Field(
        default=0, ge=0, le=36_500, description="A stay is no index stay if a matching one began in so many days before"
    )
    transfers: Literal["keep", "exclude"] = Field(
        default="keep",
        description="`keep` counts a transferred patient for the first hospital; `exclude` leaves them out",
    )
    reinfection_days: int | None = Field(
        default=None,
        ge=1,
        le=100_000,
        description="Leave out patients with a matching stay so many days later, or more",
    )


class Prior(_Window):
    label: Label = Field(default="The prior condition", description="What the report calls the condition")
    name: Name = Field(default="prior", description="What tables call it")
    codes: Codes | None = Field(
        default=None, description=f"{_CODES}; by default those of `name` in the conditions file"
    )
    drgs: Annotated[tuple[str, ...], BeforeValidator(_drgs)] = Field(default=(), description="DRGs that also mean it")


class Exclusion(_Section):
    label: Label = Field(description="What the report calls the condition")
    codes: Codes = Field(description=_CODES)
    where: Literal["index", "history"] = Field(description="Where it is looked for: `index` or `history`")

    @property
    def step(self) -> str:
        return "without_" + re.sub(r"\W+", "_", self.label.casefold()).strip("_")


class CohortSettings(_Section):
    preset: str | None = Field(
        default=None, description="The study to start from; without it or `[cohort.index]`, `hf-covid`"
    )
    data_through: Day | None = Field(
        default=None, description="Deaths are complete up to this day; by default the latest event in the extract"
    )
    lag_days: int | None = Field(
        default=None, ge=0, le=3650, description="A rolling `data_through`: so many days before the latest records"
    )
    min_age: int = Field(
        default=0, ge=0, le=120, description="The lowest age that a patient may have on the index date"
    )
    masked_age: int | None = Field(
        default=None,
        ge=0,
        le=120,
        description="The age to use in place of one of 200 or more, which some sources give the very old",
    )
    transfer_gap_days: int = Field(
        default=1, ge=0, le=3650, description="A stay elsewhere within this many days is a transfer"
    )
    min_hospital_patients: int = Field(
        default=50, ge=1, le=10**9, description="Hospitals with fewer eligible patients are left out"
    )
    follow_up_days: int = Field(default=90, ge=1, le=100_000, description="Follow-up ends after this many days")
    count_last_day: bool = Field(default=True, description="Whether a death on day `follow_up_days` counts")
    history_years: int = Field(default=5, ge=1, le=100, description="Calendar years of history before the index date")
    history_includes_er: bool = Field(default=False, description="Whether ER diagnoses count as history")
    scores: tuple[Score, ...] = Field(
        default=("charlson",), description="Any of `mcs`, `charlson` and `elixhauser`; each becomes a column"
    )
    scores_include_index: bool = Field(
        default=False, description="Whether the index stay's secondary diagnoses count in the scores, with the history"
    )
    conditions: dict[str, Source] = Field(
        default={},
        description="Conditions that become columns, and where each is sought: `history`, `index` or `either`",
    )
    conditions_file: Path | None = Field(
        default=None, description="Your own list of conditions and their codes; each becomes a column"
    )
    mcs_file: Path | None = Field(default=None, description="Your own list of MCS conditions, weights and codes")
    index: Index | None = None
    prior: Prior | None = None
    exclude: tuple[Exclusion, ...] = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.data_through and self.lag_days is not None:
            raise ValueError("data_through is a fixed day, and lag_days a rolling one. Keep one of them")
        if len(set(self.scores)) < len(self.scores):
            raise ValueError("a score is listed twice")
        if self.mcs_file and "mcs" not in self.scores:
            raise ValueError('mcs_file has no effect unless the score is used. Add scores = ["mcs"]')
        return self

    @property
    def event(self) -> Index:
        """The index stay's rules, which every study of an extract has."""
        assert self.index
        return self.index
