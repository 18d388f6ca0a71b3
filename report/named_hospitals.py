"""Which hospitals a fit names. The summary, the funnel, the terminal and the JSON all take their list from here."""

from typing import Any, NamedTuple

import polars as pl


class NamedHospitals(NamedTuple):
    higher: list[str]
    lower: list[str]
    unusual: list[str]
    in_one_profile: list[dict[str, Any]]
    """The `group`, `cluster` and `flag` of each flag within a profile that the whole hospital does not share."""

    @classmethod
    def of(cls, tables: dict[str, pl.DataFrame]) -> "NamedHospitals":
        """From a fit's tables, or a release's."""
        hospitals = tables["hospitals"]
        within = tables["frailties"].filter(pl.col("flag") != "none").select("group", "cluster", "flag")
        alone = within.join(hospitals, on=["group", "flag"], how="anti").sort("flag", "group", "cluster")
        groups = (
            hospitals.filter(test)["group"].to_list()
            for test in (pl.col("flag") == "higher", pl.col("flag") == "lower", pl.col("unusual"))
        )
        higher, lower, unusual = groups
        return cls(higher, lower, unusual, alone.rows(named=True))

    def as_json(self) -> dict[str, Any]:
        return {"flagged_higher": len(self.higher), "flagged_lower": len(self.lower), "named": self._asdict()}
