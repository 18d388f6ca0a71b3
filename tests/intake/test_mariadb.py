"""MariaDB as a study's input, on a real server."""

import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from reading import assert_edge_cohort, assert_edge_records, read, refusal
from support import QUICK_MODEL, cli, edge_tables, write_study
from writers import typed, write_mariadb

from frailmix.intake.delivery import tables
from frailmix.intake.delivery.databases.connecting import connect
from frailmix.intake.settings import ExtractSettings

pytestmark = pytest.mark.slow


@pytest.fixture
def office(mariadb):
    """Load the edge extract, and give a function that runs statements."""
    write_mariadb({name: typed(rows) for name, rows in edge_tables().items()}, mariadb)
    with mariadb.connect() as connection, connection.cursor() as cursor:

        def run(*statements):
            for statement in statements:
                cursor.execute(statement)
            return cursor.fetchall()

        yield run


def study_at(folder, url, extract=""):
    return write_study(folder, extract=extract, more=QUICK_MODEL, source=f'url = "{url}"')


@pytest.mark.parametrize("scheme", ["mysql", "mariadb", "mysql+pymysql", "mysql+mysqlconnector"])
def test_the_edge_extract_gives_its_cohort(scheme, office, mariadb, tmp_path):
    office("ALTER TABLE admissions MODIFY covid BIT(1), MODIFY transfer BOOL, MODIFY discharge_date DATETIME(3)")
    reading = assert_edge_cohort(study_at(tmp_path, mariadb.url.replace("mysql", scheme, 1)))
    assert "snapshot" not in reading.messages


@pytest.mark.parametrize(("scheme", "streams"), [("mysql", True), ("mysql+mysqlconnector", False)])
def test_a_driver_streams_a_table_or_is_warned_of(scheme, streams, office, mariadb):
    """The server cannot have ended a query whose result is larger than the network's buffers and is not yet fetched."""
    office("CREATE VIEW long_table AS SELECT repeat('x', 100) AS cell FROM seq_1_to_600000")
    with connect(ExtractSettings(url=mariadb.url.replace("mysql", scheme, 1))) as connection:
        batches = connection.batches("long_table", ["cell"])
        next(batches)
        running = office("SELECT info FROM information_schema.processlist WHERE db = database()")
        assert any("FROM long_table" in (query or "") for (query,) in running) == streams
        assert any("whole in memory" in warning for warning in connection.warnings) != streams
        batches.close()


def test_an_absent_driver_gives_the_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pymysql", None)
    assert 'pip install ".[mysql]"' in refusal(study_at(tmp_path, "mysql://me@127.0.0.1:1/db"))


def as_midnights_in_rome(office):
    """Store each admission as the instant of its midnight in Rome's winter time."""
    office("SET time_zone = '+01:00'", "ALTER TABLE admissions MODIFY admission_date TIMESTAMP NULL")


def test_a_timestamp_has_its_date_in_the_studys_zone(office, mariadb, tmp_path):
    as_midnights_in_rome(office)
    assert_edge_records(study_at(tmp_path, mariadb.url, 'timezone = "Europe/Rome"'))
    assert "seem to be midnights in local time" in refusal(study_at(tmp_path, mariadb.url))


def test_a_timestamp_has_its_date_in_the_servers_zone_if_the_study_has_none(office, mariadb, tmp_path):
    as_midnights_in_rome(office)
    url = f"{mariadb.url}?init_command=SET time_zone = '%2B01:00'"
    assert "time zone of the database server" in assert_edge_records(study_at(tmp_path, url)).messages


@pytest.mark.parametrize("kind", ["DATE", "DATETIME", "TIMESTAMP NULL"])
@pytest.mark.parametrize("scheme", ["mysql", "mysql+mysqlconnector"])
def test_a_zero_date_of_death_must_be_explained(kind, scheme, office, mariadb, tmp_path):
    office(
        f"ALTER TABLE patients MODIFY death_date {kind}",
        "UPDATE patients SET death_date = '0000-00-00' WHERE death_date IS NULL",
        "UPDATE admissions SET discharge_date = '0000-00-00' WHERE discharge_date IS NULL",
    )
    url = mariadb.url.replace("mysql", scheme, 1)
    reading = read(study_at(tmp_path, url))
    assert reading.stops
    (shown,) = re.findall("with '(0000.*?)': a date of death or exit is a special missing value", reading.messages)
    assert_edge_records(study_at(tmp_path, url, f'tables.patients.death_date = {{ values = {{ "{shown}" = "" }} }}'))


def test_the_six_digits_of_a_float(office, mariadb, tmp_path):
    office("UPDATE admissions SET hospital_id = '1234567'", "ALTER TABLE admissions MODIFY hospital_id FLOAT")
    assert "exact only below 1,000,000" in refusal(study_at(tmp_path, mariadb.url))


RELOADS = {
    "update": ["UPDATE patients SET death_date = NULL"],
    "truncate": ["TRUNCATE patients"],
    "rename": ["RENAME TABLE patients TO old_patients, new_patients TO patients"],
}


@pytest.fixture
def reload_during_the_copy(office, mariadb, monkeypatch):
    """Give a function after which the first table's copy lets a load run, until the load ends or has to wait."""
    office("CREATE TABLE new_patients LIKE patients", "INSERT INTO new_patients SELECT * FROM patients LIMIT 5")
    waiting = "SELECT 1 FROM information_schema.processlist WHERE db = database() AND state LIKE 'Waiting for%lock'"
    copy_table, loads = tables.copy_table, []

    def load(statements):
        with mariadb.connect() as connection, connection.cursor() as cursor:
            for statement in statements:
                cursor.execute(statement)

    def start(statements):
        def copy_and_load(*arguments):
            copy = copy_table(*arguments)
            if not loads:
                loads.append(pool.submit(load, statements))
                while not loads[0].done() and not office(waiting):
                    time.sleep(0.01)
            return copy

        monkeypatch.setattr(tables, "copy_table", copy_and_load)

    with ThreadPoolExecutor(1) as pool:
        yield start
        loads[0].result()


@pytest.mark.parametrize("reload", RELOADS)
def test_a_reload_during_the_copy_gives_the_earlier_state(reload, reload_during_the_copy, mariadb, tmp_path):
    reload_during_the_copy(RELOADS[reload])
    assert_edge_records(study_at(tmp_path, mariadb.url))


@pytest.mark.parametrize("engine", ["MyISAM", "Aria"])
def test_a_change_to_a_table_without_snapshots_gives_a_retry(engine, reload_during_the_copy, office, mariadb, tmp_path):
    office(f"ALTER TABLE patients ENGINE = {engine}")
    reload_during_the_copy(RELOADS["update"])
    with pytest.raises(ConnectionError, match="The table patients changed while the database was being read"):
        read(study_at(tmp_path, mariadb.url))
    assert "snapshot" not in read(study_at(tmp_path, mariadb.url)).messages


def test_a_view_that_may_have_no_snapshot_is_named(office, mariadb, tmp_path):
    office("ALTER TABLE patients RENAME TO kept, ENGINE = MyISAM", "CREATE VIEW patients AS SELECT * FROM kept")
    assert "may not give a snapshot of patients" in assert_edge_records(study_at(tmp_path, mariadb.url)).messages


def test_a_user_who_may_read_only_some_columns_is_as_safe(reload_during_the_copy, office, mariadb, tmp_path):
    user = f"{mariadb.url.rpartition('/')[2]}@'127.0.0.1'"
    office(
        "ALTER TABLE patients ADD surname text, ENGINE = MyISAM",
        f"CREATE USER {user} IDENTIFIED BY '{mariadb.password}'",
        *(f"GRANT SELECT ON {name} TO {user}" for name in ("admissions", "er_visits", "dispensings")),
        f"GRANT SELECT (patient_id, sex, birth_date, death_date, exit_date) ON patients TO {user}",
    )
    url = re.sub("//.*@", f"//{user.partition('@')[0]}@", mariadb.url)
    assert_edge_records(study_at(tmp_path, url))
    reload_during_the_copy(RELOADS["update"])
    with pytest.raises(ConnectionError, match="The table patients changed"):
        read(study_at(tmp_path, url))


@pytest.mark.parametrize("scheme", ["mysql", "mysql+mysqlconnector"])
def test_a_wrong_password_is_named_and_not_shown(scheme, mariadb, tmp_path, monkeypatch):
    monkeypatch.setenv("FRAILMIX_DATABASE_PASSWORD", "s3cr3t")
    outcome = cli("check", study_at(tmp_path, mariadb.url.replace("mysql", scheme, 1)))
    assert (outcome.status, "FRAILMIX_DATABASE_PASSWORD" in outcome.err, "s3cr3t" in outcome.err) == (2, True, False)


def test_a_view_works_out_its_dates_in_the_servers_zone(office, mariadb, tmp_path):
    as_midnights_in_rome(office)
    columns = ", ".join(name for name in edge_tables()["admissions"][0] if name != "admission_date")
    office(
        "ALTER TABLE admissions RENAME TO kept",
        f"CREATE VIEW admissions AS SELECT {columns}, date(admission_date) AS admission_date FROM kept",
    )
    url = f"{mariadb.url}?init_command=SET time_zone = '%2B01:00'"
    assert_edge_records(study_at(tmp_path, url, 'timezone = "Europe/Rome"'))
