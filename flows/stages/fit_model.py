"""The stage that fits the model."""

import hashlib
from dataclasses import dataclass

import polars as pl

from ...audit.exact_tables import read_assignments, read_stored
from ...audit.manifest import Cached
from ...model.api.analysis import Analysis
from ...model.api.results import Results
from ...model.hospitals.risk_model import PatientRisks
from ...model.mixture.inputs import Prepared
from ...model.numerics.workers import one_thread
from ...report.csv_files import csv_bytes
from ..fit_files import write_fit
from ..patient_tables import in_file
from ..progress import listener
from ..runtime.runners import open_runner
from ..study.provenance import content_key, model_hashes
from .run_setup import RunSetup
from .study_cohort import StudyCohort

_RISK_FILES = ("risks.parquet", "risk_baseline.parquet")


@dataclass(frozen=True)
class Fit:
    results: Results
    assignments: pl.DataFrame
    risks: PatientRisks
    cached: Cached


def fit_model(run: RunSetup, cohort: StudyCohort, prepared: Prepared) -> Fit:
    study = run.study
    patients = hashlib.sha256(csv_bytes(cohort.patients)).hexdigest()
    key = content_key(
        patients, vars(study.column_names), run.settings["model"], model_hashes(), run.code["source/flows"]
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
    files = [*write_fit(results, analysis.assignments, run.restricted), *_RISK_FILES]
    return Fit(results, analysis.assignments, risks, Cached(key=key, files=files))
