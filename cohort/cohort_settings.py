"""The cohort's rules. The defaults are the paper's, or our reading where it is silent."""

from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

Source = Literal["history", "index", "either"]
DEFAULT_SOURCES: dict[str, Source] = {"copd": "history", "brh": "history", "pna": "index", "rf": "index"}

_COVID_CODES = "078.89 079.82 480.3 043.11 043.12 043.21 043.31 480.41 480.42 518.91 518.92 519.71 519.72"


def _texts(value: Any) -> Any:
    return [str(item) for item in value] if isinstance(value, list) else value


def _iso_only(value: Any) -> Any:
    """pydantic would take 20200131 as seconds since 1970, and give 31/01/2020 an obscure message."""
    if not isinstance(value, date) and value is not None and not (isinstance(value, str) and value[4:5] == "-"):
        raise ValueError("write the date as 2020-01-31")
    return value


Day = Annotated[date, BeforeValidator(_iso_only)]


class CohortSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    data_through: Day | None = Field(
        default=None, description="Deaths are complete up to this day; by default the latest event in the extract"
    )
    heart_failure_from: Day = Field(default=date(2018, 1, 1), description="First day of a heart-failure record")
    heart_failure_to: Day = Field(default=date(2020, 12, 31), description="Last day of a heart-failure record")
    heart_failure_drgs: Annotated[tuple[str, ...], BeforeValidator(_texts)] = Field(
        default=("127",), description="DRGs that mean heart failure; a layout may bring its own"
    )
    heart_failure_codes: tuple[str, ...] | None = Field(
        default=None, description="Diagnoses that mean heart failure; by default those of the conditions file"
    )
    covid_from: Day = Field(default=date(2020, 1, 31), description="First day of an index stay")
    covid_to: Day = Field(default=date(2021, 6, 18), description="Last day of an index stay")
    covid_by: Literal["flag", "codes", "either"] = Field(
        default="flag",
        description="What marks a COVID stay: `flag` (or codes, in a file without one), `codes` or `either`",
    )
    covid_codes: tuple[str, ...] = Field(
        default=tuple(_COVID_CODES.split()), description="Diagnoses that mark the index condition"
    )
    min_age: int = Field(default=0, ge=0, le=120, description="The least age on the index date")
    masked_age: int | None = Field(
        default=None, ge=0, le=120, description="What an age of 200 or more stands for, where a source hides old age so"
    )
    transfer_gap_days: int = Field(
        default=1, ge=0, le=3650, description="A stay elsewhere within this many days is a transfer"
    )
    reinfection_days: int = Field(
        default=90, ge=1, le=100_000, description="A COVID stay this many days or more after the index is a reinfection"
    )
    min_hospital_patients: int = Field(
        default=50, ge=1, le=10**9, description="Hospitals with fewer eligible patients are left out"
    )
    follow_up_days: int = Field(default=90, ge=1, le=100_000, description="Follow-up ends after this many days")
    history_years: int = Field(default=5, ge=1, le=100, description="Calendar years of history before the index date")
    history_includes_er: bool = Field(default=False, description="Whether ER diagnoses count as history")
    conditions: dict[str, Source] = Field(
        default={},
        description=(
            "Where each condition is looked for: `history`, `index` or `either`. `pna` and `rf` default to "
            "`index`, others to `history`"
        ),
    )
    conditions_file: Path | None = Field(default=None, description="Your own list of conditions and their codes")
    mcs_file: Path | None = Field(default=None, description="Your own list of MCS conditions, weights and codes")

    @model_validator(mode="after")
    def _windows_in_order(self) -> Self:
        for name in ("heart_failure", "covid"):
            if getattr(self, f"{name}_from") > getattr(self, f"{name}_to"):
                raise ValueError(f"{name}_from is after {name}_to")
        return self
