"""The server that `serve` starts for itself: who may reach it, and what it leaves alone."""

import os
import re
import socket
import sqlite3
from contextlib import closing, suppress

import httpx
import pytest
from support import quick_study
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from frailmix.audit.store import Store
from frailmix.common.user_errors import InputError

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def served(tmp_path_factory, start, prefect_database, wait_for):
    """Serve a study while the usual port is busy. The user's profile names a database of their own."""
    folder, home = tmp_path_factory.mktemp("served"), tmp_path_factory.mktemp("home")
    with closing(sqlite3.connect(home / "prefect.db")) as own:
        own.execute("CREATE TABLE alembic_version (version_num TEXT)")
    profile = f'PREFECT_API_DATABASE_CONNECTION_URL = "sqlite+aiosqlite:///{home / "prefect.db"}"'
    (home / "profiles.toml").write_text(f'active = "own"\n[profiles.own]\n{profile}\n')
    before = {path.name: path.read_bytes() for path in home.iterdir()}
    prefect_database(home / "frailmix" / "prefect.db")
    study, store = quick_study(folder, "sensitivity = false"), Store(folder / "outputs" / "test")
    environment = os.environ | {
        "PREFECT_HOME": str(home),
        "PREFECT_RUNNER_POLL_FREQUENCY": "1",
        "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "2",
        "PREFECT_SERVER_SERVICES_SCHEDULER_MAX_RUNS": "3",
    }
    with socket.socket() as busy:
        with suppress(OSError):  # it is busy already
            busy.bind(("127.0.0.1", 4200))
            busy.listen()
        with start("frailmix", "serve", study, "--cron", "* * * * * */5", env=environment, cwd=folder) as serve:
            address = wait_for(lambda: re.search(r"Prefect is at (\S+)\.\n", serve.output))[1]
            with httpx.Client(base_url=address, trust_env=False) as client:
                yield client, home, before, store, serve


def secret_of(home):
    return tuple((home / "frailmix" / "secret").read_text().strip().split(":"))


def test_only_a_request_with_the_secret_and_from_no_other_origin_is_served(served):
    client, home, *_ = served

    def status(auth, **headers):
        return client.post("/api/deployments/filter", json={}, auth=auth, headers=headers).status_code

    secret, own = secret_of(home), str(client.base_url)
    assert (status(None), status(("frailmix", "guess"))) == (401, 401)
    assert (status(secret), status(secret, origin=own)) == (200, 200)
    for origin in ("https://example.org", "null", "http://127.0.0.1:1", f"{own}.example.org"):
        assert status(secret, origin=origin) == 403
    assert status(secret, host="example.org", origin="http://example.org") == 403
    with pytest.raises(InvalidStatus, match="403"):
        connect(f"ws{own.removeprefix('http')}/api/events/out", origin="https://example.org", proxy=None)
    assert (home / "frailmix" / "secret").stat().st_mode & 0o077 == 0


def test_its_schedule_publishes_once_and_the_users_own_database_is_untouched(served, wait_for):
    _, home, before, store, serve = served
    wait_for(lambda: "Nothing is new" in serve.output)
    assert (len(store.runs()), "was missed" in serve.output) == (1, False)
    assert {path.name: path.read_bytes() for path in home.iterdir() if path.name != "frailmix"} == before
    log = serve.output
    assert (log.count("Port 4200 is in use"), "Traceback" in log, secret_of(home)[1] in log) == (1, False, False)


@pytest.mark.parametrize("name", ["PREFECT_SERVER_API_AUTH_STRING", "PREFECT_API_AUTH_STRING"])
def test_a_half_set_password_is_named(name, monkeypatch):
    from prefect.settings import Settings

    from frailmix.flows.runtime.server_access import users_secret

    monkeypatch.setenv(name, "user:password")
    with pytest.raises(InputError, match="must be the same"):
        users_secret(Settings())
