"""What the overview is made from. It holds only the indicators' releases, so it can tell nothing that they do not."""

from collections import Counter
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from math import prod
from typing import NamedTuple

import polars as pl

from ..release import Release
from ..wording import alphabetical

WHOLE = "all"
"""The period that stands for the whole window."""
_SCHEMA = {
    **dict.fromkeys(("indicator", "group", "period", "patients", "events"), pl.String),
    **dict.fromkeys(("expected", "ratio", "ratio_lower", "ratio_upper"), pl.Float64),
    **dict.fromkeys(("flag", "caution"), pl.String),
}


@dataclass(frozen=True)
class Indicator:
    name: str
    patients: str
    """Whom it is about, such as "Stroke"."""
    outcome: str
    release: Release | None
    missing: str | None
    """Why it has no release."""

    @property
    def title(self) -> str:
        return f"{self.patients}, {self.outcome}"


class Chance(NamedTuple):
    """What chance alone would do to some of the grid's tests."""

    flags: int
    false_flags: float
    """How many of those flags are due to chance, on average and at most."""
    any_flag: float
    """The chance of at least one flag if no hospital differed."""


@dataclass(frozen=True)
class Overview:
    title: str
    synthetic: bool
    created: str
    accepted: str | None
    """Why the office went on with a delivery that failed the comparison with the last."""
    withdrawn: dict[str, str]
    indicators: list[Indicator]

    @cached_property
    def releases(self) -> dict[str, Release]:
        return {one.name: one.release for one in self.indicators if one.release}

    @property
    def data_through(self) -> date | None:
        return max(filter(None, (release.data_through for release in self.releases.values())), default=None)

    @cached_property
    def table(self) -> pl.DataFrame:
        """A row for each indicator, hospital and period. A hospital's caution holds for all of its periods."""
        parts = [pl.DataFrame(schema=_SCHEMA)]
        for name, release in self.releases.items():
            whole = release.tables["hospitals"].with_columns(period=pl.lit(WHOLE))
            years = release.tables.get("hospital_years", whole.drop("caution").clear())
            years = years.join(whole["group", "caution"], "group", maintain_order="left")
            parts += [part.with_columns(indicator=pl.lit(name)).select(*_SCHEMA) for part in (whole, years)]
        return pl.concat(parts, how="vertical_relaxed")

    @property
    def hospitals(self) -> list[str]:
        return sorted(self.table["group"].unique(maintain_order=True), key=alphabetical)

    @property
    def periods(self) -> list[str]:
        return [WHOLE, *sorted(set(self.table["period"]) - {WHOLE})]

    @property
    def false_signals(self) -> float:
        """The signals a year that chance is allowed to give, over all the indicators."""
        return sum(release.settings["monitoring"]["false_signals_per_year"] for release in self.releases.values())

    def chance(self, period: str) -> Chance:
        """Say what chance would give over the whole window, or else over all the years together."""
        cells = self.table.filter((pl.col("period") == WHOLE) == (period == WHOLE))
        flags = Counter(cells.filter(pl.col("flag") != "none")["indicator"])
        rates = {
            name: release.settings["model"]["false_discovery_rate"]
            for name, release in self.releases.items()
            if name in cells["indicator"] and release.compares_hospitals
        }
        false_flags = sum(rate * max(flags[name], 1) for name, rate in rates.items())
        return Chance(flags.total(), false_flags, 1 - prod(1 - rate for rate in rates.values()))
