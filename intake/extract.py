"""From an extract's files to the native tables of `native_tables.py`, with an account of every row."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import polars as pl

from ..common.hospital_codes import HospitalCodes
from ..common.rule_count import RuleCount
from .checks.deaths import has_registry, lists_residents
from .checks.heaped_dates import count_heaps
from .checks.row_checks import apply_rules
from .checks.summaries import calendar, value_counts, vocabulary
from .checks.wrong_systems import check_systems
from .database import Database
from .delivery.tables import Delivery, Wanted, rows_by_file
from .formats.source import cut_files, line_ends
from .hospital_names import name_hospitals
from .layout import Layout
from .problems import Problems
from .settings import ExtractSettings
from .staging.code_systems import assign_systems
from .staging.extract_table import ExtractTable, Tables
from .staging.filters import LeftOut, account_for
from .staging.native_views import create_native_tables, select_dispensings
from .staging.opening import open_tables
from .staging.reading import ROUGH_BIRTHS, Fields, read_diagnosis_fields, read_fields

_WITHOUT = {
    "er_visits": "conditions that were seen only in the emergency room are missed",
    "dispensings": "conditions known only from a patient's drugs are missed, and scores that count drugs are too low",
    "covid": "COVID stays in those records are found by their diagnosis codes",
    "transfer": "transfers in those records are found only by comparing the dates of a patient's stays",
    "non_acute": (
        "any rehabilitation and long-term stays in those records count as acute stays. To tell them apart, set "
        'non_acute = { column = "its name" } under [extract.tables.admissions]'
    ),
    "drg": "the prior condition is found in those records only by its diagnosis codes",
    "exit_date": "patients who moved away are counted as alive",
}

_REJECTED_COLUMNS = {"table": pl.String, "file": pl.String, "row": pl.Int64, "column": pl.String, "rule": pl.String}


@dataclass(frozen=True)
class Extract:
    counts: list[RuleCount]
    rows: pl.DataFrame
    """For each `table` and `file`, its rows `read`, `kept` and `set_aside`."""
    rejected: pl.DataFrame
    """Each row set aside, once, under the first rule that it broke."""
    left_out: pl.DataFrame
    """The rows that are sound but not used, counted by value and reason."""
    calendar: pl.DataFrame
    notes: list[str]
    rows_by_file: dict[str, int]
    line_ends: dict[str, bool]
    hospital_codes: HospitalCodes
    in_hospital_only: bool
    """The only deaths that it records are those at the end of a stay."""
    select_dispensings: Callable[[str], None]
    """Given a table of patients, makes a view of their dispensings without another pass over everyone's ids."""


def wanted_tables(layout: Layout) -> dict[str, Wanted]:
    return {
        name: Wanted(
            table.file,
            table.names,
            table.optional,
            f"Add that table, or give its name as file under [extract.tables.{name}].",
            layout.warning_if_unreadable(name),
        )
        for name, table in layout.tables.items()
    }


def read_extract(db: Database, settings: ExtractSettings, layout: Layout, delivery: Delivery) -> Extract:
    problems = Problems(delivery.errors)
    tables = open_tables(db, settings, layout, delivery, problems)
    fields = _read_values(db, tables, settings, problems)
    systems = list(check_systems(tables, settings))
    hospital_codes, unnamed = name_hospitals(tables["hospitals"], tables["admissions"])

    apply_rules(db, tables)
    create_native_tables(db, tables, lists_residents(tables["deaths"]))
    db.store("vocabulary", vocabulary(fields))
    days = calendar(fields)

    rejected = pl.concat(
        [pl.DataFrame(schema=_REJECTED_COLUMNS), *(part for t in tables.values() for part in t.rejected())]
    )
    parts = [(name, part) for name, records in tables.items() for part in records.parts]
    left_out, unknown_kinds = account_for(parts)
    left_out += [rows for records in tables.values() for rows in records.left_out]
    notes = [
        *layout.notes,
        *delivery.notes,
        *(note for records in tables.values() for note in records.notes),
        *(note for _, part in parts for note in part.source.notes),
        *_notes(tables, layout),
    ]
    return Extract(
        [
            *(cut for name, records in tables.items() for cut in cut_files(name, (p.source for p in records.parts))),
            *unknown_kinds,
            *systems,
            *unnamed,
            *(count for records in tables.values() for count in records.counts),
            *value_counts(fields),
            *count_heaps(db, days),
        ],
        _accounts(tables, rejected),
        rejected,
        pl.DataFrame(left_out, dict.fromkeys(LeftOut._fields, pl.String) | {"rows": pl.Int64}, orient="row"),
        days,
        list(dict.fromkeys(notes)),
        rows_by_file(part.source for _, part in parts),
        line_ends(part.source for _, part in parts),
        hospital_codes,
        not has_registry(tables),
        partial(select_dispensings, tables["dispensings"]),
    )


def _read_values(db: Database, tables: Tables, settings: ExtractSettings, problems: Problems) -> Fields:
    """Read every field's values. Diagnoses come last, because their code system may depend on a date."""

    def fields(diagnoses: bool) -> Fields:
        every = {name: records.fields() for name, records in tables.items()}
        return {
            name: [one for one in some if (one.role.kind == "diagnosis") == diagnoses] for name, some in every.items()
        }

    read_fields(db, fields(diagnoses=False), settings, problems)
    problems.raise_any()
    mixed = assign_systems(tables, settings)
    read_diagnosis_fields(db, fields(diagnoses=True), problems, side_by_side=not mixed)
    problems.raise_any()
    return {name: records.fields() for name, records in tables.items()}


def _accounts(tables: Tables, rejected: pl.DataFrame) -> pl.DataFrame:
    rows = []
    for name, records in tables.items():
        for part in records.parts:
            gone = rejected.filter(table=name, file=part.source.label).height
            rows.append((name, part.source.label, part.rows, part.rows - gone, gone))
    return pl.DataFrame(rows, ["table", "file", "read", "kept", "set_aside"], orient="row")


def _notes(tables: Tables, layout: Layout) -> Iterator[str]:
    """Say what is undercounted because an optional table or column is absent."""
    for name in ("er_visits", "dispensings"):
        if not tables[name].rows and name not in layout.unmissed:
            yield f"The extract has no {name} table, so {_WITHOUT[name]}"
    for records in tables.values():
        for column, absence in records.absences():
            if column not in layout.unmissed:
                yield f"{absence}, so {_WITHOUT[column]}" if column in _WITHOUT else absence
        yield from _doubtful_mappings(records, long_diagnoses=bool(tables["diagnoses"].parts))
    if not has_registry(tables):
        yield "The extract has no death registry, so deaths after discharge are missed and mortality is too low"
    if any(field.column.parts for field in tables["patients"].fields()):
        yield ROUGH_BIRTHS


def _doubtful_mappings(records: ExtractTable, long_diagnoses: bool) -> Iterator[str]:
    """Warn of lines in a layout that can be followed, but are probably mistakes."""
    for part in records.parts:
        dates = [some[0] for some in part.fields.values() if some[0].role.kind == "date" and some[0].index is not None]
        for one, other in combinations(dates, 2):
            if one.index == other.index:
                yield (
                    f"{one.name} and {other.name} are read from the same column of {records.name}, so one of them is "
                    f"wrong. Check their lines under [extract.tables.{records.name}]"
                )
        coded = part.fields.get("diagnoses", [])
        alone = records.name == "admissions" and len({one.index for one in coded}) == 1 and not long_diagnoses
        if alone and all(len(codes.valid) < 2 for one in coded for codes in one.values.values()):
            yield (
                "Only one diagnosis is read for each stay, so most conditions are missed. If the file has more "
                "diagnosis columns, list them all in diagnoses under [extract.tables.admissions]"
            )
