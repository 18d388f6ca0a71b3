import os
import shutil
import tempfile
import uuid
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlsplit

# Before anything imports Prefect: no test may touch the user's own Prefect database or server, or notify anyone.
for name in [name for name in os.environ if name.startswith(("PREFECT_", "FRAILMIX_NOTIFY"))]:
    del os.environ[name]
_home = tempfile.TemporaryDirectory(prefix="frailmix-tests-", ignore_cleanup_errors=True)
os.environ |= {"PREFECT_HOME": _home.name, "DO_NOT_TRACK": "1", "PREFECT_SERVER_ANALYTICS_ENABLED": "false"}

# Their idle threads spin, and the other tests need the cores. The demo's test gives Polars all of them.
os.environ |= {"OPENBLAS_NUM_THREADS": "1", "POLARS_MAX_THREADS": "1"}

import duckdb  # noqa: E402
import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402
from support import ROOT  # noqa: E402

from frailmix.common.collector import collect_seldom  # noqa: E402

collect_seldom()
_connect = duckdb.connect
# On a few rows, DuckDB's threads cost more than they do. The programs that the tests start still have all of them.
duckdb.connect = lambda *given, config=None, **more: _connect(*given, config={"threads": 1} | (config or {}), **more)
settings.register_profile(
    "quick", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Group the tests for `--dist loadgroup`. Each file stays on one worker, so that its fixtures are made once.

    The files that start programs form one group, since they share a Prefect server. It is the longest, so it is first.
    """
    sharing = {item.path for item in items if item.path.parent.name == "flows" and "start" in item.fixturenames}
    items.sort(key=lambda item: item.path not in sharing)
    for item in items:
        item.add_marker(pytest.mark.xdist_group("server" if item.path in sharing else item.nodeid.partition("::")[0]))


def pytest_unconfigure():
    _home.cleanup()


@pytest.fixture(scope="session")
def public_data():
    folder = Path(os.environ.get("FRAILMIX_PUBLIC_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data are absent; set FRAILMIX_PUBLIC_DATA to their folder")
    return folder.resolve()


@pytest.fixture
def postgres(monkeypatch):
    """A new database: its `url` without the password, which is in the environment, and a `connect` function."""
    if not (server := os.environ.get("FRAILMIX_TEST_POSTGRES")):
        pytest.skip("there is no PostgreSQL server; run .ci/databases make test")
    import psycopg

    name, parts = f"test_{uuid.uuid4().hex}", urlsplit(server)
    with psycopg.connect(server, autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
    monkeypatch.setenv("FRAILMIX_DATABASE_PASSWORD", parts.password)
    return SimpleNamespace(
        url=f"postgresql://{parts.username}@{parts.hostname}:{parts.port}/{name}",
        password=parts.password,
        connect=lambda database=name: psycopg.connect(server, dbname=database, autocommit=True),
    )


@pytest.fixture
def mariadb(monkeypatch):
    """A new database of MariaDB, given in the same way."""
    if not (server := os.environ.get("FRAILMIX_TEST_MARIADB")):
        pytest.skip("there is no MariaDB server; run .ci/databases make test")
    import pymysql

    name, parts = f"test_{uuid.uuid4().hex}", urlsplit(server)
    login = {"host": parts.hostname, "port": parts.port, "user": parts.username, "password": parts.password}
    with pymysql.connect(**login) as connection, connection.cursor() as cursor:
        cursor.execute(f"CREATE DATABASE {name}")
    monkeypatch.setenv("FRAILMIX_DATABASE_PASSWORD", parts.password)
    return SimpleNamespace(
        url=f"mysql://{parts.username}@{parts.hostname}:{parts.port}/{name}",
        password=parts.password,
        connect=lambda: pymysql.connect(**login, database=name, autocommit=True, sql_mode="ANSI_QUOTES"),
    )


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    path = os.environ.get("FRAILMIX_CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
    if path is None and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed; set FRAILMIX_CHROMIUM to its path")
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
        with playwright.chromium.launch(executable_path=path, args=quiet) as chromium:
            yield chromium
