"""How hospitals are followed in time."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

Period = Literal["month", "quarter", "year"]


class MonitoringSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    false_signals_per_year: float = Field(
        default=0.1, ge=0.001, le=12, description="The signals a year that chance alone may give, over all hospitals"
    )
    period: Period = Field(default="quarter", description="The trend's period: `month`, `quarter` or `year`")
