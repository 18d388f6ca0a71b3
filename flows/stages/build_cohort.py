"""The stage that applies the cohort's rules."""

from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from ...audit.manifest import Cached
from ...cohort.build import apply_cohort_rules
from ...cohort.cohort_settings import CohortSettings
from ...common.rule_count import RuleCount
from .hash_inputs import HashedInputs
from .read_input import StagedExtract, ValidInput
from .run_setup import RunSetup
from .study_cohort import CACHED_FILES, StudyCohort, cohort_key

_NEARLY_ALL = 0.8


def build_cohort(run: RunSetup, inputs: HashedInputs | None, valid: ValidInput) -> StudyCohort:
    if isinstance(valid.source, StagedExtract):
        cached = Cached(key=cohort_key(run, inputs), files=CACHED_FILES) if inputs else None
        cohort = replace(_from_extract(valid.source, run.study.cohort), cached=cached)
    else:
        cohort = replace(valid.source)  # a result of its own, which Prefect can tell from the earlier stage's
    if not (cohort.cached and cohort.cached.reused_from):
        cohort.store(run)
    if inputs:
        inputs.check_unchanged(run.study)
    return cohort


def _from_extract(extract: StagedExtract, rules: CohortSettings) -> StudyCohort:
    built = apply_cohort_rules(extract.db, rules, extract.data_through)
    counts, size, rows = [], built.patients.height, extract.account.extract_rows
    if size and rows and rows.rows.filter(table="dispensings").height:
        counts.append(RuleCount("patients_without_drugs", "dispensings", "patient_id", size, size - built.with_drugs))
    hidden = built.recorded_deaths - int(built.patients["status"].sum())
    counts.append(RuleCount("deaths_after_exit", "patients", "exit_date", built.recorded_deaths, hidden))
    account = extract.account.adding(counts, _caveats(built.patients, rules))
    return StudyCohort(built.patients, account, built.attrition, built.code_counts)


def _caveats(patients: pl.DataFrame, rules: CohortSettings) -> Iterator[str]:
    from_index = "pna" in patients.columns and rules.conditions.get("pna") != "history"
    if from_index and sum(patients["pna"]) > _NEARLY_ALL * patients.height:
        yield (
            "Nearly every index stay has pneumonia, as happens where it is coded with the index condition; "
            'its effect then means little, and conditions = { pna = "history" } may suit better'
        )
    if rules.mcs_file is None:
        yield (
            "The codes of the comorbidity score follow a public implementation, and are not confirmed "
            "against Corrao et al. 2017"
        )
