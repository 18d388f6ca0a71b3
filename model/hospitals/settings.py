"""How hospitals are compared, and how they are followed in time."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from ..checked_options import Checked, Names, check_listed_once, with_limits
from ..data.column_uses import ColumnUses, comorbidity_among
from ..options import ColumnNames, ComparisonOptions

Period = Literal["month", "quarter", "year"]


class ComparisonSettings(with_limits(ComparisonOptions), Checked):
    """The settings of a comparison without a mixture."""

    categorical: Names = ()

    @model_validator(mode="after")
    def _check_columns(self) -> Self:
        check_listed_once(self.adjust or ())
        comorbidity_among(self._case_mix, self.comorbidity)
        return self

    @property
    def _case_mix(self) -> list[str]:
        return list(dict.fromkeys([*(self.adjust or ()), *self.categorical]))

    def column_uses(self, names: ColumnNames) -> ColumnUses:
        case_mix = self._case_mix
        coded = comorbidity_among(case_mix, self.comorbidity)
        return ColumnUses(names, case_mix, listed=case_mix, levels=self.categorical, comorbidity=coded)


class MonitoringSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    false_signals_per_year: float = Field(
        default=0.1,
        ge=0.001,
        le=12,
        description="How many signals a year chance alone may give, over all hospitals together",
    )
    period: Period = Field(default="quarter", description="The trend's period: `month`, `quarter` or `year`")
