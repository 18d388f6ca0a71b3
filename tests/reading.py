"""Reading a table or an extract, and building a cohort, without the command and the stages around them."""

import atexit
import tempfile
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import polars as pl
import pytest
from support import EDGE, read_rows

from frailmix.cohort.build import Cohort, apply_cohort_rules
from frailmix.common.native_tables import STAGED_TABLES
from frailmix.common.user_errors import InputError
from frailmix.flows.stages.hash_inputs import find_files
from frailmix.flows.study.loading import load_study
from frailmix.intake.database import Database, open_database
from frailmix.intake.delivery.tables import copy_from_database, find_at
from frailmix.intake.extract import Extract, read_extract, wanted_tables
from frailmix.intake.formats.source import Request
from frailmix.intake.ready.reading import TABLE, read_table, wanted_table
from frailmix.intake.settings import DatabaseSettings, TableSettings
from frailmix.validation.extract_checks import last_event
from frailmix.validation.findings import describe, judge

_FAILS = pl.col("status") == "fail"


@dataclass(frozen=True)
class Reading:
    extract: Extract
    findings: pl.DataFrame
    records: dict | None = None
    cohort: Cohort | None = None

    @property
    def stops(self):
        return not self.findings.filter(_FAILS, "fatal").is_empty()

    @property
    def messages(self):
        """The errors and warnings that a command would print."""
        always_told = pl.col("fatal") | pl.col("rule").is_in(["repeated_row", "malformed_codes"])
        told = self.findings.filter(_FAILS | (always_told & (pl.col("status") == "tolerated")))
        return "\n".join([*describe(told), *self.extract.notes])

    @property
    def failures(self):
        """Each rule that some row failed, under its name and table."""
        return {(row["rule"], row["table"]): row for row in self.findings.rows(named=True) if row["failed"]}

    @property
    def rows(self):
        """The cohort, as cohort.csv would have it."""
        return as_text(self.cohort.patients)

    def by_patient(self, column):
        return {row["patient_id"]: row[column] for row in self.rows}


def as_text(frame):
    return frame.cast(pl.String).fill_null("").rows(named=True)


@cache
def _duckdb():
    """Start DuckDB once, because starting it takes as long as reading a small table."""
    atexit.register((stack := ExitStack()).close)
    return stack.enter_context(open_database(DatabaseSettings()))


@contextmanager
def _empty_database():
    """Put a new database in the last one's place. As the only one, it is where every new connection works."""
    shared = _duckdb()
    last, new = shared.value("SELECT current_database()"), shared.name("test")
    shared.run(f"ATTACH ':memory:' AS {new}; USE {new}; DETACH {last}")
    with shared.connection.cursor() as connection, tempfile.TemporaryDirectory() as scratch:
        connection.execute("SET enable_progress_bar = false")
        yield Database(connection, Path(scratch))


def opened(path, names):
    """Return all that a file's reader hands on: its header, its types, its labels and its cells."""
    with _empty_database() as db:
        (file,) = find_at(path, TABLE).tables[TABLE]
        (source,) = file.open(db, Request(names, "cp1252"))
        cells = db.rows(f"FROM {source.relation} ORDER BY record")
    return source.header, source.types, source.numeric, source.labels, source.zones, source.ragged, cells


def read_columns(path, kinds, spare=(), **settings):
    """Read some columns of a ready table."""
    with _empty_database() as db:
        return read_table(db, TableSettings(path=path, **settings), find_at(path, TABLE), kinds, spare=spare)


@contextmanager
def copied(path):
    """Copy the ready table of a study from its database."""
    study = load_study(path)
    with _empty_database() as db:
        wanted = wanted_table(study.table, study.table_kinds)
        yield db, study, copy_from_database(study.table, wanted, study.resources, db.scratch)


@contextmanager
def _staged(path):
    study = load_study(path)
    with _empty_database() as db:
        if study.extract.url:
            delivery = copy_from_database(study.extract, wanted_tables(study.layout), study.resources, db.scratch)
        else:
            delivery = find_files(study)
        yield study, db, read_extract(db, study.extract, study.layout, delivery)


def read(path, with_records=False):
    """Read a study's extract, and judge what the reader counted."""
    with _staged(path) as (study, db, extract):
        records = _records(db, extract) if with_records else None
    return Reading(extract, judge(extract.counts, study.validation), records)


def _records(db, extract):
    """Return all that the cohort's rules can see, in a form that does not depend on the order of rows or columns."""
    extract.select_dispensings("patients")
    records = {"vocabulary": set(db.rows("FROM vocabulary"))}
    known = {value for _, value, _ in records["vocabulary"]}

    def comparable(cell):
        """A blank or malformed code matches nothing, in whatever form it is kept."""
        if isinstance(cell, list):
            return sorted(known.intersection(cell))
        return None if cell == "" else cell

    for table in (*STAGED_TABLES, "patients_dispensings"):
        records[table] = sorted(([*map(comparable, row)] for row in db.rows(f"FROM {table}")), key=repr)
    return records


def built(path, stops=False):
    """Read a study's extract and build its cohort. `stops` says whether a rule is expected to stop the run."""
    with _staged(path) as (study, db, extract):
        through = study.cohort.data_through or last_event(extract.calendar)
        cohort = apply_cohort_rules(db, study.cohort, through, extract.select_dispensings)
    reading = Reading(extract, judge([*extract.counts, *cohort.counts], study.validation), cohort=cohort)
    assert reading.stops == stops, reading.messages
    return reading


def built_table(path, query):
    """Build a study's cohort, and return the rows of a query on the tables that this leaves."""
    with _staged(path) as (study, db, extract):
        apply_cohort_rules(db, study.cohort, study.cohort.data_through, extract.select_dispensings)
        return db.rows(query)


def refusal(path):
    """Return the message with which a study or its input is refused."""
    with pytest.raises(InputError) as refused:
        built(path)
    assert refused.value.exit_status == 2
    return str(refused.value)


def assert_edge_cohort(path):
    reading = built(path)
    assert reading.rows == read_rows(EDGE / "expected_cohort.csv")
    assert as_text(reading.cohort.attrition) == read_rows(EDGE / "expected_attrition.csv")
    return reading


@cache
def edge_reading():
    return read(EDGE / "study.toml", with_records=True)


def assert_edge_records(path):
    """Check that every record is read as in the edge cases' own files, whose cohort is checked byte for byte."""
    reading = read(path, with_records=True)
    assert not reading.stops, reading.messages
    assert reading.records == edge_reading().records
    return reading
