"""Databases as a study's input. Those that need PostgreSQL use a real server."""

import json
import re
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest
from reading import assert_edge_records, copied, refusal
from support import QUICK_MODEL, cli, edge_tables, publish, read_rows, two_kinds, write_study
from writers import typed, write_duckdb, write_postgres, write_sqlite

from frailmix.common.user_errors import InputError
from frailmix.intake.delivery.databases.errors import failed_connection, failed_query
from frailmix.intake.ready.reading import read_table

pytestmark = pytest.mark.slow


def edge_frames():
    return {name: typed(rows) for name, rows in edge_tables().items()}


def study_at(folder, url, extract=""):
    return write_study(folder, extract=extract, more=QUICK_MODEL, source=f'url = "{url}"')


@pytest.fixture
def office(postgres):
    write_postgres(edge_frames(), postgres)
    with postgres.connect() as connection:
        yield connection


def through_view(office, table, condition):
    office.execute(
        f"ALTER TABLE {table} RENAME TO stored; CREATE VIEW {table} AS SELECT * FROM stored WHERE {condition}"
    )


def test_the_edge_extract_from_postgresql_with_its_own_types(office, postgres, tmp_path):
    office.execute(
        """CREATE SCHEMA "Regione"; ALTER TABLE admissions RENAME TO "Ricoveri 100%";
        ALTER TABLE "Ricoveri 100%" ALTER admission_date TYPE timestamptz
                USING admission_date::timestamp AT TIME ZONE 'Europe/Rome',
            ALTER covid TYPE boolean USING covid = 1, ALTER drg TYPE numeric(5, 1), ALTER dx1 TYPE char(8);
        UPDATE patients SET exit_date = 'infinity' WHERE exit_date IS NULL;
        ALTER TABLE "Ricoveri 100%" SET SCHEMA "Regione"; ALTER TABLE patients SET SCHEMA "Regione";
        CREATE VIEW "Regione".er_visits AS TABLE er_visits;
        CREATE MATERIALIZED VIEW "Regione".dispensings AS TABLE dispensings"""
    )
    assert "has no table 'patients'" in refusal(study_at(tmp_path, postgres.url))
    lines = 'db_schema = "Regione"\ntimezone = "Europe/Rome"\ntables.admissions.file = "ricoveri*"'
    assert_edge_records(study_at(tmp_path, postgres.url, lines))


def test_the_manifest_has_the_contents_hash_and_nothing_has_the_password(office, postgres, tmp_path):
    run = publish(study_at(tmp_path, postgres.url))
    inputs = json.loads((run / "manifest.json").read_text())["inputs"]
    assert {one["path"]: one["rows"] for one in inputs} == {name: len(rows) for name, rows in edge_tables().items()}
    written = [path for path in (tmp_path / "outputs").rglob("*") if path.is_file()]
    assert not any(
        postgres.password.encode() in path.read_bytes() or "spill" in str(path.relative_to(tmp_path))
        for path in written
    )

    office.execute("UPDATE patients SET sex = sex WHERE patient_id < 'm'")  # moves the rows, and changes nothing
    assert cli("verify", run, "--recompute").status == 0
    office.execute("UPDATE patients SET death_date = '2020-04-01' WHERE patient_id = 'plain'")
    outcome = cli("verify", run, "--recompute")
    assert (outcome.status, "The input patients is not the one that the run recorded" in outcome.err) == (3, True)


def test_a_dropped_connection_publishes_nothing(office, postgres, tmp_path):
    through_view(office, "patients", "patient_id <> 'plain' OR pg_terminate_backend(pg_backend_pid())")
    with pytest.raises(ConnectionError, match="connection to the database was lost"):
        publish(study := study_at(tmp_path, postgres.url))
    assert sorted(path.name for path in (tmp_path / "outputs" / "test").iterdir()) == [".lock", ".reserve"]
    outcome = cli("cohort", study, "--out", tmp_path / "out")
    assert (outcome.status, [*(tmp_path / "out").rglob("*.*")]) == (1, [])


def test_tables_are_read_as_they_were_at_one_moment(office, postgres, tmp_path):
    """The stays are read first, and wait for a lock. Meanwhile the patients change, and the drugs are reloaded."""
    through_view(office, "admissions", "pg_advisory_xact_lock_shared(1)::text = ''")
    office.execute("SELECT pg_advisory_lock(1)")

    def wait_for(waiting):
        while office.execute("SELECT count(*) FROM pg_locks WHERE NOT granted").fetchone()[0] < waiting:
            assert not reading.done()
            time.sleep(0.02)

    with ThreadPoolExecutor() as pool, postgres.connect() as loader:
        reading = pool.submit(assert_edge_records, study_at(tmp_path, postgres.url))
        try:
            wait_for(1)
            office.execute("UPDATE patients SET death_date = '2020-04-01'")
            reloading = pool.submit(loader.execute, "TRUNCATE dispensings")
            wait_for(2)
        finally:
            office.execute("SELECT pg_advisory_unlock(1)")
        reading.result()
        reloading.result()


def test_a_view_cannot_write_and_a_servers_error_quotes_no_patient(office, postgres, tmp_path):
    office.execute("CREATE SEQUENCE counter")
    through_view(office, "patients", "nextval('counter') > 0")
    study = study_at(tmp_path, postgres.url)
    assert "ReadOnlySqlTransaction" in cli("check", study).err
    office.execute("CREATE OR REPLACE VIEW patients AS SELECT * FROM stored WHERE patient_id::int > 0")
    outcome = cli("check", study)
    assert (outcome.status, "InvalidTextRepresentation" in outcome.err, "out_" in outcome.err) == (2, True, False)


def test_a_user_who_may_read_the_needed_columns_only(office, postgres, tmp_path):
    user = postgres.url.rpartition("/")[2]
    office.execute(
        f"""CREATE ROLE {user} LOGIN PASSWORD '{postgres.password}'; ALTER TABLE patients ADD surname text;
        GRANT SELECT ON admissions, er_visits, dispensings TO {user};
        GRANT SELECT (patient_id, sex, birth_date, death_date, exit_date) ON patients TO {user}"""
    )
    assert_edge_records(study_at(tmp_path, re.sub("//.*@", f"//{user}@", postgres.url)))


def test_a_wrong_password_is_named_and_not_shown(postgres, tmp_path, monkeypatch):
    monkeypatch.setenv("FRAILMIX_DATABASE_PASSWORD", "s3cr3t")
    outcome = cli("check", study_at(tmp_path, postgres.url))
    assert (outcome.status, "FRAILMIX_DATABASE_PASSWORD" in outcome.err, "s3cr3t" in outcome.err) == (2, True, False)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ('url = "postgresql://me:s3cr3t@127.0.0.1:1/db"', "holds a password"),
        ('url = "postgresql://me@127.0.0.1:1/db?password=s3cr3t"', "holds a password"),
        ('url = "mssql+pyodbc:///?odbc_connect=UID%3Dme%3BPWD%3Ds3cr3t"', "holds a password"),
        ('path = "postgresql://me:s3cr3t@127.0.0.1:1/db"', "url in place of path"),
        ('url = "host=db password=s3cr3t"', "write it like"),
        ('url = "sqlite:///absent.db"', "does not exist"),
        ('url = "sqlite:///study.toml"', "refused a query"),
        ('url = "duckdb:///study.toml"', "not a DuckDB database"),
        ('url = "mssql+pymssql://me@127.0.0.1:1/db"', "needs the driver 'pymssql'"),
        ('url = "nosuch://me@127.0.0.1:1/db"', "No SQLAlchemy driver"),
        ("", "give either path"),
    ],
)
def test_a_url_that_cannot_be_used(source, message, tmp_path):
    outcome = cli("check", write_study(tmp_path, source=source))
    assert (outcome.status, message in outcome.err, "s3cr3t" in outcome.err) == (2, True, False), outcome.err
    assert not (tmp_path / "absent.db").exists()


def test_sqlite_holds_any_type_in_any_column(tmp_path):
    write_sqlite(edge_frames(), path := tmp_path / "office #1.db")
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute("UPDATE admissions SET admission_date = replace(admission_date, '-', '') WHERE rowid % 2")
        kinds = connection.execute("SELECT DISTINCT typeof(admission_date) FROM admissions").fetchall()
    assert sorted(kinds) == [("integer",), ("text",)]
    before = path.read_bytes()
    assert_edge_records(study_at(tmp_path, "sqlite:///office #1.db"))
    assert path.read_bytes() == before


@pytest.mark.parametrize(("system", "write"), [("sqlite", write_sqlite), ("duckdb", write_duckdb)])
def test_a_ready_table(system, write, tmp_path):
    write({"Coorte": (frame := two_kinds())}, tmp_path / "office.db")
    text = f'name = "a"\n[table]\nurl = "{system}:///office.db"\ndb_table = "coorte"\n[model]\nregressors = "score"'
    (tmp_path / "study.toml").write_text(text)
    assert cli("cohort", tmp_path, "--out", tmp_path / "out").status == 0
    found = [
        (row["hospital"], float(row["time"]), float(row["score"])) for row in read_rows(tmp_path / "out" / "cohort.csv")
    ]
    assert sorted(found) == sorted(frame.select("hospital", "time", "score").rows())


def test_foreign_tables_are_read_with_a_warning(office, postgres, tmp_path):
    server = urlsplit(postgres.url)
    office.execute(
        f"""CREATE EXTENSION postgres_fdw; CREATE SCHEMA elsewhere; ALTER TABLE patients SET SCHEMA elsewhere;
        CREATE SERVER registry FOREIGN DATA WRAPPER postgres_fdw
            OPTIONS (host '{server.hostname}', port '{server.port}', dbname '{server.path[1:]}');
        CREATE USER MAPPING FOR CURRENT_USER SERVER registry
            OPTIONS (user '{server.username}', password '{postgres.password}')"""
    )
    office.execute("IMPORT FOREIGN SCHEMA elsewhere FROM SERVER registry INTO public")
    assert "may not give a snapshot of patients" in assert_edge_records(study_at(tmp_path, postgres.url)).messages


def test_a_domain_over_dates_may_hold_infinity(office, postgres, tmp_path):
    office.execute(
        """CREATE DOMAIN any_day AS date; CREATE DOMAIN last_day AS any_day;
        ALTER TABLE patients ALTER exit_date TYPE last_day, ALTER death_date TYPE any_day;
        UPDATE patients SET exit_date = coalesce(exit_date, 'infinity'),
            death_date = coalesce(death_date, 'infinity')"""
    )
    assert_edge_records(study_at(tmp_path, postgres.url))


def test_a_database_that_does_not_know_its_encoding(postgres, tmp_path):
    with postgres.connect() as connection:
        name = f"{postgres.url.rpartition('/')[2]}_ascii"
        connection.execute(f"CREATE DATABASE {name} ENCODING 'SQL_ASCII' TEMPLATE template0")
    with postgres.connect(name) as connection:
        rows = r"(1, 1, E'Forl\xec'), (2, 0, E'Forl\xc3\xac'), (3, 1, 'Alba'), (4, 0, 'Alba')"
        connection.execute(f"CREATE TABLE t (time int, status int, hospital text); INSERT INTO t VALUES {rows}")
    (tmp_path / "study.toml").write_text(f'name = "a"\n[table]\nurl = "{postgres.url}_ascii"\ndb_table = "t"')
    with copied(tmp_path) as (db, study, delivery):
        table = read_table(db, study.table, delivery, {"hospital": "hospital"})
    assert table.frame["hospital"].to_list() == ["Forlì", "Forlì", "Alba", "Alba"]
    assert "read as cp1252" in table.notes[0]


def test_ids_in_a_short_float_of_postgresql(office, postgres, tmp_path):
    office.execute("ALTER TABLE admissions ALTER hospital_id TYPE real USING 30901001")
    assert "exact only below 16,777,216" in refusal(study_at(tmp_path, postgres.url))


def test_a_view_that_is_refreshed_as_the_snapshot_begins_gives_a_retry(office, postgres, tmp_path):
    """A materialised view cannot be locked before the snapshot, which therefore begins while the load holds it."""
    office.execute("ALTER TABLE patients RENAME TO stored; CREATE MATERIALIZED VIEW patients AS TABLE stored")
    with ThreadPoolExecutor() as pool, postgres.connect() as loader:
        with loader.transaction():
            loader.execute("REFRESH MATERIALIZED VIEW patients")
            reading = pool.submit(assert_edge_records, study_at(tmp_path, postgres.url))
            waiting = "SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"
            while not reading.done() and not office.execute(waiting).fetchall():
                time.sleep(0.02)
        with pytest.raises(ConnectionError, match="The table patients changed"):
            reading.result()


@pytest.mark.parametrize(
    ("arguments", "is_refusal"),
    [
        (("HYT00", "[HYT00] [Microsoft][ODBC Driver 18 for SQL Server]Login timeout expired (0)"), False),
        (("08001", "[08001] TCP Provider: Error code 0x2749, access denied by a firewall"), False),
        (("28000", "[28000] Accesso non riuscito per l'utente 'me'. (18456)"), True),
        (((18456, b"Anmeldung fehlgeschlagen"),), True),
        ((SimpleNamespace(code=1017),), True),
        ((SimpleNamespace(code=12541),), False),
    ],
)
def test_a_failed_connection_is_judged_by_its_code(arguments, is_refusal):
    """The errors have the forms that pyodbc, pymssql and oracledb document. No such server is at hand."""
    explained = failed_connection(Exception(*arguments), None)
    assert isinstance(explained, InputError) == is_refusal
    assert ("PASSWORD" in str(explained)) == is_refusal


def test_sql_server_without_snapshots_names_the_cause():
    error = Exception("42000", "[42000] [SQL Server]Transazione di isolamento dello snapshot non riuscita. (3952)")
    assert "ALLOW_SNAPSHOT_ISOLATION" in str(failed_query(error))


def test_a_view_works_out_its_dates_in_the_databases_own_zone(office, postgres, tmp_path):
    columns = ", ".join(name for name in edge_tables()["admissions"][0] if name != "admission_date")
    office.execute(
        f"""ALTER DATABASE {postgres.url.rpartition("/")[2]} SET TimeZone = 'Europe/Rome';
        ALTER TABLE admissions ALTER admission_date TYPE timestamptz
            USING admission_date::timestamp AT TIME ZONE 'Europe/Rome';
        ALTER TABLE admissions RENAME TO stored;
        CREATE VIEW admissions AS SELECT {columns}, admission_date::date FROM stored;
        ALTER TABLE patients ALTER exit_date TYPE timestamptz
            USING coalesce(exit_date, 'infinity')::timestamp AT TIME ZONE 'Europe/Rome'"""
    )
    assert_edge_records(study_at(tmp_path, postgres.url, 'timezone = "Europe/Rome"'))
