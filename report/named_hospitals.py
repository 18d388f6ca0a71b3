"""Which hospitals a fit names. The report, the terminal and the JSON all take their list from here."""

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
        """Read the verdicts from the tables of a fit, or of a release."""
        hospitals = tables["hospitals"]
        within = tables["profile_verdicts"].filter(pl.col("flag") != "none").select("group", "cluster", "flag")
        alone = within.join(hospitals, on=["group", "flag"], how="anti").sort("flag", "group", "cluster")
        return cls(
            higher=hospitals.filter(flag="higher")["group"].to_list(),
            lower=hospitals.filter(flag="lower")["group"].to_list(),
            unusual=hospitals.filter("unusual")["group"].to_list(),
            in_one_profile=alone.rows(named=True),
        )


def verdicts_json(tables: dict[str, pl.DataFrame], adjusted_for: list[str], by_date: bool) -> dict[str, Any]:
    named = NamedHospitals.of(tables)
    return {
        "flagged_higher": len(named.higher),
        "flagged_lower": len(named.lower),
        "named": named._asdict(),
        "adjusted_for": adjusted_for,
        "adjusted_for_date": by_date,
        "adjusted_for_profile": False,
    }
