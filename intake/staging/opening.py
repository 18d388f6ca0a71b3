"""Opening every table of an extract, and finding each line of the layout in its files."""

from ...common.native_tables import NATIVE_TABLES, OUTCOME_DATES, VOCABULARY_TABLES
from ..database import Database
from ..delivery.tables import Delivery
from ..formats.source import Request, Source
from ..layout import Layout, Table
from ..problems import Problems
from ..settings import ExtractSettings
from .concepts import Concepts
from .extract_table import ExtractTable, TablePart, Tables
from .fields import Field
from .filters import apply_filters
from .locating import Locator


def open_tables(
    db: Database, settings: ExtractSettings, layout: Layout, delivery: Delivery, problems: Problems
) -> Tables:
    absent = Table(file=(), columns={})
    tables = {name: ExtractTable(db, name, layout.tables.get(name, absent)) for name in NATIVE_TABLES}
    concepts = Concepts(db)
    for names in (VOCABULARY_TABLES, [name for name in tables if name not in VOCABULARY_TABLES]):
        for records in map(tables.__getitem__, names):
            own = Problems()
            request = _request(records, settings)
            for source in delivery.open(db, records.name, request, own):
                with own.noted():
                    records.parts.append(_part(records, source, tables, concepts, settings.timezone, own))
            if own.messages and (warning := layout.warning_if_unreadable(records.name)):
                records.parts, records.notes = [], [warning]
            else:
                problems.add(own)
        concepts = Concepts(db, *(tables[name].as_written(*NATIVE_TABLES[name]) for name in VOCABULARY_TABLES))
    return tables


def _request(records: ExtractTable, settings: ExtractSettings) -> Request:
    table = records.table

    def names_of(*columns: str) -> list[str]:
        return [name for column, line in table.columns.items() if column in columns for name in line.every_name]

    return Request(
        table.names,
        settings.stated_encoding,
        table.positions,
        plain_tabs=records.name in VOCABULARY_TABLES,
        keep_special_missing=names_of("died", *OUTCOME_DATES),
        may_hold_names=names_of("hospital_id", "name", "merged_into"),
    )


def _part(
    records: ExtractTable, source: Source, tables: Tables, concepts: Concepts, timezone: str | None, problems: Problems
) -> TablePart:
    db, table, section = records.db, records.table, f"[extract.tables.{records.name}]"
    others = [other.table for other in tables.values() if other is not records and other.table.file == table.file]
    taken = {value for other in others for line in other.where.values() for value in line.values}
    source.used = [*source.used, *(name for other in others for name in other.names)]
    part = TablePart(source, source.relation, source.rows)
    apply_filters(db, part, table.where, concepts, taken, f"Rename it, or change where under {section}.")
    locator = Locator(db, source, part.relation, concepts, timezone)
    for name, column in table.columns.items():
        value = '["first", "other#"], where # is any number' if name == "diagnoses" else '"its name"'
        remedy = f"Rename it, or under {section} set {name} = {value}."
        if name == "birth_date":
            remedy += " If you hold only ages, set birth_date = false, and name the stays' column of ages as age."
        with problems.noted():
            lacks_patient = name == "patient_id" and not any(map(source.find, column.names))
            if lacks_patient and (owner := _owner(records, part, tables)):
                part.fields[name] = [owner]
            elif found := locator.locate(name, records.roles[name], column, remedy):
                part.fields[name] = found
    return part


def _owner(records: ExtractTable, part: TablePart, tables: Tables) -> Field | None:
    """Find the patient of a stay whose own file names none. A stay that several patients claim gets none."""
    identities = tables["patients"].as_written("admission_id", "patient_id")
    if records.name != "admissions" or not identities or "admission_id" not in part.fields:
        return None
    db, stay = records.db, part.fields["admission_id"][0]
    db.run(
        f"""CREATE TABLE IF NOT EXISTS owners AS
        SELECT {_bare("admission_id")} AS stay,
            CASE WHEN count(DISTINCT patient_id) = 1 THEN min(patient_id) END AS owner
        FROM {identities} GROUP BY 1"""
    )
    role, column = records.roles["patient_id"], records.table.columns["patient_id"]
    raw = f"(SELECT owner FROM owners WHERE stay = {_bare(stay.raw)})"
    return Field(db, part.source, part.relation, "patient_id", role, column, None, raw)


def _bare(key: str) -> str:
    """Remove the zeros that lead each part of a key, because one of the two files may have lost them."""
    return rf"regexp_replace(trim({key}), '(^|:)0+', '\1', 'g')"
