"""What a delivery may lose, how far a run goes, who joined and left, and whether a study is still well."""

import errno
import json
import os
import shutil
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from unittest import mock

import duckdb
import polars as pl
import pytest
from deliveries import Office
from support import (
    ROOT,
    checked,
    cli,
    edge_tables,
    publish,
    quick_study,
    read_rows,
    table_study,
    two_kinds,
    write_study,
)

from frailmix.audit.store import Store
from frailmix.common.user_errors import InputError
from frailmix.flows.runtime.notifications import check_addresses, notify
from frailmix.flows.runtime.schedule import Schedule
from frailmix.flows.stages.run_setup import staged_run
from frailmix.flows.study.loading import load_study
from frailmix.intake.database import explaining_duckdb
from frailmix.validation.findings import ValidationFailed, judge
from frailmix.validation.losses import Census, losses, table_census
from frailmix.validation.settings import ValidationSettings

ROW, DAY = pl.int_range(pl.len()), pl.col("admitted")
STAYS = pl.select(admitted=pl.date_range(date(2020, 1, 1), date(2025, 12, 31))).join(
    pl.DataFrame({"group": list("ABCDEFGHIJKLMNOPQRST"), "event": 0}), how="cross"
)
OLD = STAYS.filter(DAY.dt.year() < 2025)


@pytest.mark.parametrize(
    ("delivery", "broken"),
    [
        (STAYS, set()),
        (OLD.filter(ROW % 500 > 0), set()),
        (STAYS.filter(DAY.is_between(date(2020, 3, 16), date(2025, 3, 15))), set()),
        (STAYS.filter(DAY.is_between(date(2021, 1, 1), date(2025, 3, 15))), {"rows", "months", "hospitals"}),
        (OLD.filter(date(2024, 12, 20) > DAY), {"months"}),
        (STAYS.filter(ROW % 19 > 0), {"rows"}),
        (STAYS.filter(pl.col("group") != "T"), {"rows", "hospitals"}),
        (STAYS.filter((pl.col("group") != "T") | (DAY.dt.month_start() != date(2022, 5, 1))), {"hospitals"}),
        (STAYS.filter((pl.col("group") != "T") | (DAY.dt.year() < 2025)), {"silent_hospitals"}),
        (STAYS.clear(), {"rows", "months", "hospitals"}),
    ],
    ids=[
        "grown",
        "corrected",
        "rolling",
        "start cut",
        "end cut",
        "thinned",
        "no hospital",
        "one month of one",
        "one falls silent",
        "empty",
    ],
)
def test_what_a_delivery_may_lose(delivery, broken):
    before, now = (Census(table_census(stays), {}) for stays in (OLD, delivery))
    findings = judge(losses(before, now, set()), ValidationSettings())
    assert set(findings.filter(status="fail")["rule"].str.strip_prefix("lost_")) == broken


@pytest.mark.slow
def test_lost_dispensings_diagnoses_and_deaths_each_stop_a_run_until_accepted(tmp_path):
    study, tables = quick_study(tmp_path), edge_tables()
    whole = {"dispensings": [{**tables["dispensings"][0], "dispensing_date": f"2019-01-{n:02}"} for n in range(1, 21)]}

    def deliver(**changed):
        text = study.read_text()
        write_study(tmp_path, tables | whole | changed)
        study.write_text(text)

    deliver()
    first = publish(study)
    for what, changed in {
        "patients, deaths": {"patients": [row | {"death_date": ""} for row in tables["patients"]]},
        "admissions, flags": {"admissions": [row | {"covid": "0"} for row in tables["admissions"]]},
        "dispensings": {"dispensings": whole["dispensings"][:12]},
    }.items():
        deliver(**changed)
        with pytest.raises(ValidationFailed, match=f"{what}: records that the last run had are gone"):
            publish(study)
    accepted = publish(study, accept_change="The pharmacy withdrew <i>8</i>")
    record = json.loads((accepted / "manifest.json").read_text())["accepted"]
    assert (record["reason"], "8 of 20 rows" in record["findings"][0]) == ("The pharmacy withdrew <i>8</i>", True)
    assert "withdrew &lt;i&gt;8" in (accepted / "release" / "report.html").read_text(encoding="utf-8")
    # The next run compares with the accepted one, and after its withdrawal with the first, even from the cache.
    again = publish(study)
    assert json.loads((again / "manifest.json").read_text())["accepted"] is None
    assert cli("withdraw", accepted, "--reason", "Cut after all", "--json").json["latest"] == str(again)
    assert cli("withdraw", again, "--reason", "Cut after all", "--json").json["latest"] == str(first)
    with pytest.raises(ValidationFailed, match="dispensings"):
        publish(study)
    with staged_run(load_study(study), Store(first.parent)) as run, pytest.raises(InputError, match="was withdrawn"):
        run.repeated(json.loads((again / "manifest.json").read_text())["fingerprint"])
    assert cli("withdraw", first, "--reason", "All wrong", "--json").json["latest"] is None
    assert "is withdrawn" in cli("verify", first.parent).err


@pytest.mark.parametrize(
    ("last", "status"),
    [
        ("plain,2019-01", 3),
        ("pl4", 3),
        ('plain,"2019-01', 3),
        ("plain,2019-01-01,A10BA02", 0),
        ("plain,2019-01-01\n", 0),
    ],
)
def test_a_file_that_breaks_off_in_a_row_is_refused(last, status, tmp_path):
    study = quick_study(tmp_path)
    with (tmp_path / "extract" / "dispensings.csv").open("a") as file:
        file.write(last)
    found = checked(study)
    assert (found["status"], "file ends" in found["err"]) == (status, bool(status))


@pytest.mark.slow
def test_a_ready_table_is_guarded_too_and_a_cut_in_its_last_cell_shows_against_the_last_run(tmp_path):
    study = table_study(
        tmp_path, frame := two_kinds().with_row_index("patient_id"), "clusters = 1\nsensitivity = false"
    )
    release = publish(study) / "release"
    assert "not followed in time" in (release / "report.html").read_text(encoding="utf-8")
    (release / "notes.txt").touch()  # the run no longer verifies, but still tells what was delivered
    whole = (path := tmp_path / "table.csv").read_bytes()
    for content in (whole[:-1], whole[:-6]):
        path.write_bytes(content)
        with pytest.raises(ValidationFailed, match="ends in the middle of a row"):
            publish(study)
    frame.filter(pl.col("hospital") != "H03").write_csv(path)
    with pytest.raises(ValidationFailed, match="table, H03: a hospital has lost"):
        publish(study)
    frame.with_columns(pl.col("patient_id") + 100).write_csv(path)
    with pytest.raises(ValidationFailed, match=r"table, patient_id: .* 100 of 600"):
        publish(study)


@pytest.mark.slow
def test_one_recent_death_does_not_hide_a_late_registry(tmp_path):
    office, recent = Office(tmp_path), pl.when(ROW == 0).then(date(2025, 1, 31)).otherwise("death_date")
    office.deliver(date(2025, 1, 31), date(2024, 8, 31), patients=lambda people: people.with_columns(death_date=recent))
    release = publish(office.study) / "release"
    assert max(row["period"] for row in read_rows(release / "tables" / "trend.csv") if row["mortality"]) == "2024 Q2"
    assert "few deaths from 2024-0" in (release / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_stale_data_through_is_warned_of_unless_the_study_is_closed(tmp_path):
    office = Office(tmp_path, "data_through = 2024-06-30")
    office.deliver(date(2024, 9, 30))
    assert "admissions, up to 2024-09: there are stays long after data_through" in cli("check", office.study).err
    office.study.write_text(office.study.read_text().replace("index.from", "index.to = 2024-05-31\nindex.from"))
    assert "data_through" not in cli("check", office.study).err
    office.study.write_text(office.study.read_text().replace("index.from", "lag_days = 9\nindex.from"))
    assert "Keep one of them" in cli("check", office.study).err


@pytest.mark.slow
def test_late_deaths_are_told_from_new_ones_and_hold_the_trend_back(tmp_path):
    """A third of the deaths take three months to be registered, which lag_days does not allow for."""
    office, runs = Office(tmp_path, "lag_days = 0"), []
    for day in (date(2024, 10, 31), date(2025, 2, 5)):
        slow = (ROW % 3 == 0) & (pl.col("death_date") > day - timedelta(90))
        known = pl.when(~slow).then("death_date")
        office.deliver(day, patients=lambda people, known=known: people.with_columns(death_date=known))
        runs.append(publish(office.study))
    through = cli("diff", *runs, "--json").json["data_through"]
    died = pl.read_csv(runs[1] / "restricted" / "changes.csv").filter(change="died")
    assert died.filter(reason="late")["date"].max() <= through[0] < died.filter(reason="new")["date"].min()
    page = (runs[1] / "release" / "report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("A larger lag_days", "Late-registered deaths", "October 2024 in the last run"))
    for run in (runs[1], publish(office.study)):  # a repeat finds no late death, but remembers the delay
        complete = {row["period"]: row["complete"] for row in read_rows(run / "release" / "tables" / "trend.csv")}
        assert (complete["2024 Q3"], complete["2024 Q4"]) == ("true", "false")


@pytest.fixture
def store(tmp_path):
    """With one run, made two days ago."""
    (run,) = (ROOT / "tests" / "stored" / "extract-0.3").iterdir()
    name = f"{datetime.now(UTC) - timedelta(2):%Y%m%dT%H%M%SZ}-{'0' * 12}"
    shutil.copytree(run, tmp_path / "test" / name, ignore=shutil.ignore_patterns("re*"))
    return Store(tmp_path / "test")


@pytest.mark.slow
def test_a_study_is_overdue_after_a_missed_slot_or_past_an_age(store):
    def problems(*options):
        outcome = cli("runs", store.folder.parent, "--check", "--json", *options)
        assert outcome.status == 3 * bool(outcome.json["problems"])
        return " ".join(outcome.json["problems"])

    assert (problems(), problems("--max-age", 3)) == ("", "")
    assert "It has no run from the last 1 days that has not been withdrawn" in problems("--max-age", 1)
    Schedule.start(store, "0 6 * * *", "Europe/Rome")
    assert "test is overdue. It was due to run at" in problems()
    store.note_unchanged(datetime.now(UTC))
    assert problems() == ""
    with store.locked(print), store.staging():
        assert problems() == ""
        os.utime(store.failures.running, (0, 0))
        assert "at one stage for over a day" in problems()
    assert "holds no runs of any study" in cli("runs", store.runs()[0], "--check").err


def test_a_full_disk_gives_up_its_reserve_for_the_record(store):
    store.failures.begin("start")
    reserve, write = store.folder / ".reserve", Path.write_bytes

    def full(path, content):
        return write(Path("/dev/full") if reserve.exists() or len(content) > 1000 else path, content)

    with mock.patch.object(Path, "write_bytes", full):
        record = store.failures.write("publish", "No space left", {"rejected.csv": bytes(2000)})
    assert ("No space left" in record.read_text(), list(record.parent.iterdir())) == (True, [record])


def test_duckdbs_errors_of_input_and_output_get_the_systems_number(tmp_path):
    with pytest.raises(OSError, match=os.strerror(errno.ENOENT)) as raised, explaining_duckdb(), duckdb.connect() as db:
        db.execute(f"COPY (SELECT 1) TO '{tmp_path / 'no' / 'a.csv'}'")
    assert raised.value.errno == errno.ENOENT


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # from within Apprise
def test_a_bad_address_is_refused_without_being_shown_and_a_dead_one_fails_nothing(monkeypatch, free_port, caplog):
    assert check_addresses() == []
    monkeypatch.setenv("FRAILMIX_NOTIFY_SIGNAL", f"json://user:hunter2@127.0.0.1:{free_port()}")
    assert check_addresses() == ["signal"]
    notify("signal", "title", "body")
    assert "hunter2" not in caplog.text
    monkeypatch.setenv("FRAILMIX_NOTIFY", "smpt://user:hunter2@127.0.0.1")
    with pytest.raises(InputError, match="Address 1 in FRAILMIX_NOTIFY is not") as raised:
        check_addresses()
    assert "hunter2" not in str(raised.value)
