"""The stages before the fit, without Prefect: checking the input, and building the cohort."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import polars as pl

from ...audit.store import private_folder
from ...common.shared_warnings import by_indicator
from ...common.user_errors import InputError, UserError
from ...report.csv_files import write_csv
from ...validation.findings import judge
from ..own_input import refuse_overwriting
from ..stage_caller import StageCaller
from ..stages.extract_reader import Reader
from ..stages.hash_inputs import input_paths
from ..stages.input_account import DataRefused, RowAccount
from ..stages.programme.gathering import NO_INDICATOR, TooFew, cohort_if_enough, sharing
from ..stages.programme.programme_setup import scratch_programme
from ..stages.run_setup import RunSetup, scratch_run
from ..stages.sequence import Judged, judging_the_cohort, up_to_the_fit
from ..stages.study_cohort import StudyCohort
from ..stages.validate_cohort import Unfittable, attrition_of
from ..study.programme import Programme
from ..study.study_file import Study

_CHECK_FILES = ("quality.csv", "restricted/rows.csv", "restricted/rejected.csv", "restricted/left_out.csv")
_COHORT_FILES = ("cohort.csv", "index_stays.csv", "attrition.csv", "code_counts.csv", "code_change.csv")


@dataclass(frozen=True)
class Checked:
    findings: pl.DataFrame
    rows: pl.DataFrame
    """What became of an extract's rows by file, or of a ready table's by step."""
    extract_rows: RowAccount | None
    caveats: list[str]
    cohort: StudyCohort | None
    """None if the records failed validation, or if an indicator has too few patients."""
    refusal: UserError | None
    """The error with which `run` would stop."""

    @property
    def left_out(self) -> pl.DataFrame:
        """The valid rows of an extract that are not used, by value and reason."""
        return self.extract_rows.left_out if self.extract_rows else pl.DataFrame()


def check_input(study: Study, out: Path | None) -> Checked:
    """Run the stages before the fit. Unreadable input raises an error, and a later refusal is part of the result."""
    if out:
        refuse_overwriting([out / name for name in _CHECK_FILES], input_paths(study))
    with scratch_run(study, out and private_folder(out / "restricted")) as run:
        checked = _checked(study, partial(up_to_the_fit, StageCaller(), run, None))
    _write(checked, out)
    return checked


def check_programme(programme: Programme, out: Path | None) -> tuple[Checked, dict[str, Checked]]:
    """Check every indicator. Return their findings together, with each one's own.

    A finding stands once, and its column `indicators` says which of them have it.
    """
    if out:
        paths = [path for study in programme.indicators.values() for path in input_paths(study)]
        refuse_overwriting([out / name for name in _CHECK_FILES], paths)
    found, call = {}, StageCaller()
    with scratch_programme(programme, out and private_folder(out / "restricted")) as setup:
        for studies in programme.readings:
            with sharing(setup, studies) as reader:
                for run in (setup.indicators[study.name] for study in studies):
                    with call.working_on(run.study.name, run.restricted):
                        found[run.study.name] = _checked(run.study, partial(_indicator_stages, call, run, reader))
    fullest, found = next(iter(found.values())), {name: found[name] for name in programme.indicators}
    findings = pl.concat(one.findings.with_columns(indicators=pl.lit(name)) for name, one in found.items())
    owners = pl.when(pl.len() == len(found)).then(pl.lit("all")).otherwise(pl.col("indicators").str.join(", "))
    refusals = by_indicator({name: [str(one.refusal)] if one.refusal else [] for name, one in found.items()})
    first_refusal = next((one.refusal for one in found.values() if one.refusal), None)
    if first_refusal:
        first_refusal.args = ("\n".join(refusals),)
    elif not any(one.cohort for one in found.values()):
        first_refusal = InputError(NO_INDICATOR)
    together = replace(
        fullest,
        findings=findings.group_by(fullest.findings.columns, maintain_order=True).agg(indicators=owners),
        caveats=by_indicator({name: one.caveats for name, one in found.items()}),
        cohort=None,
        refusal=first_refusal,
    )
    _write(together, out)
    return together, found


def _indicator_stages(call: StageCaller, run: RunSetup, reader: Reader) -> Judged | TooFew:
    cohort = cohort_if_enough(call, run, None, reader)
    return cohort if isinstance(cohort, TooFew) else judging_the_cohort(call, run, cohort)


def _checked(study: Study, stages: Callable[[], Judged | TooFew]) -> Checked:
    cohort, refusal, notices = None, None, []
    try:
        if isinstance(result := stages(), TooFew):
            account, notices = result.account, [f"{result.reason} for a report. {result.advice}".removesuffix(".")]
        else:
            cohort = replace(result.cohort, attrition=attrition_of(result.cohort, result.prepared.attrition))
            account, notices = result.quality.account, result.prepared.notices
    except Unfittable as error:
        cohort, account, refusal = error.cohort, error.account, error
    except DataRefused as error:
        account, refusal = error.account, error
    if account.extract_rows:
        rows = account.extract_rows.rows
    elif cohort and cohort.attrition is not None:
        rows = cohort.attrition
    else:
        rows = pl.DataFrame({"step": ["rows"], "patients": [sum(account.rows_by_file.values())]})
    findings, caveats = judge(account.counts, study.validation), [*account.caveats, *map(str, notices)]
    return Checked(findings, rows, account.extract_rows, caveats, cohort, refusal)


def _write(checked: Checked, out: Path | None) -> None:
    if out is None:
        return
    write_csv(checked.findings, out / "quality.csv")
    if checked.extract_rows:
        checked.extract_rows.write(out / "restricted")
    else:
        write_csv(checked.rows, out / "restricted" / "rows.csv")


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
