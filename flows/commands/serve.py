"""Running the flow on a schedule."""

from ..runtime import offline  # noqa: F401, I001

import asyncio
import threading
import time
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from prefect.client.orchestration import get_client
from prefect.exceptions import TerminationSignal
from prefect.runner import Runner
from prefect.schedules import Cron
from prefect.types.entrypoint import EntrypointType

from ...audit.store import Store
from ..pipeline import CATCH_UP, refresh
from ..progress import listener
from ..runtime.failures import report_kill
from ..runtime.notifications import VARIABLE, check_addresses
from ..runtime.schedule import Schedule, check_cron
from ..runtime.server import prefect_server
from ..study.programme import load_plan

_WATCH_SECONDS = 2


def serve_study(study: Path, out: Path, cron: str, timezone: str) -> None:
    """Serve a deployment until interrupted."""
    name, say = load_plan(study).name, listener.get().say
    store = Store(out.resolve() / name)
    coming = ", ".join(f"{slot:%Y-%m-%d %H:%M}" for slot in check_cron(cron, timezone))
    if "failure" not in check_addresses():
        say(f"Nobody will be notified if a run fails. To change that, set the environment variable {VARIABLE}.")
    with prefect_server(scheduling=True) as url:
        runner = Runner(name=name, pause_on_shutdown=True, limit=1)
        deployment: Any = runner.add_flow(
            refresh,
            name=name,
            schedule=Cron(cron, timezone=timezone),
            parameters={"study": str(study.resolve()), "out": str(out.resolve())},
            # By module, since an installed package has no file path relative to the working folder.
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        if slot := Schedule.start(store, cron, timezone).missed_slot(store, datetime.now(UTC)):
            say(f"The run that was due at {slot:%Y-%m-%d %H:%M} was missed, so the study runs now.")
            with get_client(sync_client=True) as client:
                client.create_flow_run_from_deployment(deployment, tags=[CATCH_UP])
        threading.Thread(target=_watch_for_kills, args=(store,), daemon=True).start()
        address = url.removesuffix("/api")
        say(f"The deployment frailmix/{name} runs on the schedule '{cron}' ({timezone}). Prefect is at {address}.")
        say(f"The next runs are at {coming}. Press Ctrl-C to stop.")
        with suppress(KeyboardInterrupt, TerminationSignal):
            asyncio.run(runner.start())


def _watch_for_kills(store: Store) -> None:
    """Report any run whose process is killed, as the system may do when memory runs out. The run itself cannot."""
    while True:
        with suppress(OSError):  # a share may be away for a moment
            if store.failures.running.exists() and not store.is_busy():
                with store.locked(lambda: None):
                    report_kill(store)
        time.sleep(_WATCH_SECONDS)
