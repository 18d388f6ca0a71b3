"""The Prefect flow: from a study file to a published run."""

from . import offline  # noqa: F401, I001

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from prefect import flow, get_run_logger, task
from prefect.artifacts import create_table_artifact
from prefect.cache_policies import NO_CACHE
from prefect.context import FlowRunContext

from ..audit.store import Store
from . import stages
from .failures import StageFailed, guarded, recorded
from .progress import listener
from .study import load_study
from .work import Work, start_work

__all__ = ["refresh"]

_RETRY_SECONDS = [2.0, 15.0]


def _drop_traceback(record: logging.LogRecord) -> bool:
    """A message that this product wrote is whole without one."""
    if record.exc_info and hasattr(record.exc_info[1], "exit_status"):
        record.exc_info = None
    return True


for _name in ("prefect.flow_runs", "prefect.task_runs", "prefect.engine"):
    logging.getLogger(_name).addFilter(_drop_traceback)


def _say(text: str) -> None:
    get_run_logger().info("%s", text)
    listener.get().say(text)


def _worth_retrying(_task: Any, _run: Any, state: Any) -> bool:
    error = state.result(raise_on_failure=False)
    return isinstance(error, StageFailed) and error.passing


def _task(stage: Callable[[Work], None], label: str) -> Callable[[Work], None]:
    @task(
        name=stage.__name__,
        retries=len(_RETRY_SECONDS),
        retry_delay_seconds=_RETRY_SECONDS,
        retry_condition_fn=_worth_retrying,
        cache_policy=NO_CACHE,  # stages are cached by content, in the runs themselves
        persist_result=False,
    )
    def run(work: Work) -> None:
        _say(label)
        with guarded(work), work.timed(stage.__name__):
            stage(work)

    return run


hash_inputs = _task(stages.hash_inputs, "Hashing the input")
read_input = _task(stages.read_input, "Reading the input")
validate_input = _task(stages.validate_input, "Validating the input")
build_cohort = _task(stages.build_cohort, "Building the cohort")
validate_cohort = _task(stages.validate_cohort, "Validating the cohort")
fit_model = _task(stages.fit_model, "Fitting the model")
write_report = _task(stages.write_report, "Writing the report")
publish = _task(stages.publish, "Publishing")


@flow(name="frailmix", persist_result=False)
def refresh(study: str, out: str = "outputs") -> dict[str, Any] | None:
    """Run the study in the file `study`, and publish it under the folder `out`.

    Returns the run's folder, report and headline figures. A scheduled run with nothing new returns None.
    """
    settings, context = load_study(Path(study)), FlowRunContext.get()
    scheduled = bool(context and context.flow_run and context.flow_run.auto_scheduled)
    store = Store(Path(out).resolve() / settings.name)
    with (
        start_work(settings, store, lambda: _say("Waiting for another run of this study to end")) as work,
        recorded(work),
    ):
        hash_inputs(work)
        if scheduled and work.previous and work.previous.fingerprint == work.fingerprint:
            _say(f"Nothing is new since {work.previous.run}, so nothing is published")
            return None
        read_input(work)
        validate_input(work)
        build_cohort(work)
        validate_cohort(work)
        fit_model(work)
        write_report(work)
        _show(work)
        publish(work)
    get_run_logger().info("Published %s", work.published)
    frailties = work.release.tables["frailties"]
    flagged = {f"flagged_{side}": frailties.filter(flag=side)["group"].n_unique() for side in ("higher", "lower")}
    paths = {"run": str(work.published), "report": str(work.published / "release" / "report.html")}
    return paths | work.summary | flagged | {"warnings": work.release.warnings}


def _show(work: Work) -> None:
    """Artifacts for Prefect's UI, from the release's tables only."""
    attrition = work.release.tables["attrition"].fill_null("").rows(named=True)
    create_table_artifact(attrition, key="attrition", description=f"Attrition of {work.study.name}")
    create_table_artifact([work.summary], key="selected-model", description=f"The selected model of {work.study.name}")
