"""The stages that gather what the pages are made from, and write the release and each hospital's restricted page."""

import shutil
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import ceil
from typing import Any

import polars as pl
from numpy.typing import NDArray

from ....audit.store import private_folder, reason_for
from ....cohort.code_lists import FIXED_COLUMNS, item_labels
from ....cohort.steps import list_headings, steps
from ....common.caution_words import CAUTIONS
from ....common.outcome_words import ANY_READMISSION, OutcomeWords
from ....common.record_columns import RECORD_COLUMNS, STAY_ID
from ....model.api.results import Results
from ....model.data.column_uses import comorbidity_among
from ....model.data.schema import Schema
from ....model.hospitals.monitoring import Monitoring
from ....model.mixture.competing_curves import for_release
from ....model.mixture.curves import as_fitted, curve_table, reference_patients, supported_values
from ....model.mixture.prediction import counted_outcome
from ....model.mixture.uncertainty.frailties import frailties_from_counts
from ....report.disclosure import DisclosureControl, patient_keys
from ....report.hospital_pages import HospitalInputs, HospitalSections, write_pages
from ....report.page import write_release
from ....report.profile_words import with_profile_names
from ....report.release import Release, make_release
from ....report.report_inputs import Columns, PublicFacts, ReportInputs
from ....report.tables.hospital_release import funnel_grid, hospital_counts
from ....report.wording import capital
from ...runtime.runners import open_runner
from ...study.provenance import versions
from ...study.study_file import Study
from ..fit_model import Fit
from ..run_setup import RunSetup
from ..study_cohort import StudyCohort
from ..validate_cohort import Quality, attrition_of
from .compare_runs import Changes
from .secrets import blur_secret, pseudonym_key

_STRAY = "Some patients' dates lie more than a year from all the others, so they are left out of the hospitals' charts"
_TABLE_STEPS = {
    "rows": "Rows in the table",
    "chosen": "With the values that the study asks for",
    "complete": "With no missing values",
    "large_hospital": "In a large enough hospital",
}


def write_report(
    run: RunSetup, cohort: StudyCohort, quality: Quality, fit: Fit, changes: Changes, monitoring: Monitoring | None
) -> Release:
    changed = [row["group"] for key in ("flags", "verdicts") for row in (changes.differences or {}).get(key, [])]
    hospitals = [*fit.results.tables["hospitals"]["group"], *changed]
    names = pseudonym_key(run, cohort, hospitals) if run.study.report.pseudonyms else {}
    inputs = _report_inputs(run, cohort, quality, fit, changes, monitoring)
    release = with_profile_names(make_release(inputs, _with_estimates(hospital_counts(inputs), fit.results), names))
    shutil.rmtree(run.folder / "release", ignore_errors=True)  # of an earlier try
    with open_runner(run.study.model.jobs) as runner:
        write_release(release, run.folder / "release", partial(runner.run, "Drawing figures"))
    return release


def write_hospital_pages(
    run: RunSetup, cohort: StudyCohort, fit: Fit, changes: Changes, monitoring: Monitoring | None, release: Release
) -> HospitalSections:
    results, risks, model = fit.results, fit.risks, run.study.model
    risk = risks.by(results.horizon)
    patients = changes.roster.patients.with_columns(
        cohort.input_rows(risks.patients["row"]), risks.patients["group"], risk=pl.Series(risk)
    )
    rows = cohort.with_stays[risks.patients["row"] - 1]
    patients = patients.with_columns(rows[STAY_ID] if STAY_ID in rows else pl.lit(None, pl.String).alias(STAY_ID))
    case_mix = rows.select(*model.case_mix) if model.case_mix else None
    shutil.rmtree(folder := run.restricted / "hospitals", ignore_errors=True)  # of an earlier try
    sections = HospitalSections(HospitalInputs(patients, case_mix, results.tables, monitoring), release)
    write_pages(sections, private_folder(folder))
    return sections


def _with_estimates(counts: dict[str, pl.DataFrame], results: Results) -> dict[str, pl.DataFrame]:
    """Ask the model what it estimates from the rounded counts, and set its answers beside them."""

    def discounted(table: pl.DataFrame) -> tuple[NDArray[Any], NDArray[Any]]:
        return table["discounted_deaths"].to_numpy(), table["discounted_expected"].to_numpy()

    assert results.comparison
    estimated = {"funnel_limits": results.comparison.limits(funnel_grid(counts["hospitals"]))}
    for name in counts.keys() - {"frailties"}:
        estimated[name] = counts[name].hstack(results.comparison.estimates(*discounted(counts[name])))
    hospitals = estimated["hospitals"]
    sizes = hospitals["patients"].cast(pl.Float64, strict=False).to_numpy()
    detectable = results.comparison.detectable(sizes, hospitals["typical_events"].to_numpy())
    estimated["hospitals"] = hospitals.with_columns(detectable_ratio=pl.Series(detectable, nan_to_null=True))
    estimated["frailties"] = pl.concat(
        caseloads.hstack(frailties_from_counts(results.mixture, cluster, *discounted(caseloads)))
        for (cluster,), caseloads in counts["frailties"].group_by("cluster", maintain_order=True)
    )
    return estimated


def _report_inputs(
    run: RunSetup, cohort: StudyCohort, quality: Quality, fit: Fit, changes: Changes, monitoring: Monitoring | None
) -> ReportInputs:
    study, results, min_count = run.study, fit.results, run.study.report.min_count
    schema, cluster = results.mixture.schema, fit.assignments["cluster"]
    patients = as_fitted(results, cohort.patients, fit.assignments)
    judged = _judged(run, cohort, fit, changes)
    members = fit.assignments.select("row", "cluster").join(judged, on="row", maintain_order="left")
    shown = _with_shown_competing(results, patients, members, DisclosureControl(min_count))
    sections = ["cohort", "validation", "model", "monitoring"]
    clusters = results.tables["clusters"]["cluster"]
    has_shares = study.model.algorithm == "em" and len(clusters) > 1
    assert results.comparison  # only a model of format 1 has none, and no run takes one over
    facts = PublicFacts(
        title=_title(study.report.title or study.name, results.words),
        synthetic=study.report.synthetic,
        created=f"{run.created:%Y-%m-%d %H:%M} UTC",
        words=results.words,
        control=DisclosureControl(min_count),
        columns=_columns(study, schema),
        labels=item_labels(list({*study.model.covariates, *study.model.case_mix})) | study.report.labels,
        data_through=cohort.data_through,
        complete_through=monitoring.complete_through if monitoring else None,
        admitted=monitoring.admitted if monitoring else None,
        months=monitoring.months if monitoring else {},
        typical_rate=round(results.comparison.typical_rate, 3),
        accepted=run.accept_change if "accepted" in quality.findings["status"] else None,
        withdrawn=unmentioned_withdrawals(run),
        risk_warnings=[notice.text for notice in results.notices if notice.kind in ("miscalibrated", "weak")],
        adjusted_for=results.comparison.adjusted_for,
        by_date=results.comparison.by_date,
        comorbidity=list(results.comparison.comorbidity),
        # An extract's transfers are charged to the first hospital, or left out.
        unchecked=[
            CAUTIONS[kind].unchecked for kind in results.comparison.unchecked if study.table or kind != "transfers"
        ],
        period=results.comparison.period or results.horizon,
        by_episode=bool(schema.person),
        from_discharge=study.cohort.of_readmission,
        competing_coefficients=[hazard.beta for hazard in shown.mixture.competing],
        compares_within_profiles=results.compares_within_profiles,
        has_shares=has_shares,
        references=reference_patients(results, patients, cluster, min_count),
        supported=supported_values(results, patients, cluster, min_count),
        baseline_meaning=results.mixture.baseline.meaning,
        horizon=results.horizon,
        time_unit=results.time_unit,
        bootstrap_failed=results.bootstrap_failed,
        steps=_TABLE_STEPS | ({name: label for _, name, label in steps(study.cohort)} if study.extract else {}),
        lists=list_headings(study.cohort) if study.extract else {},
        settings={name: run.settings[name] for name in sections if study.extract or name != "cohort"},
        versions=versions(),
    )
    warnings: list[tuple[str, int | None]] = [(text, None) for text in _data_warnings(run, quality, changes, results)]
    if monitoring and monitoring.stray_patients:
        warnings.append((_STRAY, monitoring.stray_patients))
    warnings += _notices(results, "general")
    return ReportInputs(
        facts=facts,
        patients=patients,
        members=members.select("cluster", "group", "key"),
        shares=fit.assignments.select(f"p_{g}" for g in clusters) if has_shares else None,
        judged=judged.drop("row"),
        fit=results.tables,
        curves=curve_table(shown, patients, cluster, facts.references, min_count),
        monitoring=monitoring,
        phi=results.comparison.phi,
        coefficients=results.mixture.beta.tolist(),
        warnings=warnings,
        model_warnings=_notices(results, "technical"),
        attrition=_attrition(attrition_of(cohort, results.attrition), patients.height),
        quality=quality.findings,
        expectations=quality.expectations,
        code_counts=cohort.code_counts,
        code_change=cohort.code_change,
        changes=changes.differences,
    )


def _columns(study: Study, schema: Schema) -> Columns:
    categorical = [*schema.categorical, *schema.dependent]
    if study.extract:
        conditions = [name for name in categorical if name not in (*FIXED_COLUMNS, *RECORD_COLUMNS)]
    else:
        coded = (*comorbidity_among(categorical, None), *(study.model.comorbidity or ()))
        conditions = [name for name in categorical if name in coded]
    return Columns(
        time=schema.time,
        event=schema.event,
        continuous=list(schema.continuous),
        counts=list(schema.counts),
        categorical=categorical,
        regressors=schema.regressors,
        entry=schema.entry,
        strata=schema.strata,
        formula_terms=schema.formula.terms if schema.formula else None,
        conditions=conditions,
    )


def _notices(results: Results, kind: str) -> list[tuple[str, int | None]]:
    return [(one.report_text or one.text, one.rows) for one in results.notices if one.kind == kind]


def _title(title: str, words: OutcomeWords) -> str:
    """Add to the title what the records could not tell."""
    if words.name == ANY_READMISSION.name:
        return f"{title}: any readmission, planned or not"
    return f"{title}: {words.events}" if words.in_hospital else title


def _judged(run: RunSetup, cohort: StudyCohort, fit: Fit, changes: Changes) -> pl.DataFrame:
    """List the patients whom the verdicts are about, with their outcomes as the model counts them."""
    rows, schema = fit.risks.patients.select("row", "group"), fit.results.mixture.schema
    outcome = counted_outcome(fit.results, cohort.patients[rows["row"] - 1])
    keys = patient_keys(changes.roster.patients, blur_secret(run, cohort))
    return rows.with_columns(keys, time=outcome.time, cause=outcome.cause, entry=outcome.entry if schema.entry else 0.0)


def _with_shown_competing(
    results: Results, patients: pl.DataFrame, members: pl.DataFrame, control: DisclosureControl
) -> Results:
    """Give the model the competing hazards that agree with each cluster's rounded count of competing events."""
    if not results.mixture.competing:
        return results
    shown = []
    for cluster, count in results.tables["clusters"]["cluster", "competing_events"].rows():
        rounded = control.among(members.filter(cluster=cluster)["key"]).competing(count)
        shown.append(rounded.value if rounded else 0)
    return replace(results, mixture=for_release(results, patients, members["cluster"], shown, control.threshold))


def unmentioned_withdrawals(run: RunSetup) -> dict[str, str]:
    """Return the reason for each withdrawal that no earlier report has mentioned."""
    told = run.previous.manifest.withdrawals if run.previous else {}
    return {one.name: reason for one in run.published if one.name not in told and (reason := reason_for(one))}


def _attrition(attrition: pl.DataFrame, fitted: int) -> pl.DataFrame:
    """Add a step to the cohort's attrition if the model's own min_group_size left patients out."""
    if attrition["patients"][-1] == fitted:
        return attrition
    return pl.concat([attrition, pl.DataFrame({"step": "large_hospital", "patients": fitted})], how="vertical_relaxed")


def _data_warnings(run: RunSetup, quality: Quality, changes: Changes, results: Results) -> Iterator[str]:
    if run.earlier and not run.previous:
        yield (
            f"The previous run, {run.earlier[0].name}, fails verification. This run is therefore not compared with it, "
            "and is not checked for drift or for late registration"
        )
    if changes.registration_delay:
        yield (
            f"Some {results.words.events} were registered late. The last run missed some in the final "
            f"{ceil(changes.registration_delay / 7)} weeks or so of the period that it took as complete, so recent "
            f"{results.words.rate} may be too low. A larger lag_days would allow for that"
        )
    findings = quality.findings
    of_note = (pl.col("status") == "fail") | ((pl.col("status") == "tolerated") & (pl.col("unit") == "deaths"))
    for (problem,), rows in findings.filter(of_note).group_by("problem", maintain_order=True):
        places = rows.select(place=pl.when(table="cohort").then("column").otherwise("table"))["place"]
        extent = ", ".join(places.unique(maintain_order=True))
        # A whole percent of so many says nothing of any one patient.
        many = rows.filter(pl.col("failed") >= 20 * run.study.report.min_count)
        share = max(many["failed"] / many["checked"], default=0)
        if share >= 0.01:
            extent += f"; {'up to ' if rows.height > 1 else ''}{share:.0%} of {rows['unit'][0]}"
        if rows["rule"][0] == "check_not_run":
            yield from (f"{first}" for first in rows["first"])
            continue
        if rows["unit"][0] == "hospitals" and all(rows["first"]):
            names = "; ".join(first.partition(", ")[2] for first in rows["first"])  # each begins with its table
            extent = "restricted/quality.csv names it" if run.study.report.pseudonyms else names
        yield f"{capital(problem)} ({extent})"
    tolerated = findings.filter("fatal", status="tolerated", unit="rows")["rule"]
    if "lost_rows" in tolerated:
        yield "A few records that the last run had are gone. The section Data quality says which"
    if (tolerated != "lost_rows").any():
        yield "Some rows of the input were set aside. The section Data quality says why"
    yield from quality.account.caveats
