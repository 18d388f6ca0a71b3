"""Whatever strikes a run, earlier ones stay intact, nothing is half published, and the next one succeeds."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support import COMMAND, cli, publish, quick_study

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="needs signals and /dev/full")]


@pytest.fixture(scope="module")
def office(tmp_path_factory):
    folder = tmp_path_factory.mktemp("office")
    publish(quick_study(folder))
    return folder


def refresh(office):
    """New input each time, so that no stage is skipped."""
    with (office / "extract" / "dispensings.csv").open("a") as file:
        file.write("plain,2019-01-01,C10AA05\n")


@pytest.fixture(scope="module")
def run_with(office, server):
    command = [sys.executable, Path(__file__).with_name("faulty_run.py")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=server, cwd=office, **pipes) as parent:

        def run(fault, stage):
            refresh(office)
            print(json.dumps([fault, stage, "run", str(office)]), file=parent.stdin, flush=True)
            status, errors = json.loads(parent.stdout.readline())
            return subprocess.CompletedProcess(command, status, stderr=errors)

        yield run


def published(office):
    runs = [run["run"] for run in cli("runs", office / "outputs", "--json").json["runs"]]
    assert [cli("verify", run).status for run in runs] == [0] * len(runs)
    assert (office / "outputs" / "test" / "latest").read_text().strip() == Path(runs[-1]).name
    return runs


def leftovers(office):
    return [path.name for path in (office / "outputs" / "test").glob(".*") if path.name != ".lock"]


def test_sigkill_in_each_stage(office, run_with):
    before = published(office)
    timed = json.loads((Path(before[0]) / "manifest.json").read_text())["timings"]
    assert {"read_input", "fit_model", "write_report"} < set(timed)
    for stage in [*timed, "publish"]:
        assert run_with("SIGKILL", stage).returncode == -signal.SIGKILL
        assert published(office) == before
    # The next run meets a passing fault too, which is tried again.
    done = run_with("passing", "build_cohort")
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("Building the cohort") == 2
    assert (published(office)[:-1], leftovers(office)) == (before, [])


@pytest.mark.parametrize(
    ("fault", "stage", "message"),
    [
        ("SIGINT", "read_input", "Interrupted"),
        ("full", "publish", "No space left"),
        ("bug", "build_cohort", "failed with ValueError"),
    ],
)
def test_other_faults_leave_nothing_behind(fault, stage, message, office, server, run_with):
    before = published(office)
    done = run_with(fault, stage)
    assert done.returncode == 1
    assert message in done.stderr
    assert "Traceback" not in done.stderr
    assert (published(office), leftovers(office)) == (before, [])
    written = b"".join(path.read_bytes() for path in Path(server["PREFECT_HOME"]).iterdir() if path.is_file())
    assert b"Beginning flow run" in written
    assert b"dies_day_89" not in written + done.stderr.encode()


def test_two_runs_at_once_take_turns(office, server):
    before = published(office)
    refresh(office)
    options = {"env": server, "cwd": office, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    both = [subprocess.Popen([COMMAND, "run", office], **options) for _ in range(2)]
    logs = [process.communicate()[0] for process in both]
    assert [process.returncode for process in both] == [0, 0], logs
    assert sum("Waiting for another run" in log for log in logs) == 1
    assert (published(office)[:-2], leftovers(office)) == (before, [])
