"""What each column of a table is used for. The reader of a file and the reader of a frame both follow this."""

from collections.abc import Sequence
from dataclasses import dataclass

from ...common.column_kinds import Kind
from ..options import ColumnNames

_SCORES = ("mcs", "charlson", "elixhauser")


def comorbidity_among(case_mix: Sequence[str], stated: Sequence[str] | None) -> tuple[str, ...]:
    """Return the stated columns, or else those that are named like one of our scores or its conditions."""
    if stated is None:
        return tuple(name for name in case_mix if name.lower().partition("_")[0] in _SCORES)
    if outside := [name for name in stated if name not in case_mix]:
        raise ValueError(f"comorbidity lists '{outside[0]}', which the verdicts do not allow for. Add it to adjust")
    return tuple(stated)


@dataclass(frozen=True)
class ColumnUses:
    names: ColumnNames
    case_mix: Sequence[str]
    """The columns that the verdicts allow for."""
    listed: Sequence[str]
    """The columns that the user listed without saying whether they hold numbers or levels."""
    levels: Sequence[str] = ()
    numbers: Sequence[str] = ()
    regressors: Sequence[str] = ()
    """The columns whose own type decides their terms in the hazard, even if they are in `levels` or `numbers` too."""
    partition: str | None = None
    comorbidity: Sequence[str] = ()
    """The columns of the case mix that come from coded diagnoses."""

    @property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys([*self.listed, *self.numbers, *self.levels]))

    @property
    def typed_by_content(self) -> list[str]:
        """The columns that get one term if they hold numbers, and a term for each level if they hold text."""
        declared = {*self.levels, *self.numbers}
        return [name for name in dict.fromkeys(self.listed) if name in self.regressors or name not in declared]

    @property
    def kinds(self) -> dict[str, Kind]:
        """How to read each column. A later use overrides an earlier one."""
        uses: dict[str, Sequence[str | None]] = {
            "id": [self.names.person],
            "date": [self.names.admitted],
            "any": self.listed,
            "level": [*self.levels, self.partition],
            "number": [*self.numbers, self.names.time, self.names.entry],
            "event": [self.names.event],
            "hospital": [self.names.group],
        }
        return {name: kind for kind, names in uses.items() for name in names if name}
