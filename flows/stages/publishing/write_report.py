"""The stage that gathers what a report is made from, and writes the release."""

import json
import shutil
from collections.abc import Iterator
from functools import partial
from math import ceil
from typing import Any

import polars as pl

from ....audit.withdrawals import reason_for
from ....cohort.steps import list_headings, steps
from ....model.hospitals.monitoring import Monitoring
from ....model.mixture.curves import as_fitted, curve_table, reference_patients, supported_values
from ....model.mixture.uncertainty.frailties import frailties_from_counts
from ....model.numerics.workers import Runner
from ....report.csv_files import csv_bytes
from ....report.disclosure import patient_keys, pseudonyms
from ....report.page import write_release
from ....report.release import Release, make_release
from ....report.report_inputs import Columns, ReportInputs
from ...progress import listener
from ...study.provenance import versions
from ..fit_model import Fit
from ..run_setup import RunSetup
from ..study_cohort import StudyCohort
from ..validate_cohort import Quality, attrition_of
from .compare_runs import Changes

_STRAY = "Some patients' dates lie over a year from all the others, so they are in no hospital's chart"


def write_report(
    run: RunSetup, cohort: StudyCohort, quality: Quality, fit: Fit, changes: Changes, monitoring: Monitoring | None
) -> Release:
    names = _pseudonyms(run, cohort.patients, fit, changes.differences) if run.study.report.pseudonyms else None
    release = make_release(_report_inputs(run, cohort, quality, fit, changes, monitoring), run.study.report, names)
    shutil.rmtree(run.folder / "release", ignore_errors=True)  # of an earlier try
    runner = Runner(run.study.model.jobs, progress=listener.get().advance)
    write_release(release, run.folder / "release", partial(runner.run, "Drawing figures"))
    return release


def _report_inputs(
    run: RunSetup, cohort: StudyCohort, quality: Quality, fit: Fit, changes: Changes, monitoring: Monitoring | None
) -> ReportInputs:
    study, results = run.study, fit.results
    schema, cluster = results.mixture.schema, fit.assignments["cluster"]
    patients = as_fitted(results, cohort.patients, fit.assignments)
    references = reference_patients(results, patients, cluster, study.report.min_count)
    assert results.comparison  # only a model of format 1 has none, and no run takes one over
    return ReportInputs(
        name=study.name,
        created=f"{run.created:%Y-%m-%d %H:%M} UTC",
        columns=Columns(
            schema.time,
            schema.event,
            list(schema.continuous),
            [*schema.categorical, *schema.dependent],
            schema.regressors,
            schema.entry,
            schema.strata,
            schema.formula.terms if schema.formula else None,
        ),
        patients=patients,
        cluster=cluster,
        group=fit.risks.patients["group"],
        keys=patient_keys(cohort.patients)[fit.assignments["row"] - 1],
        fit=results.tables,
        curves=curve_table(results, patients, cluster, references, study.report.min_count),
        references=references,
        supported=supported_values(results, patients, cluster, study.report.min_count),
        comparison=results.comparison,
        risk_warnings=[notice.text for notice in results.notices if notice.kind != "general"],
        frailties_from_counts=partial(frailties_from_counts, results.mixture),
        monitoring=monitoring,
        data_through=cohort.data_through,
        accepted=run.accept_change if "accepted" in quality.findings["status"] else None,
        baseline_meaning=results.mixture.baseline.meaning,
        coefficients=results.mixture.beta.tolist(),
        horizon=results.horizon,
        time_unit=results.time_unit,
        bootstrap_failed=results.bootstrap_failed,
        warnings=[
            *((text, None) for text in _data_warnings(run, quality, changes)),
            *([(_STRAY, monitoring.stray_patients)] if monitoring and monitoring.stray_patients else []),
            *(
                (notice.report_text or notice.text, notice.rows)
                for notice in results.notices
                if notice.kind == "general"
            ),
        ],
        attrition=_attrition(attrition_of(cohort, results.attrition), patients.height),
        quality=quality.findings,
        expectations=quality.expectations,
        code_counts=cohort.code_counts,
        code_change=cohort.code_change,
        steps={name: label for _, name, label in steps(study.cohort)} if study.extract else {},
        lists=list_headings(study.cohort) if study.extract else {},
        settings={
            name: run.settings[name]
            for name in ("cohort", "validation", "model", "monitoring")
            if study.extract or name != "cohort"
        },
        versions=versions(),
        changes=changes.differences,
        withdrawn=_withdrawn(run),
    )


def _withdrawn(run: RunSetup) -> dict[str, str]:
    """Those that no earlier report has told of."""
    told = run.previous.manifest.withdrawals if run.previous else {}
    return {one.name: reason for one in run.published if one.name not in told and (reason := reason_for(one))}


def _attrition(attrition: pl.DataFrame, fitted: int) -> pl.DataFrame:
    """The cohort's steps, and one more where the model's own min_group_size left patients out."""
    if attrition["patients"][-1] == fitted:
        return attrition
    return pl.concat([attrition, pl.DataFrame({"step": "large_hospital", "patients": fitted})], how="vertical_relaxed")


def _data_warnings(run: RunSetup, quality: Quality, changes: Changes) -> Iterator[str]:
    if run.earlier and not run.previous:
        yield f"The previous run, {run.earlier[0].name}, fails verification, so no changes since it are told"
    if changes.registration_delay:
        yield (
            f"Deaths were still being registered {ceil(changes.registration_delay / 7)} weeks or so into the period "
            "that the last run took as complete, so recent mortality may be too low. A larger lag_days would allow "
            "for that"
        )
    findings = quality.findings
    of_note = (pl.col("status") == "fail") | ((pl.col("status") == "tolerated") & (pl.col("unit") == "deaths"))
    for (problem,), rows in findings.filter(of_note).group_by("problem", maintain_order=True):
        places = (
            rows.select(pl.when(table="cohort").then("column").otherwise("table"))
            .to_series()
            .unique(maintain_order=True)
        )
        # A whole percent of so many says nothing of any one patient.
        many = rows.filter(pl.col("failed") >= 20 * run.study.report.min_count)
        share = max(many["failed"] / many["checked"], default=0)
        extent = f"; {'up to ' * (rows.height > 1)}{share:.0%} of {rows['unit'][0]}" * (share >= 0.01)
        yield f"{problem[0].upper()}{problem[1:]} ({', '.join(places)}{extent})"
    if findings.filter("fatal", status="tolerated", unit="rows").height:
        yield "Some input rows were set aside; see Data quality"
    yield from quality.account.caveats


def _pseudonyms(run: RunSetup, cohort: pl.DataFrame, fit: Fit, changes: dict[str, Any] | None) -> dict[str, str]:
    """A hospital keeps its pseudonym from run to run."""
    paths = [path for earlier in run.published if (path := earlier / "restricted" / "pseudonyms.json").is_file()]
    known = json.loads(paths[0].read_bytes()) if paths else {}
    hospitals = [
        *fit.results.mixture.schema.groups,
        *(row["group"] for key in ("flags", "verdicts") for row in (changes or {}).get(key, [])),
    ]
    # The cohort is the secret: the same input gives the same key, and no reader of the release has it.
    key = pseudonyms(hospitals, known, b"pseudonyms" + csv_bytes(cohort))
    run.write_json("pseudonyms.json", key)
    return key
