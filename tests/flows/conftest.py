import json
import os
import socket
import sqlite3
import subprocess
import sys
import threading
import time
import urllib.request
from contextlib import closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
from support import WITHOUT_FIGURES

# The shared server only has to record what it is told. These services would keep polling its database.
IDLE_SERVICES = ("SCHEDULER", "LATE_RUNS", "CANCELLATION_CLEANUP", "FOREMAN", "PAUSE_EXPIRATIONS", "TRIGGERS")


def _free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def _wait_for(condition, seconds=300):
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        with suppress(OSError):
            if found := condition():
                return found
        time.sleep(0.1)
    raise AssertionError(f"still waiting after {seconds} s")


@pytest.fixture(scope="session")
def free_port():
    return _free_port


@pytest.fixture(scope="session")
def wait_for():
    return _wait_for


class Program:
    """A process that a test has started. Leaving its `with` block kills it, together with its children."""

    def __init__(self, pid, log, reap):
        self.process, self.log, self.reap, self.status = psutil.Process(pid), log, reap, None

    @property
    def output(self):
        return self.log.read_text(encoding="utf-8", errors="replace")

    def wait(self):
        if self.status is None:
            self.status = self.reap()
        return self

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with suppress(psutil.Error):
            for one in [*self.process.children(recursive=True), self.process]:
                with suppress(psutil.Error):
                    one.kill()
        self.wait()


@contextmanager
def _warm_python():
    """Yield a function that sends a request to warm_python.py, or None on a system that cannot fork."""
    if not hasattr(os, "fork"):
        yield None
        return
    command = [sys.executable, Path(__file__).with_name("warm_python.py")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=os.environ | WITHOUT_FIGURES, **pipes) as parent:

        def ask(request):
            print(json.dumps(request, default=str), file=parent.stdin, flush=True)
            return int(parent.stdout.readline())

        yield ask


@pytest.fixture(scope="session")
def start(tmp_path_factory):
    """Start `python -m module` in a process of its own, but without the slow imports and without figures.

    `breakdown` holds the arguments of `breakdowns.strike`.
    """
    with _warm_python() as ask:

        def start(module, *arguments, env=os.environ, cwd=None, breakdown=None):
            (log := tmp_path_factory.mktemp(module) / "log").touch()
            arguments, env, cwd = list(map(str, arguments)), {**env, **WITHOUT_FIGURES}, cwd or log.parent
            if ask:
                pid = ask([module, arguments, env, cwd, log, breakdown])
                return Program(pid, log, lambda: ask(pid))
            with log.open("ab") as output:
                command = [sys.executable, "-m", module, *arguments]
                process = subprocess.Popen(command, env=env, cwd=cwd, stdout=output, stderr=output)
            return Program(process.pid, log, process.wait)

        yield start


@pytest.fixture(scope="session")
def prefect_database():
    """Write an empty database for a Prefect server, to spare it the migrations. The demo's test goes through those."""
    from alembic.script import ScriptDirectory
    from prefect.server.database.alembic_commands import alembic_config
    from prefect.server.database.orm_models import Base
    from sqlalchemy.dialects import sqlite
    from sqlalchemy.schema import CreateIndex, CreateTable

    versions = Path(alembic_config().config_file_name).with_name("_migrations")
    newest = ScriptDirectory(versions, version_locations=[versions / "versions" / "sqlite"]).get_current_head()

    def write(path):
        path.parent.mkdir(exist_ok=True)
        with closing(sqlite3.connect(path)) as database, database:
            database.execute("CREATE TABLE alembic_version (version_num TEXT)")
            database.execute("INSERT INTO alembic_version VALUES (?)", [newest])
            for table in Base.metadata.tables.values():
                for statement in (CreateTable(table), *(CreateIndex(one, if_not_exists=True) for one in table.indexes)):
                    database.execute(str(statement.compile(dialect=sqlite.dialect())))

    return write


@pytest.fixture(scope="session")
def server(tmp_path_factory, start, prefect_database):
    """The environment of a client of a real Prefect server on loopback, which all the tests share."""
    home, port = tmp_path_factory.mktemp("prefect"), _free_port()
    prefect_database(home / "prefect.db")
    environment = os.environ | {"PREFECT_HOME": str(home), "PREFECT_API_URL": f"http://127.0.0.1:{port}/api"}
    quick = {f"PREFECT_SERVER_SERVICES_{name}_ENABLED": "false" for name in IDLE_SERVICES}
    quick |= {"PREFECT_SERVER_UI_ENABLED": "false", "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false"}
    with start("prefect", "server", "start", "--host", "127.0.0.1", "--port", port, env=environment | quick):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        _wait_for(lambda: opener.open(f"http://127.0.0.1:{port}/api/health").close() is None)
        yield environment | {"PREFECT_RUNNER_POLL_FREQUENCY": "1", "PREFECT_WORKER_QUERY_SECONDS": "1"}


@pytest.fixture(scope="module")
def webhook():
    """A real server on loopback. Its `address` is Apprise's, with a password."""
    received = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            received.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(200)
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as listening:
        threading.Thread(target=listening.serve_forever, daemon=True).start()
        yield SimpleNamespace(
            address=f"json://office:hook-secret@127.0.0.1:{listening.server_port}/hook",
            secret="hook-secret",
            received=received,
            titled=lambda word: [one for one in received if word in one["title"]],
        )
        listening.shutdown()
