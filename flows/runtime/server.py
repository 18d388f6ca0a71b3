"""A Prefect server for a command to talk to: the configured one, or else Prefect's own, embedded in this process."""

from . import offline  # noqa: F401, I001

import logging
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock
from prefect.client.orchestration import get_client
from prefect.context import refresh_global_settings_context
from prefect.events.worker import EventsWorker
from prefect.exceptions import PrefectHTTPStatusError
from prefect.logging.handlers import APILogWorker
from prefect.settings import get_current_settings

from ...common.user_errors import InputError
from ..progress import listener
from .proxies import proxy_variables
from .server_access import CLIENT_SECRET, SERVER_SECRET, OwnOriginOnly, own_origins, own_secret, users_secret

_USUAL_PORT = 4200


@contextmanager
def prefect_server(scheduling: bool = False) -> Iterator[str]:
    """Yield the API's address. With `scheduling`, an embedded server also runs the scheduler and the UI."""
    if url := get_current_settings().api.url:
        _check_configured()
        yield url
    else:
        with _embedded(scheduling) as url:
            yield url


def _check_configured() -> None:
    with get_client(sync_client=True) as client:
        if client.api_healthcheck():
            raise InputError("The Prefect server in PREFECT_API_URL does not answer. Start it, or unset that variable.")
        try:
            client.read_flows(limit=1)
        except PrefectHTTPStatusError as error:
            if error.response.status_code != 401:
                raise
            raise InputError(
                f"The Prefect server in PREFECT_API_URL needs a password. Set {CLIENT_SECRET} to its user:password."
            ) from None


@contextmanager
def _embedded(scheduling: bool) -> Iterator[str]:
    """Run the server in a thread. Prefect would start it in a child process.

    A child would import Prefect twice, outlive a killed run, and stop before the last task events had reached it.
    """
    say, settings = listener.get().say, get_current_settings()
    secret, home = users_secret(settings), settings.home / "frailmix"
    say("Starting Prefect's embedded server")
    home.mkdir(mode=0o700, parents=True, exist_ok=True)
    with ExitStack() as stack:
        listening = stack.enter_context(_listening(_USUAL_PORT if scheduling else 0))
        port = listening.getsockname()[1]
        if scheduling and port != _USUAL_PORT:
            say(f"Port {_USUAL_PORT} is in use, so Prefect's web interface is on port {port} instead.")
        if scheduling and not secret:
            say(f"To log in to Prefect's web interface, use the line in the file {home / 'secret'}")
        with FileLock(home / "start.lock"):  # two first starts would both migrate the database
            stack.enter_context(_environment(_variables(home, port, secret or own_secret(home / "secret"))))
            stack.enter_context(_running(listening, scheduling, home))
        yield os.environ["PREFECT_API_URL"]


def _variables(home: Path, port: int, secret: str) -> dict[str, str]:
    """Return the server's settings. They override the user's profile, so the user's own database is never opened."""
    database = f"sqlite+aiosqlite:///{(home / 'prefect.db').as_posix()}"
    return {
        "PREFECT_HOME": str(home),
        "PREFECT_PROFILES_PATH": str(get_current_settings().profiles_path),
        "PREFECT_SERVER_DATABASE_CONNECTION_URL": database,
        "PREFECT_API_DATABASE_CONNECTION_URL": database,
        "PREFECT_SERVER_DATABASE_MIGRATE_ON_START": "true",
        "PREFECT_SERVER_MEMO_STORE_PATH": str(home / "memo_store.toml"),
        "PREFECT_API_URL": f"http://127.0.0.1:{port}/api",
        "PREFECT_SERVER_UI_API_URL": "/api",
        "PREFECT_SERVER_CORS_ALLOWED_ORIGINS": ",".join(own_origins(port)),
        SERVER_SECRET: secret,
        CLIENT_SECRET: secret,
        **proxy_variables(),
    }


@contextmanager
def _environment(variables: dict[str, str]) -> Iterator[None]:
    """Set the variables for a while. Prefect's own temporary settings would not reach the server's threads."""
    before = dict(os.environ)
    os.environ.update(variables)
    try:
        refresh_global_settings_context()
        yield
    finally:
        for name in variables:
            os.environ.pop(name, None)
        os.environ.update({name: before[name] for name in variables if name in before})
        refresh_global_settings_context()


@contextmanager
def _running(listening: socket.socket, scheduling: bool, home: Path) -> Iterator[None]:
    import uvicorn
    from prefect.server.api.server import create_app

    app = OwnOriginOnly(create_app(ephemeral=not scheduling), listening.getsockname()[1])
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, timeout_graceful_shutdown=3))
    thread = threading.Thread(target=server.run, args=([listening],), daemon=True)
    thread.start()
    while not server.started and thread.is_alive():
        time.sleep(0.05)
    if not server.started:
        raise OSError(f"Prefect's embedded server did not start. Check the disk, or remove its folder {home}.")
    try:
        yield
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
    """Keep Prefect's own logs out of the terminal. They still reach its server."""
    for handler in [*logging.getLogger().handlers, *logging.getLogger("prefect").handlers]:
        if handler.name == "console":
            handler.setLevel(logging.CRITICAL + 1)
