"""The data-quality rules that can be counted only once the cohort is built."""

from collections.abc import Iterator

import polars as pl

from ..common.rule_count import RuleCount
from .session import Session
from .settings import CohortSettings

_WITHOUT_PRINCIPAL = """
SELECT count(DISTINCT admission_id) FROM (SELECT admission_id, unnest(diagnoses) AS value FROM stays)
JOIN code_matches USING (value)
ANTI JOIN (FROM (SELECT admission_id, unnest(principal) AS value FROM stays) SEMI JOIN vocabulary USING (value))
    USING (admission_id)
WHERE role = 'index'
"""


def cohort_counts(db: Session, settings: CohortSettings, change: pl.DataFrame | None) -> Iterator[RuleCount]:
    index, size = settings.event, db.value("SELECT count(*) FROM members")
    if size and db.value("SELECT count(*) FROM (FROM dispensings LIMIT 1)"):
        with_drugs = db.value("SELECT count(DISTINCT patient_id) FROM member_drugs")
        yield RuleCount("patients_without_drugs", "dispensings", "patient_id", size, size - with_drugs)

    recorded, counted = db.value("SELECT (count(*) FILTER (death_recorded), count(*) FILTER (status = 1)) FROM cohort")
    yield RuleCount("deaths_after_exit", "patients", "exit_date", recorded, recorded - counted)

    if index.transfers == "keep":
        tied = db.value("SELECT count(*) FROM index_stays SEMI JOIN members USING (patient_id) WHERE tied")
        yield RuleCount("tied_index_stays", "admissions", "transfer", size, tied)
    if index.position == "principal" and index.by == "codes":
        missed, matched = db.value(_WITHOUT_PRINCIPAL), db.value("SELECT count(*) FROM stays WHERE matches")
        yield RuleCount("no_principal", "admissions", "diagnoses", missed + matched, missed)
    if change is not None:
        shifted = change.filter("shifted")["condition"].unique(maintain_order=True).str.replace_all("_", " ")
        yield RuleCount(
            "code_change", "admissions", "diagnoses", change.height, sum(change["shifted"]), ", ".join(shifted)
        )
