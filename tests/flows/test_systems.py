"""The conditions of Windows, emulated, and the ways in which schedules, notifications and processes go wrong."""

import os
import sqlite3
import sys
import urllib.request
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path, PureWindowsPath
from unittest import mock

import psutil
import pytest
from support import cli, quick_study, table_study, two_kinds, without_prefect

from frailmix.audit.store import Store
from frailmix.common.user_errors import InputError
from frailmix.flows.runtime.notifications import check_addresses
from frailmix.flows.runtime.proxies import proxy_variables
from frailmix.flows.runtime.schedule import Schedule, check_cron
from frailmix.intake.delivery.databases.connecting import sqlite_uri

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::DeprecationWarning")]  # from within Apprise


def run(study):
    with without_prefect():
        return cli("run", study, "--out", study.parent / "outputs", "--json")


@pytest.fixture
def refusing(monkeypatch):
    """Give a function after which a path of some name cannot be renamed for a number of tries."""
    monkeypatch.setattr("frailmix.audit.safe_writing._WAITS", (0,) * 8)

    def refuse(method, name, times):
        real, tries = getattr(Path, method), []

        def scanned(path, target):
            if path.name == name and len(tries) < times:
                tries.append(target)
                raise PermissionError(13, "Access is denied")
            return real(path, target)

        monkeypatch.setattr(Path, method, scanned)
        return tries

    return refuse


@pytest.mark.parametrize(("method", "name"), [("rename", ".staging"), ("replace", ".latest")])
def test_a_rename_that_is_refused_a_few_times_is_tried_again(method, name, refusing, tmp_path):
    tries = refusing(method, name, 3)
    assert (run(quick_study(tmp_path)).status, len(tries)) == (0, 3)
    assert cli("verify", tmp_path / "outputs" / "test").status == 0


def test_a_run_is_published_even_if_latest_cannot_be_replaced(refusing, tmp_path):
    run(study := quick_study(tmp_path))
    refusing("replace", ".latest", 100)
    outcome = run(study)
    assert (outcome.status, "othing was published" in outcome.err) == (0, False)
    assert f"the newest that is not withdrawn is {Path(outcome.json['run']).name}" in outcome.err


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError(5, "Input/output error")])
def test_a_failure_after_the_run_is_in_place_says_that_it_is(error, webhook, monkeypatch, tmp_path):
    monkeypatch.setenv("FRAILMIX_NOTIFY_FAILURE", webhook.address)
    with mock.patch("frailmix.flows.stages.publishing.publish.Published", side_effect=error):
        outcome = run(quick_study(tmp_path))
    told = outcome.err + webhook.received[-1]["message"]
    assert "othing was published" not in told
    assert f"had already been published in {Store(tmp_path / 'outputs' / 'test').runs()[0]}" in told


def test_no_helper_process_outlives_a_run(tmp_path):
    """A scheduled run's process waits for its helpers before it ends, and keeps the slot meanwhile."""
    study = table_study(tmp_path, two_kinds(), 'clusters = "1-2"\nsensitivity = false')
    study.write_text(study.read_text().replace("jobs = 1", "jobs = 2"))
    assert run(study).status == 0
    assert [child for child in psutil.Process().children() if "popen_loky" in " ".join(child.cmdline())] == []


@pytest.mark.skipif(sys.platform == "win32", reason="it stands for a share by a path that begins with two slashes")
def test_sqlite_opens_a_database_on_a_network_share(tmp_path):
    assert sqlite_uri(PureWindowsPath(r"\\server\share\a b.db").as_uri()) == "file:////server/share/a%20b.db?mode=ro"
    assert sqlite_uri("file:///C:/a.db") == "file:///C:/a.db?mode=ro"
    with closing(sqlite3.connect(tmp_path / "a.db")) as connection:
        connection.execute("CREATE TABLE t (x)")
    with closing(sqlite3.connect(sqlite_uri(f"file:/{tmp_path}/a.db"), uri=True)) as connection:
        assert connection.execute("SELECT count(*) FROM t").fetchone() == (0,)


@pytest.fixture
def without_proxy_variables(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.mark.usefixtures("without_proxy_variables")
def test_a_webhook_still_goes_through_the_systems_proxy(monkeypatch):
    """As on Windows, the system's settings count only while no proxy variable is set. Nothing is sent."""
    system = {"https": "http://proxy.example:8080"}
    monkeypatch.setattr(urllib.request, "getproxies", lambda: urllib.request.getproxies_environment() or system)
    monkeypatch.setattr(urllib.request, "proxy_bypass", lambda host: host == "intranet.example")
    monkeypatch.setenv("FRAILMIX_NOTIFY", "jsons://me:word@hooks.example/a jsons://intranet.example:8443/b")
    for name, value in proxy_variables().items():
        monkeypatch.setenv(name, value)
    assert urllib.request.getproxies()["https"] == system["https"]
    hosts = ("hooks.example", "intranet.example", "127.0.0.1")
    assert [bool(urllib.request.proxy_bypass_environment(host)) for host in hosts] == [False, True, True]


@pytest.mark.usefixtures("without_proxy_variables")
def test_the_users_own_exceptions_to_a_proxy_stay(monkeypatch):
    monkeypatch.setenv("NO_PROXY", "intranet.example")
    assert proxy_variables() == dict.fromkeys(("NO_PROXY", "no_proxy"), "intranet.example,127.0.0.1")


@pytest.mark.parametrize(
    ("cron", "message"), [("0 0 6 1 * *", "leave it out, and write '0 6 1 * *'"), ("0 6 30 2 *", "never comes")]
)
def test_a_schedule_that_cannot_be_meant_is_refused_before_it_is_stored(cron, message, tmp_path):
    outcome = cli("serve", quick_study(tmp_path), "--cron", cron, "--out", tmp_path / "outputs")
    assert (outcome.status, message in outcome.err) == (2, True)
    assert not (tmp_path / "outputs").exists()


@pytest.mark.parametrize("cron", ["0 6 1 * *", "0 6 1 * * 0", "@monthly"])
def test_a_monthly_schedule_gives_the_firsts_of_three_months(cron):
    slots = check_cron(cron, "Europe/Rome")
    assert ({slot.day for slot in slots}, len({slot.month for slot in slots})) == ({1}, 3)


def test_a_stored_schedule_that_never_comes_is_reported(tmp_path):
    stored = Schedule(cron="0 6 30 2 *", timezone="UTC", since=datetime.now(UTC))
    (tmp_path / "schedule.json").write_text(stored.model_dump_json())
    outcome = cli("runs", tmp_path, "--check")
    assert (outcome.status, "never comes" in outcome.err) == (3, True)


@pytest.mark.parametrize(
    ("address", "message"),
    [
        ("mailtos://me:hunter2@mail.example?to=nobody", "has a recipient that cannot be read"),
        ("mailtos://me:hunter2@mail.example?to=anna@office.example,bob", "has a recipient that cannot be read"),
        ("mailtos://me:hunter2@mail.example/anna@office.example/bob", "has a recipient that cannot be read"),
        ("mailtos://me:hunter2#@mail.example?to=anna@office.example", "# as %23"),
    ],
)
def test_an_address_that_would_reach_too_few_is_refused(address, message, monkeypatch, caplog):
    """An address is only read here. Nothing is sent."""
    monkeypatch.setenv("FRAILMIX_NOTIFY", address)
    with pytest.raises(InputError, match=message) as refused:
        check_addresses()
    assert "hunter2" not in str(refused.value) + caplog.text


def test_an_address_with_an_encoded_password_and_two_recipients_passes(monkeypatch):
    monkeypatch.setenv("FRAILMIX_NOTIFY", "mailtos://me:a%23b@mail.example?to=anna@office.example,bob%40office.example")
    assert "failure" in check_addresses()
