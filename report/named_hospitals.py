"""Which hospitals a fit names. The report, the terminal and the JSON all take their list from here."""

from typing import Any, NamedTuple

import polars as pl

from ..common.outcome_words import OutcomeWords


class NamedHospitals(NamedTuple):
    """A hospital with a caution is only in the last two lists."""

    higher: list[str]
    lower: list[str]
    unusual: list[str]
    in_one_profile: list[dict[str, Any]]
    """The `group`, `cluster` and `flag` of each flag within a profile that the whole hospital does not share."""
    check_records_first: list[dict[str, Any]]
    """The `group`, `flag`, kinds of `caution` and `flag_without` of each hospital with both a flag and a caution."""
    cautioned: list[dict[str, Any]]
    """The same for each hospital with a caution and no flag."""

    @classmethod
    def of(cls, tables: dict[str, pl.DataFrame]) -> "NamedHospitals":
        """Read the verdicts from the tables of a fit, or of a release."""
        every, is_flagged = tables["hospitals"], pl.col("flag") != "none"
        hospitals = every.filter(pl.col("caution").is_null())
        cautioned = every.drop_nulls("caution").select("group", "flag", pl.col("caution").str.split(";"))
        cautioned = cautioned.join(tables["hospital_records"]["group", "flag_without"], "group", maintain_order="left")
        within = tables["profile_verdicts"].filter(is_flagged).select("group", "cluster", "flag")
        alone = within.join(every, on=["group", "flag"], how="anti").join(cautioned, on="group", how="anti")
        return cls(
            higher=hospitals.filter(flag="higher")["group"].to_list(),
            lower=hospitals.filter(flag="lower")["group"].to_list(),
            unusual=hospitals.filter("unusual")["group"].to_list(),
            in_one_profile=alone.sort("flag", "group", "cluster").rows(named=True),
            check_records_first=cautioned.filter(is_flagged).rows(named=True),
            cautioned=cautioned.filter(~is_flagged).rows(named=True),
        )


def verdicts_json(
    tables: dict[str, pl.DataFrame], adjusted_for: list[str], by_date: bool, words: OutcomeWords
) -> dict[str, Any]:
    named = NamedHospitals.of(tables)
    return {
        "flagged_higher": len(named.higher),
        "flagged_lower": len(named.lower),
        "named": named._asdict(),
        "adjusted_for": adjusted_for,
        "adjusted_for_date": by_date,
        "adjusted_for_profile": False,
        "outcome": words.name,
        "in_hospital": words.in_hospital,
    }
