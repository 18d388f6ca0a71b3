"""From a study's records to its cohort: intake, validation and the cohort's rules, joined."""

import threading
from dataclasses import asdict, dataclass
from datetime import date
from importlib import import_module
from pathlib import Path

import polars as pl

from ..audit.store import private_folder
from ..cohort.build import Cohort, build_cohort
from ..cohort.code_lists import code_lists, condition_sources
from ..intake.database import Database
from ..intake.errors import InputError
from ..intake.extract import Extract, read_extract
from ..report.csv_files import write_csv
from ..validation.extract_checks import Period, extract_counts, last_event
from ..validation.findings import Count, judge
from ..validation.rules import RULES
from .study import Study

_NEARLY_ALL = 0.8


@dataclass(frozen=True)
class Records:
    """An extract that has been read and counted. Its tables are in the database."""

    extract: Extract
    counts: list[Count]
    data_through: date
    caveats: list[str]
    """What limits trust in any result."""


def read_records(db: Database, study: Study) -> Records:
    assert study.extract
    rules = study.cohort
    condition_sources(rules, code_lists(rules))  # a fault in the lists is found before the long work
    # pandera takes seconds to import, which can pass while DuckDB works.
    threading.Thread(target=import_module, args=("..validation.contracts", __package__)).start()
    extract = read_extract(db, study.extract, study.layout)
    caveats = list(extract.notes)
    through = rules.data_through or last_event(extract.calendar)
    if through is None:
        raise InputError(f"{study.extract.path} holds no dated event. Check the export.")
    if rules.data_through is None:
        caveats.append(
            f"data_through is not set, so deaths are taken as complete up to the latest event, in {through:%B %Y}"
        )
    history_from = date(
        max(rules.covid_from.year - rules.history_years, 1), rules.covid_from.month, min(rules.covid_from.day, 28)
    )
    counts = [Count(**asdict(tally)) for tally in extract.tallies]
    counts += extract_counts(extract.calendar, db.value, Period(history_from, rules.covid_to, through))
    return Records(extract, counts, through, caveats)


def validate_records(db: Database, study: Study, records: Records) -> None:
    from ..validation.contracts import check_input

    check_input(judge(records.counts, study.validation), db.frame)


def make_cohort(db: Database, study: Study, records: Records) -> tuple[Cohort, list[Count], list[str]]:
    """The cohort, with the counts and caveats so far."""
    cohort = build_cohort(db, study.cohort, records.data_through)
    counts, caveats, size = list(records.counts), list(records.caveats), cohort.patients.height
    if size and records.extract.rows.filter(table="dispensings").height:
        counts.append(Count("patients_without_drugs", "dispensings", "patient_id", size, size - cohort.with_drugs))
    from_index = "pna" in cohort.patients.columns and study.cohort.conditions.get("pna") != "history"
    if from_index and sum(cohort.patients["pna"]) > _NEARLY_ALL * size:
        caveats.append(
            "Nearly every index stay has pneumonia, as happens where it is coded with the index condition; "
            'its effect then means little, and conditions = { pna = "history" } may suit better'
        )
    if study.cohort.mcs_file is None:
        caveats.append(
            "The codes of the comorbidity score follow a public implementation, and are not confirmed "
            "against Corrao et al. 2017"
        )
    return cohort, counts, caveats


def validate_cohort(patients: pl.DataFrame, study: Study) -> None:
    from ..validation.contracts import check_cohort

    weights = code_lists(study.cohort).filter(list="mcs").unique("condition")["weight"]
    check_cohort(patients, study.cohort.follow_up_days, sum(weights))


def emptied(cohort: Cohort) -> str:
    steps = ", ".join(f"{step} {patients:,}" for step, patients in cohort.attrition.rows())
    remedy = (
        "Lower min_hospital_patients" if cohort.emptied_at == "large_hospital" else "Check that step's dates and codes"
    )
    return (
        f"The cohort is empty: nobody is left after step {cohort.emptied_at}. {remedy} under [cohort]. "
        f"Attrition: {steps}."
    )


def write_rejected(extract: Extract, restricted: Path) -> None:
    reason = pl.col("rule").replace({name: rule.problem for name, rule in RULES.items()})
    write_csv(extract.rejected.with_columns(reason=reason), private_folder(restricted) / "rejected.csv")
    write_csv(extract.rows, restricted / "rows.csv")


def write_cohort(cohort: Cohort, folder: Path) -> None:
    (folder / "cohort.csv").touch(mode=0o600)
    write_csv(cohort.patients, folder / "cohort.csv")
    write_csv(cohort.attrition, folder / "attrition.csv")
    write_csv(cohort.code_counts, folder / "code_counts.csv")
