"""The stage that fits the model, and the files of a fit, which `frailmix fit` writes too."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from ...audit.exact_tables import read_assignments, read_stored
from ...audit.manifest import Cached
from ...model.api.analysis import Analysis
from ...model.api.results import Results
from ...model.hospitals.risk_model import PatientRisks
from ...model.mixture.inputs import Prepared
from ...model.numerics.workers import one_thread
from ...report.csv_files import csv_bytes, write_csv
from ..patient_tables import in_file
from ..progress import listener
from ..runtime.runners import open_runner
from ..study.provenance import content_key, model_hashes
from .run_setup import RunSetup
from .study_cohort import StudyCohort

_OPTIONAL_TABLES = ("sensitivity", "sensitivity_flags")
_TABLES = (
    *("assignments", "calibration", "clusters", "frailties", "grid", "hospital_records", "hospitals", "parameters"),
    *("performance", "profile_checks", "profile_verdicts", "search_path", "starts", "trace"),
)
FIT_FILES = ("model.json", *(f"{name}.csv" for name in (*_TABLES, *_OPTIONAL_TABLES)))
"""Every file that a fit may write or remove. They must be known before the fit, since one of them may be its input."""
_RISK_FILES = ("risks.parquet", "risk_baseline.parquet")


@dataclass(frozen=True)
class Fit:
    results: Results
    assignments: pl.DataFrame
    """Its `row`, like that of the risks, counts the cohort's rows."""
    risks: PatientRisks
    cached: Cached


def fit_model(run: RunSetup, cohort: StudyCohort, prepared: Prepared) -> Fit:
    study = run.study
    patients = hashlib.sha256(csv_bytes(cohort.with_stays)).hexdigest()
    if cohort.chosen:  # the fit's files number the input's rows, and count those that were left out
        patients = content_key(patients, cohort.chosen.kept.to_list(), cohort.chosen.left_out)
    key = content_key(
        patients,
        {name: str(kind) for name, kind in cohort.with_stays.schema.items()},  # as text, a code looks like a number
        study.extract is None,  # an extract's model knows which columns are its comorbidity
        vars(cohort.column_names(study)) | {"in_hospital": cohort.in_hospital_only},
        run.settings["model"],
        model_hashes(),
        run.code["source/flows"],
    )
    if cached := run.take_over("model", key):
        listener.get().say(f"The cohort and model settings are unchanged, so the fit of {cached.reused_from} is used")
        risks = PatientRisks(*(read_stored(run.folder, name) for name in _RISK_FILES))
        return Fit(Results.load(run.restricted / "model.json"), read_assignments(run.folder), risks, cached)
    with (
        open_runner(study.model.jobs, study.resources.dask_scheduler) as runner,
        in_file(study.cohort_name, cohort.place),
    ):
        analysis = Analysis(prepared, study.model, runner)
        results = analysis.results()
    with one_thread():
        risks = analysis.whole.risks
    for name, table in zip(_RISK_FILES, risks, strict=True):
        run.write_parquet(name, table)
    written = analysis.assignments
    if cohort.chosen:
        written = written.with_columns(row=cohort.input_rows(written["row"]), cohort_row="row")
    files = [*write_fit(results, written, run.restricted), *_RISK_FILES]
    return Fit(results, analysis.assignments, risks, Cached(key=key, files=files))


def write_fit(results: Results, assignments: pl.DataFrame, folder: Path) -> list[str]:
    """Write the tables and the model, and return the names of the files."""
    (folder / "assignments.csv").touch(mode=0o600)
    tables = results.tables | {"assignments": assignments}
    for name, table in tables.items():
        write_csv(table, folder / f"{name}.csv")
    for name in set(_OPTIONAL_TABLES) - set(tables):  # an earlier fit's would pass for this one's
        (folder / f"{name}.csv").unlink(missing_ok=True)
    results.save(folder / "model.json")
    return ["model.json", *(f"{name}.csv" for name in tables)]
