"""A real Prefect server, a served schedule and a process worker, all on loopback."""

import json
import subprocess
import sys
import time
import urllib.error
import urllib.request
from itertools import pairwise

import pytest
from support import COMMAND, ROOT, cli, quick_study, read_rows

pytestmark = pytest.mark.slow


def ask(server, path, body, retries=10):
    """The server answers 503 while its SQLite file is locked, and expects a client to ask again, as Prefect's does."""
    request = urllib.request.Request(
        f"{server['PREFECT_API_URL']}/{path}", json.dumps(body).encode(), {"Content-Type": "application/json"}
    )
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
            return json.load(response)
    except urllib.error.HTTPError as error:
        error.close()
        if error.code != 503 or not retries:
            raise
    time.sleep(0.5)
    return ask(server, path, body, retries - 1)


def assert_each_stage_needs_the_one_before(server, wait_for):
    completed = {"sort": "START_TIME_ASC", "limit": 1, "flow_runs": {"state": {"type": {"any_": ["COMPLETED"]}}}}
    (run,) = wait_for(lambda: ask(server, "flow_runs/filter", completed))

    def finished():
        tasks = ask(server, "task_runs/filter", {"flow_runs": {"id": {"any_": [run["id"]]}}})
        return len(tasks) == 13 and tasks

    tasks = wait_for(finished)
    names = {task["id"]: task["name"].partition("-")[0] for task in tasks}
    needs = {
        names[task["id"]]: {names[one["id"]] for some in task["task_inputs"].values() for one in some} for task in tasks
    }
    assert needs["hash_inputs"] == set()
    for earlier, later in pairwise(
        [
            "hash_inputs",
            "read_input",
            "validate_input",
            "build_cohort",
            "validate_cohort",
            "prepare_fit",
            "fit_model",
            "compare_runs",
            "follow_hospitals",
            "write_report",
            "publish",
        ]
    ):
        assert earlier in needs[later]


def test_a_schedule_is_served_on_a_configured_server(server, running, wait_for, tmp_path):
    """test_embedded_server.py waits for a second slot too."""
    study, log = quick_study(tmp_path), tmp_path / "serve.log"
    command = [COMMAND, "serve", study, "--cron", "* * * * * */10", "--timezone", "Europe/Rome"]
    with running(command, log, env=server, cwd=tmp_path):
        wait_for((tmp_path / "outputs" / "test" / "latest").exists)
        assert_each_stage_needs_the_one_before(server, wait_for)
    assert len(cli("runs", tmp_path / "outputs", "--json").json["runs"]) == 1
    assert cli("verify", tmp_path / "outputs" / "test").status == 0
    (deployment,) = ask(server, "deployments/filter", {"deployments": {"name": {"any_": ["test"]}}})
    assert deployment["schedules"][0]["schedule"]["timezone"] == "Europe/Rome"
    artifacts = {artifact["key"]: json.loads(artifact["data"]) for artifact in ask(server, "artifacts/filter", {})}
    assert (
        artifacts["attrition"][-1] == read_rows(next(tmp_path.glob("outputs/test/*/release/tables/attrition.csv")))[-1]
    )
    assert artifacts["selected-model"][0]["baseline"] == "weibull"


def test_the_work_pool_deployment_gives_a_verified_run(server, running, wait_for, tmp_path):
    environment = server | {"FRAILMIX_STUDY": str(quick_study(tmp_path)), "FRAILMIX_OUT": str(tmp_path / "runs")}
    (tmp_path / "prefect.yaml").write_bytes((ROOT / "prefect.yaml").read_bytes())
    prefect = [sys.executable, "-m", "prefect"]
    with running(
        [*prefect, "worker", "start", "--pool", "frailmix", "--type", "process"],
        tmp_path / "log",
        env=environment,
        cwd=tmp_path,
    ):
        wait_for(lambda: ask(server, "work_pools/filter", {}))
        subprocess.run(
            [*prefect, "--no-prompt", "deploy", "--all"], env=environment, cwd=tmp_path, check=True, capture_output=True
        )
        (deployment,) = ask(server, "deployments/filter", {"deployments": {"name": {"any_": ["monthly"]}}})
        ask(server, f"deployments/{deployment['id']}/create_flow_run", {})
        wait_for((tmp_path / "runs" / "test" / "latest").exists)
    assert cli("verify", tmp_path / "runs" / "test", "--recompute").status == 0


def test_a_failure_leaves_a_record_and_a_failed_flow_run_without_retries(server, wait_for, tmp_path):
    study = quick_study(tmp_path)
    (path := tmp_path / "extract" / "patients.csv").write_text(path.read_text().replace("2020-06-07", "2020-06-31"))
    done = subprocess.run([COMMAND, "run", study], env=server, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 3
    assert "Traceback" not in done.stderr
    assert cli("check", study, "--json").json["error"] in done.stderr
    (record,) = (tmp_path / "outputs" / "test" / "failures").glob("*/failure.txt")
    assert "Stage: validate_input" in record.read_text()
    assert "column 'death_date', row 4" in record.read_text()
    assert (record.parent / "restricted" / "rejected.csv").is_file()
    (failed,) = ask(server, "flow_runs/filter", {"flow_runs": {"state": {"type": {"any_": ["FAILED"]}}}})
    tasks = {"flow_runs": {"id": {"any_": [failed["id"]]}}, "task_runs": {"state": {"type": {"any_": ["FAILED"]}}}}
    assert [task["run_count"] for task in wait_for(lambda: ask(server, "task_runs/filter", tasks))] == [1]


def test_a_server_that_does_not_answer_is_named(server, free_port, tmp_path):
    environment = server | {"PREFECT_API_URL": f"http://127.0.0.1:{free_port()}/api"}
    done = subprocess.run([COMMAND, "run", quick_study(tmp_path)], env=environment, capture_output=True, text=True)
    assert (done.returncode, "does not answer" in done.stderr) == (2, True)


def test_a_bad_schedule_is_refused(tmp_path):
    assert (
        "Did you mean 'Europe/Rome'"
        in cli("serve", quick_study(tmp_path), "--cron", "0 6 1 * *", "--timezone", "Europe/Roma").err
    )
    done = subprocess.run([COMMAND, "serve", tmp_path, "--cron", "monthly"], capture_output=True, text=True)
    assert done.returncode == 2
    assert "is not a cron expression" in done.stderr
