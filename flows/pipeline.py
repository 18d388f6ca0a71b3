"""The Prefect flow: from a study file to a published run. `stages/sequence.py` lists the stages."""

from .runtime import offline  # noqa: F401, I001

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from prefect import flow, get_run_logger
from prefect.artifacts import create_table_artifact
from prefect.context import FlowRunContext

from ..audit.store import Store
from .news import announce, summary_of
from .runtime.failures import FailureGuard, report_kill
from .runtime.runners import ending_helpers
from .runtime.tasks import TaskCaller
from .stages.programme.gathering import hashing_once
from .stages.programme.programme_setup import staged_programme
from .stages.programme.publishing import PublishedProgramme, programme_fingerprint, programme_through_publishing
from .stages.run_setup import RunSetup, staged_run
from .stages.sequence import hashing, through_publishing
from .study.programme import Programme, load_plan
from .study.study_file import Study

if TYPE_CHECKING:
    from ..report.release import Release
    from .stages.publishing.publish import Published

__all__ = ["refresh"]

CATCH_UP = "catch-up"
"""The tag of a flow run that stands in for a missed slot."""


@flow(name="frailmix", persist_result=False)
def refresh(study: str, out: str = "outputs", accept_change: str | None = None) -> dict[str, Any] | None:
    """Run the study or the programme in the file `study`, and publish it under the folder `out`.

    `accept_change` is the reason to go on with a delivery that has lost records since the last run.
    Returns the run's folder, report and headline figures. A scheduled run with nothing new returns None.
    """
    guard, reason = FailureGuard(Path(study), Path(out)), (accept_change or "").strip() or None
    call = TaskCaller(guard)
    with guard.reporting(), ending_helpers():
        plan = load_plan(Path(study))
        store = Store(Path(out).resolve() / plan.name)
        with store.locked(partial(call.say, "Waiting for another run of this study to end")):
            report_kill(store)
            if isinstance(plan, Programme):
                published = _publish_programme(call, plan, store, reason)
            else:
                published = _publish_study(call, plan, store, reason)
    if published is None:
        return None
    get_run_logger().info("Published %s", published.folder)
    announce(plan.name, published)
    return summary_of(published, store)


def _publish_study(call: TaskCaller, study: Study, store: Store, accept_change: str | None) -> "Published | None":
    with staged_run(study, store, accept_change) as run, call.guard.keeping_evidence(run.restricted):
        call.guard.published = partial(store.run_begun_at, run.created)
        inputs = hashing(call, run)
        if _is_repeat(call, store, run, inputs.fingerprint):
            return None
        return through_publishing(call, run, inputs, partial(_show, study.name))


def _publish_programme(
    call: TaskCaller, programme: Programme, store: Store, accept_change: str | None
) -> PublishedProgramme | None:
    with staged_programme(programme, store, accept_change) as setup:
        call.guard.published = partial(store.run_begun_at, setup.own.created)
        inputs = hashing_once(call, setup)
        if _is_repeat(call, store, setup.own, programme_fingerprint(setup, inputs)):
            return None
        return programme_through_publishing(call, setup, inputs, _show_indicator)


def _is_repeat(call: TaskCaller, store: Store, run: RunSetup, fingerprint: str) -> bool:
    """Tell whether a scheduled run has nothing new to publish, and then note that it has looked."""
    if same := _is_scheduled() and run.repeated(fingerprint):
        call.say(f"Nothing is new since {same}, so nothing is published")
        store.note_unchanged(run.created)
    return bool(same)


def _is_scheduled() -> bool:
    run = (context := FlowRunContext.get()) and context.flow_run
    return bool(run and (run.auto_scheduled or CATCH_UP in run.tags))


def _show(study: str, release: "Release", prefix: str = "") -> None:
    """Show the attrition and the selected model in Prefect's UI, with the release's rounded numbers."""
    attrition = release.tables["attrition"].fill_null("").rows(named=True)
    create_table_artifact(attrition, key=f"{prefix}attrition", description=f"Attrition of {study}")
    create_table_artifact(
        [release.headline], key=f"{prefix}selected-model", description=f"The selected model of {study}"
    )


def _show_indicator(name: str, release: "Release") -> None:
    """Prefect shows only the newest artifact with a key, so each indicator has keys of its own."""
    _show(name, release, f"{name.lower().replace('_', '-')}-")
