"""The first stages on their own, without Prefect: checking the input, and building the cohort."""

from pathlib import Path
from typing import NamedTuple

import polars as pl

from ..audit.store import private_folder
from ..cohort.build import Cohort
from ..intake.database import open_database
from ..intake.errors import InputError
from ..report.csv_files import write_csv
from ..validation.findings import ValidationFailed, check_findings, judge
from . import records
from .progress import listener
from .study import Study


class Checked(NamedTuple):
    findings: pl.DataFrame
    rows: pl.DataFrame
    caveats: list[str]
    failure: str | None


def check_input(study: Study, out: Path | None) -> Checked:
    if study.table:
        return _check_table(study)
    listener.get().say("Reading the input")
    with open_database(study.resources, out and private_folder(out / "restricted")) as db:
        read, failure = records.read_records(db, study), None
        findings = judge(read.counts, study.validation)
        if out:
            records.write_rejected(read.extract, out / "restricted")
            write_csv(findings, out / "quality.csv")
        try:
            records.validate_records(db, study, read)
        except ValidationFailed as error:
            failure = str(error)
    return Checked(findings, read.extract.rows, read.caveats, failure)


def _check_table(study: Study) -> Checked:
    from ..model.prepare import prepare
    from .patient_tables import in_file, model_kinds, read_file

    assert study.table
    table = read_file(study.table, model_kinds(study.table, study.model))
    with in_file(study.table.path.name, table.place):
        prepared = prepare(table.frame, study.outcome, study.model)
    rows = pl.DataFrame(list(prepared.attrition.items()), ["step", "patients"], orient="row")
    return Checked(judge([], study.validation), rows, [str(notice) for notice in prepared.notices], None)


def cohort_only(study: Study, out: Path) -> tuple[Cohort, pl.DataFrame, list[str]]:
    """The cohort, the findings and the caveats."""
    if not study.extract:
        raise InputError("This study starts from a [table], so there is no cohort to build. Use frailmix run.")
    for name in ("cohort.csv", "attrition.csv", "code_counts.csv"):  # after a failure, an older one would pass for new
        (out / name).unlink(missing_ok=True)
    listener.get().say("Reading the input")
    with open_database(study.resources, private_folder(out / "restricted")) as db:
        read = records.read_records(db, study)
        records.write_rejected(read.extract, out / "restricted")
        write_csv(judge(read.counts, study.validation), out / "quality.csv")
        records.validate_records(db, study, read)
        listener.get().say("Building the cohort")
        cohort, counts, caveats = records.make_cohort(db, study, read)
    findings = judge(counts, study.validation)
    write_csv(findings, out / "quality.csv")
    check_findings(findings)
    records.validate_cohort(cohort.patients, study)
    records.write_cohort(cohort, out)
    return cohort, findings, caveats + ([records.emptied(cohort)] if cohort.emptied_at else [])
