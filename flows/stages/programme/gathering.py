"""A programme's stages up to the fits. Every indicator passes them before any is fitted."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import NamedTuple

from ....cohort.code_checks import NoIndexCode
from ....common.rule_count import RuleCount
from ....common.user_errors import InputError
from ....validation.findings import check_findings, describe, judge
from ...stage_caller import StageCaller
from ...study.study_file import Study
from ..build_cohort import build_cohort
from ..extract_reader import Reader
from ..hash_inputs import HashedInputs, fingerprint_of
from ..input_account import InputAccount, refusing_with
from ..read_input import StagedExtract, read_input, validate_input
from ..run_setup import RunSetup
from ..sequence import Judged, hashing, judging_the_cohort
from ..study_cohort import StudyCohort
from .programme_setup import ProgrammeSetup

NO_INDICATOR = "No indicator has enough patients for a report. Check the codes and the dates, or widen the cohorts."


class TooFew(NamedTuple):
    """An indicator that has too few patients for a report."""

    reason: str
    """A sentence for the overview. It must give no count."""
    advice: str
    """More details, with exact counts. Only the office may see them."""
    account: InputAccount
    accepted: list[str]
    """The findings that the office has accepted."""


def hashing_once(call: StageCaller, setup: ProgrammeSetup) -> dict[str, HashedInputs]:
    """Hash the input once for each reading, and give every indicator its own fingerprint."""
    found = {}
    for studies in setup.programme.readings:
        inputs = hashing(call, setup.indicators[studies[0].name])
        for run in (setup.indicators[study.name] for study in studies):
            found[run.study.name] = replace(inputs, fingerprint=fingerprint_of(run, inputs.files))
    return {name: found[name] for name in setup.indicators}


def up_to_the_fits(
    call: StageCaller, setup: ProgrammeSetup, inputs: dict[str, HashedInputs]
) -> dict[str, Judged | TooFew]:
    """Run every stage that can refuse the input, for all the indicators."""
    cohorts: dict[str, StudyCohort | TooFew] = {}
    for studies in setup.programme.readings:
        with sharing(setup, studies) as reader:
            for run in (setup.indicators[study.name] for study in studies):
                with call.working_on(run.study.name, run.restricted):
                    cohorts[run.study.name] = cohort_if_enough(call, run, inputs[run.study.name], reader)
            call("Checking that the input has not changed", inputs[studies[0].name].check_unchanged, studies[0])

    call("Checking that an indicator has enough patients", require_one, cohorts)
    found: dict[str, Judged | TooFew] = {}
    for name, run in setup.indicators.items():
        with call.working_on(name, run.restricted):
            cohort = cohorts[name]
            found[name] = cohort if isinstance(cohort, TooFew) else judging_the_cohort(call, run, cohort)
    return found


def require_one(cohorts: Mapping[str, object]) -> None:
    """Refuse a programme in which every indicator has too few patients."""
    lines = [f"{name}: {one.reason}. {one.advice}" for name, one in cohorts.items() if isinstance(one, TooFew)]
    if len(lines) == len(cohorts):
        raise InputError("\n".join([NO_INDICATOR, *lines]))


@contextmanager
def sharing(setup: ProgrammeSetup, studies: list[Study]) -> Iterator[Reader]:
    """Open the reader that these indicators share."""
    with setup.indicators[studies[0].name].copies, ExitStack() as session:
        yield Reader(studies[0], session)


def cohort_if_enough(
    call: StageCaller, run: RunSetup, inputs: HashedInputs | None, reader: Reader
) -> StudyCohort | TooFew:
    source = call("Reading the input", read_input, run, inputs, reader)
    losses = call("Validating the input", validate_input, run, source)
    return call("Building the cohort", build_if_enough, run, inputs, source, losses)


def build_if_enough(
    run: RunSetup, inputs: HashedInputs | None, source: StagedExtract | StudyCohort, losses: list[RuleCount]
) -> StudyCohort | TooFew:
    """Build an indicator's cohort, unless it is too small for a report."""
    try:
        cohort = build_cohort(run, inputs, source, losses, check_unchanged=False)
    except NoIndexCode as error:
        return _too_few(run, "It has too few patients", str(error), source.account.adding(losses))
    patients, least, words = cohort.patients, run.study.report.min_count, run.study.words
    assert cohort.attrition is not None
    steps = f"Its attrition is: {', '.join(f'{step} {left:,}' for step, left in cohort.attrition.rows())}."
    if patients.height < 2 * least:
        return _too_few(run, "It has too few patients", steps, cohort.account)
    if (patients["status"] == 1).sum() < least:
        return _too_few(run, f"It has too few {words.events}", steps, cohort.account)
    return cohort


def _too_few(run: RunSetup, reason: str, advice: str, account: InputAccount) -> TooFew:
    """Mark an indicator as too small for a report. If the last run reported it, stop until the office accepts this."""
    if run.was_in_last_run:
        account = account.adding([RuleCount("lost_indicator", "cohort", "", 1, 1, advice.removesuffix("."))])
    findings = judge(account.counts, run.study.validation, bool(run.accept_change))
    with refusing_with(account):
        check_findings(findings.filter(rule="lost_indicator"))
    return TooFew(reason, advice, account, describe(findings.filter(status="accepted")))
