"""What counts as too much, and what as plausible."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, field_validator

from .rules import RULES

Share = Annotated[float, Field(ge=0, le=1)]


class ValidationSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    max_set_aside: Share = Field(
        default=0.01, description="The share of rows that one rule may set aside before the run stops"
    )
    thresholds: dict[str, Share] = Field(default={}, description="The share that may fail, for each rule that you name")
    fatal: tuple[str, ...] = Field(default=(), description="Rules that should stop the run instead of warning")
    ranges: dict[str, tuple[float, float]] = Field(
        default={},
        description=("The plausible range of a column's mean, such as `age = [70, 90]`. Each replaces its default"),
    )
    max_size_drift: float = Field(
        default=0.25, gt=0, description="The share by which the cohort's size may change between two runs"
    )
    max_mean_drift: float = Field(
        default=0.25, gt=0, description="How far a column's mean may move between two runs, in standard deviations"
    )

    @field_validator("thresholds", "fatal")
    @classmethod
    def _known_rules(cls, names: tuple[str, ...] | dict[str, float]) -> tuple[str, ...] | dict[str, float]:
        if unknown := [name for name in names if name not in RULES]:
            raise ValueError(f"'{unknown[0]}' is not a rule. Choose from {', '.join(RULES)}")
        return names

    @field_validator("ranges")
    @classmethod
    def _ordered(cls, ranges: dict[str, tuple[float, float]]) -> dict[str, tuple[float, float]]:
        if backwards := [name for name, (low, high) in ranges.items() if low > high]:
            raise ValueError(f"the range of '{backwards[0]}' is backwards. Write its lower end first")
        return ranges
