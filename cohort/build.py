"""Running the cohort's SQL on the native tables."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date
from typing import Any

import polars as pl

from ..common.native_tables import EARLIEST, LATEST
from ..common.record_columns import DISCHARGE_DATE
from ..common.rule_count import RuleCount
from ..common.user_errors import InputError
from .code_checks import code_change, coded_periods, require_codes, require_index_stays
from .code_forms import DIAGNOSIS_SYSTEMS
from .code_lists import FIXED_COLUMNS, ITEMISED_SCORES, code_lists, condition_sources
from .session import Session, make_tables
from .settings import CohortSettings
from .steps import steps

_WITHOUT_PRINCIPAL = """
SELECT count(DISTINCT admission_id)
FROM (SELECT admission_id, unnest(diagnoses) AS value FROM stays WHERE NOT non_acute)
JOIN code_matches USING (value)
ANTI JOIN (FROM (SELECT admission_id, unnest(principal) AS value FROM stays) SEMI JOIN vocabulary USING (value))
    USING (admission_id)
WHERE role = 'index'
"""


@dataclass(frozen=True)
class Cohort:
    patients: pl.DataFrame
    index_stays: pl.DataFrame
    """Facts about the index stay of each row of `patients`, in the same order."""
    attrition: pl.DataFrame
    code_counts: pl.DataFrame
    code_change: pl.DataFrame | None
    """For an extract with both code systems."""
    passed_over: pl.DataFrame
    """The `patient_id` of each one who has an index stay but is left out, the day it was `admitted`, and the `step`."""
    systems: list[str]
    has_non_residents: bool
    """Some of the patients are absent from a registry that also lists living people."""
    given: set[str]
    """The native columns that the extract has. `planned` is among them only if it is filled in for some stay."""
    counts: list[RuleCount]
    """What the rules met that may mean an error in the records."""


def apply_cohort_rules(
    db: Session,
    settings: CohortSettings,
    data_through: date,
    select_dispensings: Callable[[str], None],
    followed_through: date | None = None,
) -> Cohort:
    """Build the cohort. `followed_through` is the day on which follow-up ends, if that is before `data_through`."""
    lists, periods = code_lists(settings), coded_periods(db)
    require_codes(db, settings, lists, periods)
    given = set(db.frame("FROM given_columns")["name"])
    if not settings.of_readmission or not db.value(
        "SELECT count(*) FROM (FROM admissions WHERE planned NOTNULL LIMIT 1)"
    ):
        given.discard("planned")
    if settings.residents_only and "in_registry" not in given:
        raise InputError(
            "residents_only needs a registry that also lists living people, as a table apart from the patients. Add "
            "one as the table deaths with wider = true, or remove residents_only from [cohort]."
        )
    sources = condition_sources(settings, lists)
    unused = [system for system in DIAGNOSIS_SYSTEMS if system not in periods]
    db.store("code_lists", lists.filter(~pl.col("system").is_in(unused)))
    _store_rules(db, settings, sources, settings.event.first_day(data_through), followed_through or data_through)

    make_tables(db, "code_matches", "candidates", "stays")
    require_index_stays(db, settings)
    make_tables(db, "episode_stays", "episodes", "charged_stays", "index_stays", "placed_stays", "other_stays")
    make_tables(db, "discharges", "records", "exclusions", "eligibility", "members", "attrition")
    select_dispensings("members")
    make_tables(db, "member_drugs", "findings", "code_counts", "scores", "cohort", "index_facts")

    patients = db.frame("FROM cohort ORDER BY patient_id, index_id").rename({"follow_up": "time"})
    change = code_change(db) if len(periods) > 1 else None
    return Cohort(
        _with_columns(patients, db.frame("FROM scores"), settings, lists, list(sources)),
        db.frame("FROM index_facts ORDER BY patient_id, index_id").drop("index_id", *_unknown_facts(settings, given)),
        db.frame("SELECT step, patients FROM attrition ORDER BY position"),
        db.frame("SELECT * EXCLUDE (entry_order) FROM code_counts ORDER BY entry_order"),
        change,
        db.frame(
            "SELECT patient_id, step, index_date AS admitted FROM eligibility JOIN steps ON leaves_at = rule "
            "WHERE rule <> 'index' ORDER BY ALL"
        ),
        list(periods),
        db.value("SELECT count(*) > 0 FROM members WHERE NOT in_registry"),
        given,
        list(_rule_counts(db, settings, given, change)),
    )


def _store_rules(
    db: Session, settings: CohortSettings, sources: dict[str, Any], first_day: date | None, data_through: date
) -> None:
    """Store the rules in tables and variables, so that no user's text is ever spliced into SQL."""
    index, prior = settings.event, settings.prior
    db.store("steps", pl.DataFrame(steps(settings), ["rule", "step", "label"], orient="row").with_row_index("position"))
    places = sources | {exclusion.step: exclusion.where for exclusion in settings.exclude}
    db.store("sources", pl.DataFrame([*places.items()], {"condition": pl.String, "source": pl.String}, orient="row"))
    rules = {name: value for name, value in settings if isinstance(value, int)} | {
        "data_through": data_through,
        "last_counted_day": settings.follow_up_days if settings.count_last_day else settings.follow_up_days - 1,
        "of_readmission": settings.of_readmission,
        "has_prior": prior is not None,
        "prior_from": (prior and prior.first) or EARLIEST,
        "prior_to": (prior and prior.last) or LATEST,
        "index_from": first_day or EARLIEST,
        "index_to": index.last or LATEST,
        **index.model_dump(
            include={"by", "position", "washout_days", "every_episode", "transfers", "reinfection_days"}
        ),
        "masked_age": settings.masked_age,
    }
    # A rule that the study lacks is set too, since the database may still have that of another study.
    db.store("rules", pl.DataFrame([rules]).with_columns(pl.col(pl.Int64, pl.Null).cast(pl.Int32)))
    db.run("; ".join(f'SET VARIABLE "{name}" = (SELECT "{name}" FROM rules)' for name in rules))


def _with_columns(
    patients: pl.DataFrame, scores: pl.DataFrame, settings: CohortSettings, lists: pl.DataFrame, conditions: list[str]
) -> pl.DataFrame:
    """Add a column for each score, each condition, and each item of the scores that have items."""
    for name in settings.scores:
        points = scores.filter(pl.col("list") == name).select("index_id", pl.col("points").alias(name))
        patients = patients.join(points, on="index_id", how="left", maintain_order="left")
    items = lists.filter(pl.col("list").is_in(ITEMISED_SCORES)).select("list", "condition").unique(maintain_order=True)
    flags = {name: f"conditions_{name}" for name in conditions} | {
        "_".join(item): "_".join(item) for item in items.rows()
    }
    return patients.cast({"found": pl.List(pl.String), "time": pl.Int64}).select(
        *FIXED_COLUMNS,
        *([DISCHARGE_DATE] if settings.of_readmission else []),
        *(pl.col(name).fill_null(0) for name in settings.scores),
        *(pl.col("found").list.contains(pl.lit(key)).cast(pl.Int64).alias(name) for name, key in flags.items()),
    )


def _unknown_facts(settings: CohortSettings, given: set[str]) -> list[str]:
    """Name the facts about an index stay that the extract's columns, or the study's rules, cannot give."""
    keeps_transfers = settings.event.transfers == "keep"
    known = {
        "secondary_diagnoses": "diagnoses" in given,
        **dict.fromkeys(("transferred_to", "transferred_out"), keeps_transfers and not settings.of_readmission),
        "transferred_in": settings.of_readmission,
        "planned_return": "planned" in given,
        "length_of_stay": "discharge_date" in given,
        "not_followed": "exit_date" in given or "in_registry" in given,
    }
    return [name for name, is_known in known.items() if not is_known]


def _rule_counts(
    db: Session, settings: CohortSettings, given: set[str], change: pl.DataFrame | None
) -> Iterator[RuleCount]:
    """Count the data-quality rules that can be counted only once the cohort is built."""
    index, size = settings.event, db.value("SELECT count(*) FROM members")
    if size and db.value("SELECT count(*) FROM (FROM dispensings LIMIT 1)"):
        with_drugs = db.value("SELECT count(DISTINCT index_id) FROM member_drugs")
        yield RuleCount("patients_without_drugs", "dispensings", "patient_id", size, size - with_drugs)

    admitted, incomplete = db.value(
        "SELECT (count(*), countif(sex IS NULL OR years IS NULL)) FROM eligibility WHERE index_date IS NOT NULL"
    )
    yield RuleCount("incomplete_patients", "patients", "", admitted, incomplete or 0)

    recorded, counted = db.value("SELECT (count(*), count(*) FILTER (status > 0)) FROM cohort WHERE death_recorded")
    yield RuleCount("deaths_after_exit", "patients", "exit_date", recorded, recorded - counted)

    if "planned" in given:
        returns, known = db.value("SELECT (count(*), count(return_planned)) FROM cohort WHERE returned")
        yield RuleCount("blank_planned", "admissions", "planned", returns, returns - known)
    if index.transfers == "keep" and not settings.of_readmission:
        tied = db.value("SELECT count(*) FROM other_stays SEMI JOIN members USING (index_id) WHERE tied")
        yield RuleCount("tied_index_stays", "admissions", "transfer", size, tied)
    if index.position == "principal" and index.by == "codes":
        missed, matched = db.value(_WITHOUT_PRINCIPAL), db.value("SELECT count(*) FROM stays WHERE matches")
        yield RuleCount("no_principal", "admissions", "diagnoses", missed + matched, missed)
    if change is not None:
        shifted = change.filter("shifted")["condition"].unique(maintain_order=True).str.replace_all("_", " ")
        yield RuleCount(
            "code_change", "admissions", "diagnoses", change.height, sum(change["shifted"]), ", ".join(shifted)
        )
