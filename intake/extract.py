"""From an extract's files to the native tables of `native.py`, with an account of every row."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import polars as pl

from ..common.native_tables import NATIVE_TABLES
from ..common.rule_count import RuleCount
from .database import Database
from .formats.files import rows_by_file, table_files
from .input_settings import ExtractSettings
from .layout import Layout, Table
from .problems import Problems
from .staging.extract_table import ExtractTable
from .staging.fields import count_values
from .staging.native_views import create_native_tables
from .staging.reading import read_fields
from .staging.row_checks import apply_rules
from .staging.summaries import calendar, value_counts, vocabulary

_WITHOUT = {
    "er_visits": "heart failure seen only in the emergency room is missed",
    "dispensings": "the MCS counts diagnoses alone and is too low",
    "covid": "COVID stays there are found by their diagnosis codes",
    "transfer": "transfers there are found only from neighbouring stays",
    "drg": "heart failure there is found by diagnosis codes alone",
    "exit_date": "patients who moved away count as alive",
}

_REJECTED_COLUMNS = {"table": pl.String, "file": pl.String, "row": pl.Int64, "column": pl.String, "rule": pl.String}


@dataclass(frozen=True)
class Extract:
    counts: list[RuleCount]
    rows: pl.DataFrame
    """For each `table` and `file`, its rows `read`, `kept` and `set_aside`."""
    rejected: pl.DataFrame
    """Each row set aside, once, under the first rule that it broke."""
    calendar: pl.DataFrame
    notes: list[str]
    rows_by_file: dict[str, int]


def extract_files(settings: ExtractSettings, layout: Layout, problems: Problems) -> dict[str, list[Path]]:
    files = {}
    for name in layout.tables:
        with problems.noted():
            files[name] = table_files(settings.path, layout, name)
    return files


def read_extract(db: Database, settings: ExtractSettings, layout: Layout) -> Extract:
    problems = Problems()
    files = extract_files(settings, layout, problems)
    tables = {
        name: ExtractTable(db, name, layout.tables.get(name, Table(file=(), columns={}))) for name in NATIVE_TABLES
    }
    for name, records in tables.items():
        records.open(files.get(name, []), settings.path, settings.encoding, problems)
        count_values(db, records.fields(), problems)
    fields = {name: records.fields() for name, records in tables.items()}
    read_fields(fields, settings.date_order, problems)
    problems.raise_any()

    apply_rules(db, tables)
    create_native_tables(db, tables)
    db.store("vocabulary", vocabulary(fields))

    rejected = pl.concat(
        [pl.DataFrame(schema=_REJECTED_COLUMNS), *(part for t in tables.values() for part in t.rejected())]
    )
    counts = [*(count for records in tables.values() for count in records.counts), *value_counts(fields)]
    return Extract(
        counts,
        _accounts(tables, rejected),
        rejected,
        calendar(fields),
        list(dict.fromkeys([*layout.notes, *_notes(tables)])),
        rows_by_file(part.source for records in tables.values() for part in records.parts),
    )


def _accounts(tables: dict[str, ExtractTable], rejected: pl.DataFrame) -> pl.DataFrame:
    rows = []
    for name, records in tables.items():
        for part in records.parts:
            gone = rejected.filter(table=name, file=part.source.label).height
            rows.append((name, part.source.label, part.rows, part.rows - gone, gone))
    return pl.DataFrame(rows, ["table", "file", "read", "kept", "set_aside"], orient="row")


def _notes(tables: dict[str, ExtractTable]) -> Iterator[str]:
    """What is undercounted for want of an optional table or column."""
    for name in ("er_visits", "dispensings"):
        if not tables[name].rows:
            yield f"The extract has no {name}, so {_WITHOUT[name]}"
    for records in tables.values():
        for column, absence in records.absences():
            yield f"{absence}, so {_WITHOUT[column]}" if column in _WITHOUT else absence
        yield from _doubtful_mappings(records, long_diagnoses=bool(tables["diagnoses"].parts))
    if not (tables["patients"].has("death_date") or tables["deaths"].parts):
        yield "The extract has no death registry, so deaths after discharge are missed and mortality is too low"
    if any(field.column.parts for field in tables["patients"].fields()):
        yield "Where a birth has no month it is placed in July, and where it has no day, on the 15th"


def _doubtful_mappings(records: ExtractTable, long_diagnoses: bool) -> Iterator[str]:
    """Lines of a layout that can be read, but are seldom meant."""
    for part in records.parts:
        dates = [some[0] for some in part.fields.values() if some[0].role.kind == "date" and some[0].index is not None]
        for one, other in combinations(dates, 2):
            if one.index == other.index:
                yield (
                    f"{one.name} and {other.name} are read from the same column of {records.name}, so one of them is "
                    f"wrong. Check their lines under [extract.tables.{records.name}]"
                )
        coded = part.fields.get("diagnoses", [])
        alone = records.name == "admissions" and len(coded) == 1 and not long_diagnoses
        if alone and all(len(codes.valid) < 2 for codes in coded[0].values.values()):
            yield (
                "Only one diagnosis a stay is read, so most conditions are missed. If there are more columns, "
                "list them all in diagnoses under [extract.tables.admissions]"
            )
