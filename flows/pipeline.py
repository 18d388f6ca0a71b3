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
from .runtime.failures import FailureGuard, report_kill
from .runtime.notifications import notify
from .runtime.runners import ending_helpers
from .runtime.tasks import TaskCaller
from .stages.run_setup import staged_run
from .stages.sequence import hashing, through_publishing
from .study.loading import load_study

if TYPE_CHECKING:
    from ..report.release import Release
    from .stages.publishing.publish import Published

__all__ = ["refresh"]

CATCH_UP = "catch-up"
"""The tag of a flow run that stands in for a missed slot."""


@flow(name="frailmix", persist_result=False)
def refresh(study: str, out: str = "outputs", accept_change: str | None = None) -> dict[str, Any] | None:
    """Run the study in the file `study`, and publish it under the folder `out`.

    `accept_change` is the reason to go on with a delivery that has lost records since the last run.
    Returns the run's folder, report and headline figures. A scheduled run with nothing new returns None.
    """
    guard = FailureGuard(Path(study), Path(out))
    call = TaskCaller(guard)
    with guard.reporting(), ending_helpers():
        settings = load_study(Path(study))
        store = Store(Path(out).resolve() / settings.name)
        with store.locked(partial(call.say, "Waiting for another run of this study to end")):
            report_kill(store)
            with (
                staged_run(settings, store, (accept_change or "").strip() or None) as run,
                guard.keeping_evidence(run.restricted),
            ):
                guard.published = partial(store.run_begun_at, run.created)
                inputs = hashing(call, run)
                if _is_scheduled() and (same := run.repeated(inputs.fingerprint)):
                    call.say(f"Nothing is new since {same}, so nothing is published")
                    store.note_unchanged(run.created)
                    return None
                published = through_publishing(call, run, inputs, partial(_show, settings.name))
    get_run_logger().info("Published %s", published.folder)
    _announce(settings.name, published)
    release = published.release
    warnings = [*published.keep_in, *filter(None, [store.stale_latest()]), *release.risk_warnings, *release.warnings]
    return (
        {"run": str(published.folder), "report": str(published.report)}
        | published.headline
        | verdicts_json(release.tables, release.adjusted_for, release.by_date, release.words)
        | {"signals": release.signals, "warnings": warnings}
    )


def _is_scheduled() -> bool:
    run = (context := FlowRunContext.get()) and context.flow_run
    return bool(run and (run.auto_scheduled or CATCH_UP in run.tags))


def _announce(study: str, published: "Published") -> None:
    """Send the notifications. They give no finding that the release does not hold."""
    release, report = published.release, f"The report is {published.report}"
    named, words = release.named, release.words
    lines = [
        f"Hospitals flagged as a whole: {len(named.higher)} for higher {words.rate}, {len(named.lower)} for lower."
    ]
    if named.check_records_first:
        lines.append(f"Flagged with a caution, so check the records first: {len(named.check_records_first)}.")
    if named.cautioned:
        lines.append(f"With a caution and no flag: {len(named.cautioned)}.")
    lines.append(f"Warnings: {len(release.risk_warnings + release.warnings)}.")
    if published.keep_in:
        lines.append(f"Read {published.keep_in_file} before the release leaves the office.")
    notify("published", f"frailmix: {study} is published", "\n".join([*lines, report]))
    first = dict.fromkeys(release.cautions, "; check the records first")
    signals = [one for one in release.signals if one["new"]]
    if news := ", ".join(f"{one['group']} ({one['period']}{first.get(one['group'], '')})" for one in signals):
        text = f"There is a new signal of a rise in {words.events} for: {news}. It is a reason to look, not a verdict."
        notify("signal", f"frailmix: a new signal in {study}", f"{text}\n{report}")


def _show(study: str, release: "Release") -> None:
    """Show the attrition and the selected model in Prefect's UI, with the release's rounded numbers."""
    attrition = release.tables["attrition"].fill_null("").rows(named=True)
    create_table_artifact(attrition, key="attrition", description=f"Attrition of {study}")
    create_table_artifact([release.headline], key="selected-model", description=f"The selected model of {study}")
