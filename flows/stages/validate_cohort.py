"""The stages that judge the cohort: first its values, then whether a model and a report can be made from it."""

from dataclasses import dataclass

import polars as pl

from ...audit.exact_tables import read_json
from ...cohort.code_lists import FIXED_COLUMNS, code_lists, is_score_item, score_ranges
from ...cohort.preset_files import load_preset
from ...common.record_columns import RECORD_COLUMNS
from ...common.user_errors import InputError
from ...intake.checks.heaped_dates import count_heaped_hospitals
from ...model.mixture.inputs import Prepared, prepare
from ...model.mixture.settings import ModelSettings
from ...report.csv_files import write_csv
from ...report.disclosure import DisclosureControl
from ...validation.findings import check_findings, judge
from ...validation.plausibility import assess, profile
from ..patient_tables import counting_left_out, in_file
from ..study.rosters import outcomes
from ..study.study_file import Study
from .input_account import InputAccount, refusing_with
from .run_setup import RunSetup
from .study_cohort import StudyCohort

_USUAL_READMISSION = (0.02, 0.4)
"""It replaces a preset's plausible range of mortality."""


@dataclass(frozen=True)
class Quality:
    """What the checks found in the input and in the cohort."""

    account: InputAccount
    findings: pl.DataFrame
    expectations: pl.DataFrame


class Unfittable(InputError):
    """The records are valid, but their cohort cannot be modelled or reported."""

    def __init__(self, message: str, cohort: StudyCohort, account: InputAccount) -> None:
        super().__init__(message)
        self.cohort, self.account = cohort, account


def validate_cohort(run: RunSetup, cohort: StudyCohort) -> Quality:
    """Check the cohort's values, and compare them with those of the last run."""
    study, patients = run.study, cohort.patients
    if study.extract:
        from ...validation.contracts import check_cohort

        with refusing_with(cohort.account):
            check_cohort(
                patients,
                study.cohort.follow_up_days,
                score_ranges(code_lists(study.cohort)),
                study.cohort.event.every_episode,
            )
    measured = _without_competing(study, patients)
    ranges = _ranges(study, patients)
    if cohort.emptied_at:
        raise Unfittable(_emptied(cohort), cohort, cohort.account)

    last = run.previous
    before = read_json(last.folder, "profile.json") if last and not last.manifest.is_programme else None
    plausibility = assess(measured, ranges, before, study.validation)
    account = cohort.account.adding(plausibility.counts)
    if study.table is None or study.table.ended:  # the times are counted from dates
        account = account.adding([count_heaped_hospitals(outcomes(study, patients))])
    findings = judge(account.counts, study.validation, bool(run.accept_change))
    write_csv(findings, run.restricted / "quality.csv")
    run.write_json("profile.json", profile(_watched(study, measured)))
    run.write_json("expectation_suite.json", plausibility.suite)
    run.write_json("expectation_results.json", plausibility.results)
    with refusing_with(account):
        check_findings(findings)
    return Quality(account, findings, plausibility.table)


def _without_competing(study: Study, patients: pl.DataFrame) -> pl.DataFrame:
    """Give the competing event the status 0, so that the mean of the status is the share with the event."""
    names = study.column_names
    return (
        patients
        if names.competing is None
        else patients.with_columns(patients[names.event].replace(names.competing, 0))
    )


def _watched(study: Study, patients: pl.DataFrame) -> pl.DataFrame:
    """A score's single conditions are many and often rare, so their drift counts only where the model uses them."""
    items = {name for name in patients.columns if study.extract and is_score_item(study.cohort, name)}
    return patients.drop(items - {*study.model.covariates, *study.model.case_mix})


def _ranges(study: Study, patients: pl.DataFrame) -> dict[str, tuple[float, float]]:
    ranges = study.validation.ranges
    if study.extract:
        of_preset = load_preset(study.cohort.preset).get("validation", {}).get("ranges", {})
        if study.cohort.of_readmission and of_preset:
            of_preset |= {"status": _USUAL_READMISSION}
        ranges = {
            name: (float(low), float(high)) for name, (low, high) in of_preset.items() if name in patients.columns
        } | ranges
    if unknown := [name for name in ranges if name not in patients.columns or not patients[name].dtype.is_numeric()]:
        raise InputError(
            f"[validation] ranges: '{unknown[0]}' is not a numeric column of the cohort. Remove or rename it."
        )
    return ranges


def _emptied(cohort: StudyCohort) -> str:
    assert cohort.attrition is not None
    steps = ", ".join(f"{step} {patients:,}" for step, patients in cohort.attrition.rows())
    remedy = (
        "Lower min_hospital_patients" if cohort.emptied_at == "large_hospital" else "Check that step's dates and codes"
    )
    return (
        f"The cohort is empty: nobody is left after step {cohort.emptied_at}. {remedy} under [cohort]. "
        f"Attrition: {steps}."
    )


def prepare_fit(run: RunSetup, cohort: StudyCohort, quality: Quality) -> Prepared:
    """Turn the cohort into the model's arrays. This refuses all that can be refused without a fit."""
    study = run.study
    try:
        with in_file(study.cohort_name, cohort.place):
            prepared = prepare(
                cohort.with_stays, cohort.column_names(study), _model_settings(study), cohort.in_hospital_only
            )
        DisclosureControl(study.report.min_count).require_size(len(prepared.data))
    except InputError as error:
        raise Unfittable(str(error), cohort, quality.account) from None
    prepared = counting_left_out(prepared, cohort.chosen)
    if cohort.attrition is None:
        write_csv(attrition_of(cohort, prepared.attrition), run.restricted / "attrition.csv")
    return prepared


def _model_settings(study: Study) -> ModelSettings:
    """Return the model's settings. For an extract, `comorbidity` is by default its scores and conditions."""
    if study.table or study.model.comorbidity is not None:
        return study.model
    coded = tuple(name for name in study.model.case_mix if name not in (*FIXED_COLUMNS, *RECORD_COLUMNS))
    return study.model.model_copy(update={"comorbidity": coded})


def attrition_of(cohort: StudyCohort, fitted: dict[str, int]) -> pl.DataFrame:
    """Return the cohort's steps. A ready table has none of its own, so it gets the steps of the fit."""
    if cohort.attrition is not None:
        return cohort.attrition
    return pl.DataFrame(list(fitted.items()), ["step", "patients"], orient="row")
