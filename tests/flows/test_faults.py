"""Whatever strikes a run, earlier ones stay intact, nothing is half published, and the next one succeeds."""

import json
import shutil
import signal
import sys
from pathlib import Path

import pytest
from breakdowns import after_each_stage, strike
from support import after_stage, cli, publish, quick_study, without_prefect

from frailmix.audit.store import Store
from frailmix.flows.runtime.failures import report_kill

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="needs signals and /dev/full")]


@pytest.fixture(scope="module")
def office(tmp_path_factory):
    folder = tmp_path_factory.mktemp("office")
    publish(quick_study(folder))
    return folder


def refresh(office):
    """Change the input, so that no stage is skipped."""
    with (office / "extract" / "dispensings.csv").open("a") as file:
        file.write("plain,2019-01-01,C10AA05\n")


@pytest.fixture(scope="module")
def run(office, server, start, webhook):
    """Start `frailmix run` in a process of its own, on the real server."""
    environment = server | {"FRAILMIX_NOTIFY_FAILURE": webhook.address}

    def run(*breakdown, study=office):
        if breakdown:
            refresh(office)
        return start("frailmix", "run", study, env=environment, cwd=office, breakdown=breakdown)

    return run


def records(office):
    return [path.read_text() for path in sorted(office.glob("outputs/test/failures/*/failure.txt"))]


def published(office):
    runs = [Path(run["run"]) for run in cli("runs", office / "outputs", "--json").json["runs"]]
    assert [cli("verify", run).status for run in runs] == [0] * len(runs)
    assert (office / "outputs" / "test" / "latest").read_text().strip() == runs[-1].name
    return [run.name for run in runs]


def leftovers(office):
    return [path.name for path in (office / "outputs" / "test").glob(".*") if path.name not in (".lock", ".reserve")]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # from within Apprise
def test_a_kill_in_any_stage_publishes_nothing_and_is_reported(office, webhook, tmp_path, monkeypatch):
    """A killed process cleans nothing up, so a copy of the folder at that moment is what it would leave."""
    before, told = published(office), len(webhook.received)
    timed = json.loads((office / "outputs" / "test" / before[0] / "manifest.json").read_text())["timings"]
    assert {"read_input", "fit_model", "write_report"} < set(timed)
    refresh(office)
    copying = after_each_stage(lambda stage: shutil.copytree(office / "outputs", tmp_path / stage / "outputs"))
    with without_prefect(), copying:
        assert cli("run", office, "--out", office / "outputs").status == 0

    monkeypatch.setenv("FRAILMIX_NOTIFY_FAILURE", webhook.address)
    for stage in [*timed, "publish"]:
        killed = tmp_path / stage
        assert published(killed) == before
        assert "its last run was killed" in cli("runs", killed / "outputs", "--check").err
        report_kill(Store(killed / "outputs" / "test"))
        assert (published(killed), leftovers(killed)) == (before, [])
        assert records(killed)[-1].endswith(f"Stage: {stage}\n\nThe run was killed, or the machine stopped.\n")
    assert [one["title"] for one in webhook.received[told:]] == ["frailmix: test failed"] * (len(timed) + 1)


def test_the_run_after_a_sigkill_reports_it_and_gets_past_a_temporary_error(office, run, webhook):
    before, recorded, told = published(office), len(records(office)), len(webhook.received)
    assert run("SIGKILL", "read_input").wait().status == -signal.SIGKILL
    assert published(office) == before
    assert "its last run was killed" in cli("runs", office / "outputs", "--check").err
    done = run("duckdb", "build_cohort").wait()
    assert done.status == 0, done.output
    assert done.output.count("Building the cohort") == 2
    assert (published(office)[:-1], leftovers(office)) == (before, [])
    assert [text.split("Stage: ")[1].split()[0] for text in records(office)[recorded:]] == ["read_input"]
    assert [one["title"] for one in webhook.received[told:]] == ["frailmix: test failed"]
    assert cli("runs", office / "outputs", "--check").status == 0


@pytest.mark.parametrize(
    ("kind", "stage", "message"),
    [("SIGINT", "read_input", "The command was interrupted"), ("bug", "build_cohort", "failed with ValueError")],
)
def test_other_breakdowns_leave_a_record_and_nothing_else(kind, stage, message, office, server, run, webhook):
    before, told = published(office), len(webhook.received)
    done = run(kind, stage).wait()
    assert done.status == 1
    assert message in done.output
    assert "Traceback" not in done.output
    assert (published(office), leftovers(office)) == (before, [])
    assert (message if kind != "SIGINT" else "stopped by a signal") in records(office)[-1]
    assert len(webhook.received) == told + 1
    assert "dies_day_89" not in records(office)[-1] + str(webhook.received)
    written = b"".join(path.read_bytes() for path in Path(server["PREFECT_HOME"]).iterdir() if path.is_file())
    assert b"Beginning flow run" in written
    assert b"dies_day_89" not in written + done.output.encode()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # from within Apprise
def test_a_disk_that_fills_up_while_publishing_leaves_a_record_and_nothing_else(office, webhook, monkeypatch):
    before, told = published(office), len(webhook.received)
    monkeypatch.setenv("FRAILMIX_NOTIFY_FAILURE", webhook.address)
    with without_prefect(), strike("full", "publish"):
        done = cli("run", office, "--out", office / "outputs")
    assert (done.status, "No space left" in done.err, "Traceback" in done.err) == (1, True, False)
    assert (published(office), leftovers(office)) == (before, [])
    assert "No space left" in records(office)[-1]
    assert len(webhook.received) == told + 1


def test_sigterm_leaves_a_record(office, run):
    assert run("SIGTERM", "validate_input").wait().status != 0
    assert records(office)[-1].endswith("Stage: validate_input\n\nThe run was stopped by a signal.\n")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[cohort]", '[cohort]\nconditions_file = "gone.csv"', "gone.csv"),
        ("[cohort]", "[cohort", "not valid TOML"),
        ('path = "extract"', 'path = "nowhere"', "nowhere"),
    ],
)
def test_an_error_before_the_first_stage_is_recorded_and_told(old, new, message, office, run, webhook):
    told, broken = len(webhook.received), office / "broken.toml"
    broken.write_text((office / "study.toml").read_text().replace(old, new))
    assert run(study=broken).wait().status == 2
    assert message in records(office)[-1]
    assert [one["type"] for one in webhook.received[told:]] == ["failure"]


def test_two_runs_at_once_take_turns(office, run, wait_for):
    before, others = published(office), []

    def start_another(_):
        others.append(run())
        wait_for(lambda: "Waiting for another run" in others[0].output)

    first = publish(office / "study.toml", call=after_stage("read_input", start_another))
    assert others[0].wait().status == 0, others[0].output
    assert others[0].output.count("Waiting for another run") == 1
    assert (published(office)[:-1], leftovers(office)) == ([*before, first.name], [])
