"""A Prefect server for a command to talk to: the configured one, or else Prefect's own, embedded in this process."""

from . import offline  # noqa: F401, I001

import logging
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from filelock import FileLock
from prefect.client.orchestration import get_client
from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogWorker
from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

from ...common.user_errors import InputError
from ..progress import listener

_USUAL_PORT = 4200


@contextmanager
def prefect_server(scheduling: bool = False) -> Iterator[str]:
    """Yields the API's address. With `scheduling`, an embedded server also runs the scheduler and the UI.

    It runs in a thread and not, as Prefect would start it, in a child process: that would import Prefect twice,
    outlive a killed run, and stop before the last task events had reached it.
    """
    if url := get_current_settings().api.url:
        with get_client(sync_client=True) as client:
            if client.api_healthcheck():
                raise InputError(
                    "The Prefect server in PREFECT_API_URL does not answer. Start it, or unset that setting."
                )
        yield url
        return
    listener.get().say("Starting Prefect's embedded server")
    import uvicorn
    from prefect.server.api.server import create_app

    for name in ("NO_PROXY", "no_proxy"):  # an office's proxy must not see loopback traffic
        os.environ[name] = ",".join(filter(None, [os.environ.get(name), "127.0.0.1"]))
    home = get_current_settings().home
    home.mkdir(mode=0o700, parents=True, exist_ok=True)
    with _listening(_USUAL_PORT if scheduling else 0) as port:
        url = f"http://127.0.0.1:{port.getsockname()[1]}/api"
        server = uvicorn.Server(
            uvicorn.Config(create_app(ephemeral=not scheduling), log_config=None, timeout_graceful_shutdown=3)
        )
        thread = threading.Thread(target=server.run, args=([port],), daemon=True)
        with FileLock(home / "frailmix-start.lock"):  # two first starts would both migrate the database
            thread.start()
            while not server.started and thread.is_alive():
                time.sleep(0.05)
        if not server.started:
            raise OSError(
                f"Prefect's embedded server did not start. Set PREFECT_HOME to an empty folder, in place of {home}."
            )
        try:
            with temporary_settings({PREFECT_API_URL: url}):
                yield url
        finally:
            EventsWorker.drain_all(timeout=5)
            APILogWorker.drain_all(timeout=5)
            server.should_exit = True
            thread.join(10)


def _listening(port: int) -> socket.socket:
    try:
        return socket.create_server(("127.0.0.1", port))
    except OSError:
        return socket.create_server(("127.0.0.1", 0))


def silence_console() -> None:
    """Prefect's own logs still reach its server, but not the terminal."""
    for handler in [*logging.getLogger().handlers, *logging.getLogger("prefect").handlers]:
        if handler.name == "console":
            handler.setLevel(logging.CRITICAL + 1)
