"""How the release is written."""

from pydantic import BaseModel, ConfigDict, Field


class ReportSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    title: str | None = Field(
        default=None, description="The report's heading; by default the outcome, or else the study's name"
    )
    synthetic: bool = Field(default=False, description="Say at the top of the report that the data are invented")
    min_count: int = Field(
        default=5,
        ge=3,
        le=100,
        description="Counts below this are never shown, and all are rounded to its multiples, or to 5 if it is less",
    )
    pseudonyms: bool = Field(
        default=False, description="Replace hospital names in the release; the key stays in restricted/"
    )
    labels: dict[str, str] = Field(
        default={}, description='What to call each column, with its unit, such as `sbp = "blood pressure (mmHg)"`'
    )
