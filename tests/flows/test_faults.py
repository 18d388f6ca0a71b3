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
def command(server, forked, webhook):
    with forked(server | {"FRAILMIX_NOTIFY_FAILURE": webhook.address}) as command:
        yield command


@pytest.fixture(scope="module")
def run_with(office, command):
    def run(fault, stage):
        refresh(office)
        return command("run", office, "--out", office / "outputs", fault=fault, stage=stage)

    return run


def records(office):
    return [path.read_text() for path in sorted(office.glob("outputs/test/failures/*/failure.txt"))]


def published(office):
    runs = [run["run"] for run in cli("runs", office / "outputs", "--json").json["runs"]]
    assert [cli("verify", run).status for run in runs] == [0] * len(runs)
    assert (office / "outputs" / "test" / "latest").read_text().strip() == Path(runs[-1]).name
    return runs


def leftovers(office):
    return [path.name for path in (office / "outputs" / "test").glob(".*") if path.name not in (".lock", ".reserve")]


def test_sigkill_in_each_stage(office, run_with, webhook):
    before = published(office)
    timed = json.loads((Path(before[0]) / "manifest.json").read_text())["timings"]
    assert {"read_input", "fit_model", "write_report"} < set(timed)
    for stage in [*timed, "publish"]:
        assert run_with("SIGKILL", stage).status == -signal.SIGKILL
        assert published(office) == before
    assert "its last run was killed" in cli("runs", office / "outputs", "--check").err
    # The next run meets a passing fault too, which is tried again.
    done = run_with("duckdb", "build_cohort")
    assert done.status == 0, done.err
    assert done.err.count("Building the cohort") == 2
    assert (published(office)[:-1], leftovers(office)) == (before, [])
    assert [text.split("Stage: ")[1].split()[0] for text in records(office)] == [*timed, "publish"]
    assert [one["title"] for one in webhook.received] == ["frailmix: test failed"] * (len(timed) + 1)
    assert cli("runs", office / "outputs", "--check").status == 0


@pytest.mark.parametrize(
    ("fault", "stage", "message"),
    [
        ("SIGINT", "read_input", "Interrupted"),
        ("full", "publish", "No space left"),
        ("bug", "build_cohort", "failed with ValueError"),
    ],
)
def test_other_faults_leave_a_record_and_nothing_else(fault, stage, message, office, server, run_with, webhook):
    before, told = published(office), len(webhook.received)
    done = run_with(fault, stage)
    assert done.status == 1
    assert message in done.err
    assert "Traceback" not in done.err
    assert (published(office), leftovers(office)) == (before, [])
    assert (message if fault != "SIGINT" else "stopped by a signal") in records(office)[-1]
    assert len(webhook.received) == told + 1
    assert "dies_day_89" not in records(office)[-1] + str(webhook.received)
    written = b"".join(path.read_bytes() for path in Path(server["PREFECT_HOME"]).iterdir() if path.is_file())
    assert b"Beginning flow run" in written
    assert b"dies_day_89" not in written + done.err.encode()


def test_sigterm_leaves_a_record(office, run_with):
    assert run_with("SIGTERM", "validate_input").status != 0
    assert records(office)[-1].endswith("Stage: validate_input\n\nThe run was stopped by a signal.\n")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[cohort]", '[cohort]\nconditions_file = "gone.csv"', "gone.csv"),
        ("[cohort]", "[cohort", "not valid TOML"),
        ('path = "extract"', 'path = "nowhere"', "nowhere"),
    ],
)
def test_a_fault_before_the_first_stage_is_recorded_and_told(old, new, message, office, command, webhook):
    told, broken = len(webhook.received), office / "broken.toml"
    broken.write_text((office / "study.toml").read_text().replace(old, new))
    assert command("run", broken, "--out", office / "outputs").status == 2
    assert message in records(office)[-1]
    assert [one["type"] for one in webhook.received[told:]] == ["failure"]


def test_two_runs_at_once_take_turns(office, server):
    before = published(office)
    refresh(office)
    options = {"env": server, "cwd": office, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    both = [subprocess.Popen([COMMAND, "run", office], **options) for _ in range(2)]
    logs = [process.communicate()[0] for process in both]
    assert [process.returncode for process in both] == [0, 0], logs
    assert sum("Waiting for another run" in log for log in logs) == 1
    assert (published(office)[:-2], leftovers(office)) == (before, [])
