"""A real Dask scheduler and two worker processes on loopback."""

from contextlib import ExitStack

import pytest
from programmes import INDICATORS, published, write_programme, write_region
from support import publish, table_study, two_kinds

from frailmix.flows.progress import Listener, listener

pytestmark = pytest.mark.slow

MODEL = 'clusters = "1-3"\nbootstrap = 30'
TABLES = ("grid", "starts", "parameters", "frailties", "assignments", "sensitivity")


def tables(run):
    return {name: (run / "restricted" / f"{name}.csv").read_bytes() for name in TABLES}


class Killer(Listener):
    """Calls `kill` early in the bootstrap."""

    def __init__(self, kill):
        self.kill, self.struck = kill, False

    def advance(self, label, done, total):
        if (label, done) == ("Bootstrap", 1):
            self.kill()
            self.struck = True


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")  # from within Dask
def test_dask_gives_the_local_tables_even_when_a_worker_is_killed(start, free_port, wait_for, tmp_path):
    from distributed import Client

    local = tables(publish(table_study(tmp_path / "local", two_kinds(), MODEL)))
    address = f"tcp://127.0.0.1:{(port := free_port())}"
    only_loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = ["dask", "worker", address, "--no-nanny", "--nthreads", 1, "--local-directory", tmp_path, *only_loopback]
    with ExitStack() as stack:
        stack.enter_context(start("dask", "scheduler", "--port", port, *only_loopback))
        workers = [stack.enter_context(start(*worker)) for _ in range(2)]
        client = stack.enter_context(Client(address, timeout=90, set_as_default=False))
        client.wait_for_workers(2, timeout=90)

        def kill_one_once_both_have_worked():
            wait_for(lambda: min(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 3)
            workers[0].process.kill()

        stack.callback(listener.reset, listener.set(killer := Killer(kill_one_once_both_have_worked)))
        resources = f'[resources]\ndask_scheduler = "{address}"'
        assert tables(publish(table_study(tmp_path / "dask", two_kinds(), MODEL, resources))) == local
    assert killer.struck


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")  # from within Dask
def test_an_indicators_fit_runs_on_dask(tmp_path):
    from distributed import Client

    office, one = write_region(tmp_path), {"ami-death": INDICATORS["ami-death"]}
    with Client(processes=False, n_workers=1, host="127.0.0.1", protocol="tcp", dashboard_address=None) as client:
        write_programme(office, one, f'[resources]\ndask_scheduler = "{client.scheduler.address}"\n')
        (office / "study.toml").write_text(
            (office / "study.toml").read_text().replace("clusters = 1", 'clusters = "1-2"')
        )
        assert published(office)["indicators"]["ami-death"]["clusters"] == 1
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
