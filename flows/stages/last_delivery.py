"""What the last run knew of its delivery, and the comparison of a new delivery with it."""

from collections.abc import Iterator
from typing import NamedTuple

import polars as pl

from ...audit.exact_tables import read_json, read_stored, read_table
from ...common.outcome_words import OUTCOMES
from ...common.rule_count import RuleCount
from ...validation.losses import Census, losses, lost_patients, older_census, silent_hospitals, table_census
from ..study.loading import recorded_study
from ..study.rosters import counted_patients, outcomes, stored_hospital_codes
from ..study.study_file import Study
from .run_setup import RunSetup, StoredRun, readable

CENSUS = "census.parquet"
_FORMER_COUNT = "diagnoses"
"""Before 0.7 a census counted the cells for diagnoses, blank or not. Those cannot be compared with codes."""


class LastDelivery(NamedTuple):
    run: str
    census: Census
    patients: pl.DataFrame | None
    """The cohort's `outcomes`, unless they have been erased."""


def stored_census(run: StoredRun | RunSetup) -> Census:
    line_ends = read_json(run.folder, "input.json")["line_ends"]
    return Census(read_stored(run.folder, CENSUS), line_ends, stored_hospital_codes(run.folder))


def last_delivery(run: RunSetup) -> LastDelivery | None:
    """Find the newest run that still has the counts of its delivery."""
    return next(filter(None, map(_delivery_of, readable(run.deliveries))), None)


def _delivery_of(run: StoredRun) -> LastDelivery | None:
    if run.manifest.is_programme:  # its indicators' runs have been removed
        return None
    study = recorded_study(run.manifest.settings)
    patients = outcomes(study, read_stored(run.folder, "cohort.parquet")) if run.has("cohort.parquet") else None
    if run.has(CENSUS, "input.json"):
        return LastDelivery(run.folder.name, stored_census(run), patients)
    # A run before 0.4 kept no census, so one is made from its other files.
    if run.lists(CENSUS) or not run.has("model.json", *(["rows.csv"] if study.extract else [])):
        return None
    counted = counted_patients(run.folder) if patients is None else patients
    if study.table:
        return LastDelivery(run.folder.name, Census(table_census(counted), {}), patients)
    return LastDelivery(run.folder.name, older_census(read_table(run.folder, "rows"), counted["group"]), patients)


def compare_with_last(run: RunSetup, census: Census, patients: pl.DataFrame | None) -> Iterator[RuleCount]:
    """Count what a delivery has lost, and name each check that cannot run. `patients` are a ready table's outcomes."""
    if not run.deliveries:
        if run.study.cohort.of_readmission:  # a hospital that is late lacks the returns of its earlier patients too
            yield from silent_hospitals(census.counts)
        return
    newest = run.deliveries[0].name
    if (last := last_delivery(run)) is None:
        yield RuleCount("unchecked_losses", "files", "", 1, 1, f"The run {newest}")
        return
    if last.run != newest:
        yield _not_run("lost records", f"the counts of {newest} are gone. Those of {last.run} were used instead")
    if run.study.extract and _FORMER_COUNT in last.census.counts["counted"]:
        yield _not_run("lost diagnoses", "an earlier version of frailmix counted them in another way")
    yield from losses(last.census, census, {_FORMER_COUNT, *_unread(run.study)})
    if patients is not None and last.patients is not None:
        yield from lost_patients(last.patients, patients)
    elif patients is not None and patients["admitted"].is_null().all() and patients["patient_id"].count():
        yield _not_run("lost patient ids", "those of the last run are gone")


def _not_run(what: str, reason: str) -> RuleCount:
    return RuleCount(
        "check_not_run", "files", "", 1, 1, f"The check for {what} could not use the last run, because {reason}"
    )


def _unread(study: Study) -> set[str]:
    """Name the parts that a census may lack because the study does not use them."""
    if study.table:
        other_events = {words.events for words in OUTCOMES.values()} - {study.words.events}
        return {"admissions", "patients", "er_visits", "dispensings", "rows read", *other_events}
    return {"table", *({"covid": "flags"}.get(name, name) for name in study.unused)}
