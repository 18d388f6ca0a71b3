"""What was known of each patient on admission, for the risk model."""

from dataclasses import dataclass, replace
from typing import Self

from ..numerics.arrays import Array


@dataclass(frozen=True)
class CaseMix:
    columns: dict[str, Array]
    """Those of `adjust`: numbers, or the codes of levels."""
    levelled: frozenset[str]
    admitted: str | None
    """The name of the column of dates."""
    days: Array | None

    @property
    def arrays(self) -> list[Array]:
        return [*self.columns.values(), *([] if self.days is None else [self.days])]

    def take(self, rows: Array) -> Self:
        columns = {name: values[rows] for name, values in self.columns.items()}
        return replace(self, columns=columns, days=None if self.days is None else self.days[rows])


NO_CASE_MIX = CaseMix({}, frozenset(), None, None)
