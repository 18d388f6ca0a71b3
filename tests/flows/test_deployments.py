"""A real Prefect server, a served schedule and a process worker, all on loopback."""

import json
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import pytest
from prefect_api import ask
from support import ROOT, cli, quick_study, read_rows

from frailmix.audit.store import Store

pytestmark = pytest.mark.slow

# Each stage, and those whose results it is given. Prefect cannot follow the None of write_hospital_pages.
EDGES = {
    "hash_inputs": set(),
    "read_input": {"hash_inputs"},
    "validate_input": {"read_input"},
    "build_cohort": {"hash_inputs", "read_input", "validate_input"},
    "validate_cohort": {"build_cohort"},
    "prepare_fit": {"build_cohort", "validate_cohort"},
    "fit_model": {"build_cohort", "prepare_fit"},
    "compare_runs": {"hash_inputs", "build_cohort", "fit_model"},
    "follow_hospitals": {"build_cohort", "fit_model", "compare_runs"},
    "write_report": {"build_cohort", "validate_cohort", "fit_model", "compare_runs", "follow_hospitals"},
    "write_hospital_pages": {"build_cohort", "fit_model", "compare_runs", "follow_hospitals", "write_report"},
    "check_closeness": {"compare_runs", "follow_hospitals"},
    "publish": {"hash_inputs", "build_cohort", "validate_cohort", "fit_model", "write_report", "check_closeness"},
}


def flow_runs(server, study, state):
    runs = ask(server, "flow_runs/filter", {"flow_runs": {"state": {"type": {"any_": [state]}}}})
    return [run for run in runs if run["parameters"]["study"] == str(study.resolve())]


@pytest.fixture(scope="module")
def served(tmp_path_factory, server, start, webhook, wait_for):
    """A slot passes while serve is down. The system kills the run that catches up, and then the machine restarts.

    The next slot is a year away. test_embedded_server.py waits for a slot.
    """
    study = quick_study(folder := tmp_path_factory.mktemp("served"))
    (store := Store(folder / "outputs" / "test")).folder.mkdir(parents=True)
    store.note_unchanged(datetime.now(UTC) - timedelta(1))
    slot = datetime.now(ZoneInfo("Europe/Rome")) - timedelta(hours=2)
    cron = f"{slot.minute} {slot.hour} {slot.day} {slot.month} *"
    serve = ["frailmix", "serve", study, "--cron", cron, "--timezone", "Europe/Rome"]
    options = {"env": server | {"FRAILMIX_NOTIFY": webhook.address}, "cwd": folder}
    with start(*serve, **options) as first:
        wait_for(lambda: "Stage:" in store.failures.running.read_text())
        for child in first.process.children(recursive=True):
            child.kill()
        wait_for(lambda: webhook.titled("failed"))
    with start(*serve, **options) as second:
        (run,) = wait_for(lambda: flow_runs(server, study, "COMPLETED"))
        of_run = {"flow_runs": {"id": {"any_": [run["id"]]}}}
        tasks = wait_for(lambda: len(found := ask(server, "task_runs/filter", of_run)) == len(EDGES) and found)
    return SimpleNamespace(store=store, logs=[first.output, second.output], of_run=of_run, tasks=tasks)


def test_a_missed_slot_is_caught_up_at_each_start_until_a_run_is_published(served):
    assert [log.count("was missed, so the study runs now") for log in served.logs] == [1, 1]
    assert len(cli("runs", served.store.folder.parent, "--json").json["runs"]) == 1
    assert cli("verify", served.store.folder).status == 0
    assert cli("runs", served.store.folder, "--check", "--max-age", "1").status == 0


def test_serve_tells_of_the_killed_run_and_then_of_the_published_one(served, webhook):
    (record,) = served.store.folder.glob("failures/*/failure.txt")
    killed, _ = webhook.received
    assert [one["title"] for one in webhook.received] == ["frailmix: test failed", "frailmix: test is published"]
    assert "killed" in record.read_text()
    assert ("killed" in killed["message"], killed["message"].endswith(f" {record}")) == (True, True)
    assert webhook.secret not in "".join(served.logs) + (served.store.runs()[0] / "manifest.json").read_text()


def test_prefect_links_each_stage_to_those_whose_results_it_is_given(served):
    """It draws a few more edges, where two results hold the same object."""
    names = {task["id"]: task["name"].partition("-")[0] for task in served.tasks}
    links = {
        names[task["id"]]: {names[one["id"]] for some in task["task_inputs"].values() for one in some}
        for task in served.tasks
    }
    assert links["hash_inputs"] == set()
    assert {stage: links[stage] & needed for stage, needed in EDGES.items()} == EDGES


def test_the_deployment_has_the_schedules_time_zone(served, server):
    (deployment,) = ask(server, "deployments/filter", {"deployments": {"name": {"any_": ["test"]}}})
    assert deployment["schedules"][0]["schedule"]["timezone"] == "Europe/Rome"


def test_the_artifacts_are_those_of_the_release(served, server):
    artifacts = {one["key"]: json.loads(one["data"]) for one in ask(server, "artifacts/filter", served.of_run)}
    assert artifacts["attrition"][-1] == read_rows(served.store.runs()[0] / "release/tables/attrition.csv")[-1]
    (model,), release = artifacts["selected-model"], served.store.runs()[0] / "release" / "tables"
    selected = next(row for row in read_rows(release / "grid.csv") if row["selected"] == "true")
    assert (model["baseline"], model["bic"]) == ("weibull", float(selected["bic"]))
    assert model["patients"] == int(read_rows(release / "clusters.csv")[-1]["patients"])


def test_the_work_pool_deployment_gives_a_verified_run(server, start, wait_for, tmp_path):
    environment = server | {"FRAILMIX_STUDY": str(quick_study(tmp_path)), "FRAILMIX_OUT": str(tmp_path / "runs")}
    (tmp_path / "prefect.yaml").write_bytes((ROOT / "prefect.yaml").read_bytes())
    options = {"env": environment, "cwd": tmp_path}
    with start("prefect", "worker", "start", "--pool", "frailmix", "--type", "process", **options):
        wait_for(lambda: ask(server, "work_pools/filter", {}))
        deployed = start("prefect", "--no-prompt", "deploy", "--all", **options).wait()
        assert deployed.status == 0, deployed.output
        (deployment,) = ask(server, "deployments/filter", {"deployments": {"name": {"any_": ["monthly"]}}})
        ask(server, f"deployments/{deployment['id']}/create_flow_run", {})
        wait_for((tmp_path / "runs" / "test" / "latest").exists)
    assert cli("verify", tmp_path / "runs" / "test", "--recompute").status == 0


def test_a_failure_leaves_a_record_and_a_failed_flow_run_without_retries(server, start, wait_for, tmp_path):
    study = quick_study(tmp_path)
    (path := tmp_path / "extract" / "patients.csv").write_text(path.read_text().replace("2020-06-07", "2020-06-31"))
    done = start("frailmix", "run", study, env=server, cwd=tmp_path).wait()
    assert done.status == 3
    assert "Traceback" not in done.output
    assert cli("check", study, "--json").json["error"] in done.output
    (record,) = (tmp_path / "outputs" / "test" / "failures").glob("*/failure.txt")
    assert "Stage: validate_input" in record.read_text()
    assert "column 'death_date', row 4" in record.read_text()
    assert (record.parent / "restricted" / "rejected.csv").is_file()
    (failed,) = flow_runs(server, study, "FAILED")
    tasks = {"flow_runs": {"id": {"any_": [failed["id"]]}}, "task_runs": {"state": {"type": {"any_": ["FAILED"]}}}}
    assert [task["run_count"] for task in wait_for(lambda: ask(server, "task_runs/filter", tasks))] == [1]


def test_a_server_that_does_not_answer_is_named(server, start, free_port, tmp_path):
    environment = server | {"PREFECT_API_URL": f"http://127.0.0.1:{free_port()}/api"}
    done = start("frailmix", "run", quick_study(tmp_path), env=environment).wait()
    assert (done.status, "does not answer" in done.output) == (2, True)


def test_an_unknown_time_zone_is_refused(tmp_path):
    outcome = cli("serve", quick_study(tmp_path), "--cron", "0 6 1 * *", "--timezone", "Europe/Roma")
    assert "Did you mean 'Europe/Rome'" in outcome.err


def test_a_bad_cron_expression_is_refused(tmp_path):
    outcome = cli("serve", quick_study(tmp_path), "--cron", "monthly")
    assert (outcome.status, "is not a cron expression" in outcome.err) == (2, True)
