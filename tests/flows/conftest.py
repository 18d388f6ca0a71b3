import json
import os
import socket
import subprocess
import sys
import threading
import time
import urllib.request
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
from support import WITHOUT_FIGURES, Outcome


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


@contextmanager
def _running(command, log, **options):
    """A process that is ended afterwards, with all its children."""
    with (
        log.open("ab") as output,
        psutil.Popen(list(map(str, command)), stdout=output, stderr=output, **options) as process,
    ):
        try:
            yield process
        finally:
            with suppress(psutil.Error):
                for one in [*process.children(recursive=True), process]:
                    with suppress(psutil.Error):
                        one.kill()


@pytest.fixture(scope="session")
def free_port():
    return _free_port


@pytest.fixture(scope="session")
def wait_for():
    return _wait_for


@pytest.fixture(scope="session")
def running():
    return _running


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """The environment of a client of a real Prefect server on loopback."""
    home, port = tmp_path_factory.mktemp("prefect"), _free_port()
    environment = os.environ | {"PREFECT_HOME": str(home), "PREFECT_API_URL": f"http://127.0.0.1:{port}/api"}
    quick = {
        "PREFECT_SERVER_SERVICES_SCHEDULER_RECENT_DEPLOYMENTS_LOOP_SECONDS": "1",
        "PREFECT_SERVER_UI_ENABLED": "false",
        "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
    }
    command = [sys.executable, "-m", "prefect", "server", "start", "--host", "127.0.0.1", "--port", port]
    with _running(command, home / "server.log", env=environment | quick):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        _wait_for(lambda: opener.open(f"http://127.0.0.1:{port}/api/health").close() is None)
        yield (
            environment | WITHOUT_FIGURES | {"PREFECT_RUNNER_POLL_FREQUENCY": "1", "PREFECT_WORKER_QUERY_SECONDS": "1"}
        )


@contextmanager
def _forked(environment):
    """Runs commands, each in a process of its own but without the slow imports, and with a fault if one is named."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, Path(__file__).with_name("faulty_run.py")], env=environment, **pipes
    ) as parent:

        def command(*arguments, fault=None, stage=None):
            print(json.dumps([fault, stage, *map(str, arguments)]), file=parent.stdin, flush=True)
            return Outcome(*json.loads(parent.stdout.readline()))

        yield command


@pytest.fixture(scope="session")
def forked():
    if not hasattr(os, "fork"):
        pytest.skip("needs fork")
    return _forked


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
