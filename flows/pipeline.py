"""The Prefect flow: from a study file to a published run. `stages/sequence.py` lists the stages."""

from .runtime import offline  # noqa: F401, I001

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from prefect import flow, get_run_logger
from prefect.artifacts import create_table_artifact
from prefect.context import FlowRunContext

from ..audit.store import Store
from ..report.named_hospitals import verdicts_json
from .runtime.failures import FailureGuard
from .runtime.tasks import TaskCaller
from .stages.run_setup import staged_run
from .stages.sequence import hashing, through_publishing
from .study.loading import load_study

if TYPE_CHECKING:
    from ..report.release import Release
    from .stages.fit_model import Fit

__all__ = ["refresh"]


@flow(name="frailmix", persist_result=False)
def refresh(study: str, out: str = "outputs") -> dict[str, Any] | None:
    """Run the study in the file `study`, and publish it under the folder `out`.

    Returns the run's folder, report and headline figures. A scheduled run with nothing new returns None.
    """
    settings, context = load_study(Path(study)), FlowRunContext.get()
    scheduled = bool(context and context.flow_run and context.flow_run.auto_scheduled)
    store, guard = Store(Path(out).resolve() / settings.name), FailureGuard()
    call = TaskCaller(guard)
    with (
        staged_run(settings, store, partial(call.say, "Waiting for another run of this study to end")) as run,
        guard.recording(store, run.restricted, run.created),
    ):
        inputs = hashing(call, run)
        if scheduled and run.previous and run.previous.manifest.fingerprint == inputs.fingerprint:
            call.say(f"Nothing is new since {run.previous.manifest.run}, so nothing is published")
            return None
        published = through_publishing(call, run, inputs, partial(_show, settings.name))
    get_run_logger().info("Published %s", published.folder)
    release = published.release
    paths = {"run": str(published.folder), "report": str(published.folder / "release" / "report.html")}
    return (
        paths
        | published.headline
        | verdicts_json(release.tables, release)
        | {"warnings": release.risk_warnings + release.warnings}
    )


def _show(study: str, release: "Release", fit: "Fit") -> None:
    """Artifacts for Prefect's UI, with nothing that the release does not hold."""
    attrition = release.tables["attrition"].fill_null("").rows(named=True)
    create_table_artifact(attrition, key="attrition", description=f"Attrition of {study}")
    create_table_artifact([fit.results.headline], key="selected-model", description=f"The selected model of {study}")
