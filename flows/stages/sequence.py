"""The order of the stages. It stands only here: `check`, `cohort`, `run` and `verify --recompute` all follow it.
A programme takes each of its indicators through the same stages.

Each stage can be tried again after a temporary error, and none knows of Prefect.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING, NamedTuple

from ..stage_caller import StageCaller
from .build_cohort import build_cohort
from .extract_reader import Reader
from .hash_inputs import HashedInputs, hash_inputs
from .read_input import read_input, validate_input
from .run_setup import RunSetup
from .study_cohort import StudyCohort
from .validate_cohort import Quality, prepare_fit, validate_cohort

if TYPE_CHECKING:
    from ...model.mixture.inputs import Prepared
    from ...report.release import Release
    from .fit_model import Fit
    from .publishing.publish import Published


class Judged(NamedTuple):
    """A cohort that has passed every check, and can be fitted."""

    cohort: StudyCohort
    quality: Quality
    prepared: "Prepared"


def hashing(call: StageCaller, run: RunSetup) -> HashedInputs:
    return call("Hashing the input", hash_inputs, run)


def up_to_the_fit(call: StageCaller, run: RunSetup, inputs: HashedInputs | None) -> Judged:
    """Run every stage that can refuse the input. A command that keeps no record of its inputs need not hash them."""
    with run.copies, ExitStack() as session:
        source = call("Reading the input", read_input, run, inputs, Reader(run.study, session))
        losses = call("Validating the input", validate_input, run, source)
        cohort = call("Building the cohort", build_cohort, run, inputs, source, losses)
    return judging_the_cohort(call, run, cohort)


def judging_the_cohort(call: StageCaller, run: RunSetup, cohort: StudyCohort) -> Judged:
    quality = call("Validating the cohort", validate_cohort, run, cohort)
    return Judged(cohort, quality, call("Preparing the fit", prepare_fit, run, cohort, quality))


def fitting(call: StageCaller, run: RunSetup, cohort: StudyCohort, prepared: "Prepared") -> "Fit":
    from .fit_model import fit_model  # slow to import, like the stages after it

    return call("Fitting the model", fit_model, run, cohort, prepared)


def through_publishing(
    call: StageCaller, run: RunSetup, inputs: HashedInputs, show: Callable[["Release"], None] | None = None
) -> "Published":
    """Run every stage. `show` gets the release before it is published, so that its failure publishes nothing."""
    return from_the_fit(call, run, inputs, up_to_the_fit(call, run, inputs), show)


def from_the_fit(
    call: StageCaller,
    run: RunSetup,
    inputs: HashedInputs,
    judged: Judged,
    show: Callable[["Release"], None] | None,
) -> "Published":
    from .publishing.closeness import check_closeness
    from .publishing.compare_runs import compare_runs
    from .publishing.follow_hospitals import follow_hospitals
    from .publishing.publish import publish
    from .publishing.write_report import write_hospital_pages, write_report

    cohort, quality, prepared = judged
    fit = fitting(call, run, cohort, prepared)
    changes = call("Comparing with the last run", compare_runs, run, inputs, cohort, fit)
    monitoring = call("Following the hospitals over time", follow_hospitals, run, cohort, fit, changes)
    release = call("Writing the report", write_report, run, cohort, quality, fit, changes, monitoring)
    pages = call("Writing the hospitals' pages", write_hospital_pages, run, cohort, fit, changes, monitoring, release)
    keep_in = call("Checking the release against earlier ones", check_closeness, run, changes, monitoring)
    if show:
        show(release)
    label = "Sealing its run" if run.programme else "Publishing"
    return call(label, publish, run, inputs, cohort, quality, fit, release, pages, keep_in, call.timings)
