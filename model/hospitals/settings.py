"""How hospitals are followed in time."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

Period = Literal["month", "quarter", "year"]


class MonitoringSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    false_signals_per_year: float = Field(
        default=0.1,
        ge=0.001,
        le=12,
        description="How many signals a year chance alone may give, over all hospitals together",
    )
    period: Period = Field(default="quarter", description="The trend's period: `month`, `quarter` or `year`")
