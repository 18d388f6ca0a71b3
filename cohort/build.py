"""Running the cohort's SQL on the native tables."""

from dataclasses import dataclass
from datetime import date
from importlib import resources
from typing import Any, Protocol

import polars as pl

from .. import sql
from .code_lists import FIXED_COLUMNS, code_lists, condition_sources
from .cohort_settings import CohortSettings

STEPS = (
    "registered",
    "heart_failure",
    "covid_admission",
    "heart_failure_first",
    "consistent",
    "old_enough",
    "not_transferred",
    "single_infection",
    "large_hospital",
)

STATEMENTS = (
    "code_matches",
    "heart_failure",
    "stays",
    "index_stays",
    "other_stays",
    "eligibility",
    "members",
    "attrition",
    "member_drugs",
    "findings",
    "code_counts",
    "cohort",
)


class Session(Protocol):
    """A database that holds the native tables."""

    def run(self, statement: str) -> None: ...
    def value(self, query: str) -> Any: ...
    def frame(self, query: str) -> pl.DataFrame: ...
    def store(self, name: str, frame: pl.DataFrame) -> None: ...


@dataclass(frozen=True)
class Cohort:
    patients: pl.DataFrame
    attrition: pl.DataFrame
    code_counts: pl.DataFrame
    with_drugs: int
    """The patients who have any dispensing at all."""
    recorded_deaths: int
    """Within follow-up, with those that do not count because the patient had left."""


def statement(table: str) -> str:
    return (resources.files(sql) / f"{table}.sql").read_text(encoding="utf-8")


def apply_cohort_rules(db: Session, settings: CohortSettings, data_through: date) -> Cohort:
    lists = code_lists(settings)
    sources = condition_sources(settings, lists)
    db.store("code_lists", lists)
    db.store("steps", pl.DataFrame({"position": range(len(STEPS)), "step": STEPS}))
    db.store(
        "condition_sources",
        pl.DataFrame([*sources.items()], {"condition": pl.String, "source": pl.String}, orient="row"),
    )
    # The statements read their numbers and dates as variables, so no user's text is ever spliced into SQL.
    rules = {name: value for name, value in settings if isinstance(value, int | str | date)} | {
        "data_through": data_through
    }
    db.store("rules", pl.DataFrame([rules]).with_columns(pl.col(pl.Int64).cast(pl.Int32)))
    for name in rules:
        db.run(f"SET VARIABLE {name} = (SELECT {name} FROM rules)")
    for table in STATEMENTS:
        db.run(statement(table))

    patients = db.frame("FROM cohort ORDER BY patient_id").rename({"follow_up": "time"})
    flags = [pl.col("conditions").list.contains(pl.lit(name)).cast(pl.Int64).alias(name) for name in sources]
    return Cohort(
        patients.cast({"conditions": pl.List(pl.String), "time": pl.Int64}).select(*FIXED_COLUMNS, *flags),
        db.frame("SELECT step, patients FROM attrition ORDER BY position"),
        db.frame("SELECT * EXCLUDE (entry_order) FROM code_counts ORDER BY entry_order"),
        db.value("SELECT count(DISTINCT patient_id) FROM member_drugs"),
        int(patients["death_recorded"].sum()),
    )
