"""The stages before the fit, without Prefect: checking the input, and building the cohort."""

from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from ...audit.store import private_folder
from ...common.user_errors import UserError
from ...report.csv_files import write_csv
from ...validation.findings import judge
from ..own_input import refuse_overwriting
from ..stage_caller import StageCaller
from ..stages.hash_inputs import input_paths
from ..stages.input_account import DataRefused
from ..stages.run_setup import scratch_run
from ..stages.sequence import up_to_the_fit
from ..stages.study_cohort import StudyCohort
from ..stages.validate_cohort import Unfittable, attrition_of
from ..study.study_file import Study

_CHECK_FILES = ("quality.csv", "restricted/rows.csv", "restricted/rejected.csv", "restricted/left_out.csv")
_COHORT_FILES = ("cohort.csv", "index_stays.csv", "attrition.csv", "code_counts.csv", "code_change.csv")


@dataclass(frozen=True)
class Checked:
    findings: pl.DataFrame
    rows: pl.DataFrame
    """What became of an extract's rows by file, or of a ready table's by step."""
    left_out: pl.DataFrame
    """The valid rows of an extract that are not used, by value and reason."""
    caveats: list[str]
    cohort: StudyCohort | None
    """None if the records failed validation."""
    refusal: UserError | None
    """The error with which `run` would stop."""


def check_input(study: Study, out: Path | None) -> Checked:
    """Run the stages before the fit. Unreadable input raises an error, and a later refusal is part of the result."""
    cohort, refusal, notices = None, None, []
    if out:
        refuse_overwriting([out / name for name in _CHECK_FILES], input_paths(study))
    with scratch_run(study, out and private_folder(out / "restricted")) as run:
        try:
            cohort, quality, prepared = up_to_the_fit(StageCaller(), run, None)
            cohort = replace(cohort, attrition=attrition_of(cohort, prepared.attrition))
            account, notices = quality.account, prepared.notices
        except Unfittable as error:
            cohort, account, refusal = error.cohort, error.account, error
        except DataRefused as error:
            account, refusal = error.account, error
    findings = judge(account.counts, study.validation)
    if account.extract_rows:
        rows = account.extract_rows.rows
    elif cohort and cohort.attrition is not None:
        rows = cohort.attrition
    else:
        rows = pl.DataFrame({"step": ["rows"], "patients": [sum(account.rows_by_file.values())]})
    if out:
        write_csv(findings, out / "quality.csv")
        if account.extract_rows:
            account.extract_rows.write(out / "restricted")
        else:
            write_csv(rows, out / "restricted" / "rows.csv")
    left_out = account.extract_rows.left_out if account.extract_rows else pl.DataFrame()
    return Checked(findings, rows, left_out, [*account.caveats, *map(str, notices)], cohort, refusal)


def write_cohort(study: Study, out: Path) -> tuple[StudyCohort, Checked]:
    """Write the cohort. That of a valid extract is written even if it cannot be fitted, as its attrition shows why."""
    outputs = [out / name for name in _COHORT_FILES]
    refuse_overwriting(outputs, input_paths(study))
    for path in outputs:
        path.unlink(missing_ok=True)  # after a failure, an older one would pass for new
    checked = check_input(study, out)
    if checked.refusal and (study.table or not checked.cohort):
        raise checked.refusal
    assert checked.cohort
    checked.cohort.write_tables(out)
    return checked.cohort, checked
