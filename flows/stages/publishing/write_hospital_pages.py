"""The stage that gives each hospital a restricted page of its own."""

import shutil

import numpy as np
import polars as pl

from ....audit.store import private_folder
from ....model.hospitals.monitoring import Monitoring
from ....report.hospital_pages import HospitalInputs, write_pages
from ....report.release import Release
from ..fit_model import Fit
from ..run_setup import RunSetup
from ..study_cohort import StudyCohort
from .compare_runs import Changes


def write_hospital_pages(
    run: RunSetup, cohort: StudyCohort, fit: Fit, changes: Changes, monitoring: Monitoring | None, release: Release
) -> None:
    results, risks, model = fit.results, fit.risks, run.study.model
    cumulative = risks.patients["relative_risk"].to_numpy() * risks.cumulative(results.horizon)
    patients = changes.roster.patients.with_columns(
        *risks.patients.select("row", "group"), risk=pl.Series(-np.expm1(-cumulative))
    )
    case_mix = cohort.patients.select(*model.case_mix)[risks.patients["row"] - 1] if model.case_mix else None
    shutil.rmtree(folder := run.restricted / "hospitals", ignore_errors=True)  # of an earlier try
    write_pages(HospitalInputs(patients, case_mix, results.tables, monitoring), release, private_folder(folder))
