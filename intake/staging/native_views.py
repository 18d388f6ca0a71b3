"""The staged native tables, as views in DuckDB of the rows that were kept.

Beside them stands `vocabulary`: each distinct DRG, diagnosis and drug `value`, with its `system` and each `code` in it.
A list of codes may also hold blanks and malformed ones, which are in no vocabulary. Stays and ER visits also have their
`principal` diagnosis, as a list, and stays have the layout's flag of the index condition as `flagged`, and its flag of
death as `ended_in_death`. Patients have `in_registry`, which is NULL unless there is a separate registry of all
residents. The table `given_columns` has the `name` of each column that the extract gives, since the others are blank in
the same way.
"""

import polars as pl

from ...common.native_tables import LIST_KINDS, LONG_TABLES, STAGED_TABLES
from ..database import Database
from .extract_table import ExtractTable, Tables
from .hashes import hashes


def create_native_tables(db: Database, tables: Tables, residents_are_listed: bool) -> None:
    for table, column in LONG_TABLES.items():
        principal = "principal" if "principal" in tables[table].roles else "false"
        codes = f"SELECT admission_id AS id, {principal} AS first, unnest({column}) AS code FROM {tables[table].kept()}"
        lists = "list(code) AS codes, list(code) FILTER (first) AS firsts"
        db.run(f"CREATE TABLE {table}_listed AS SELECT id, {lists} FROM ({codes}) GROUP BY id")
    _create_visits(db, tables, "admissions", "admission_id")
    _create_visits(db, tables, "er_visits", "visit_id")
    db.run(f"CREATE VIEW dispensings AS SELECT {_single_values('dispensings')} FROM {tables['dispensings'].kept()}")
    _create_patients(db, tables, residents_are_listed)
    given = {name for records in tables.values() for name in records.roles if records.has(name)}
    if residents_are_listed:
        given.add("in_registry")
    db.store("given_columns", pl.DataFrame({"name": sorted(given)}))


def select_dispensings(dispensings: ExtractTable, people: str) -> None:
    """Make the view `<people>_dispensings`, of those that belong to the patients in that table."""
    db, rows = dispensings.db, f"dispensings SEMI JOIN {people} USING (patient_id)"
    # The index has the ids as they are written, so it cannot find those that were tidied.
    index = None if any(part.tidied for part in dispensings.parts) else dispensings.index
    if index and (indexed := index.rows_with(hashes(db, "patient_id", people))) is not None:
        db.store("indexed_rows", indexed)
        without_ids = f"(SELECT * EXCLUDE (patient_id) FROM {dispensings.kept()})"
        rows = f"{without_ids} JOIN indexed_rows USING (row_key) JOIN {people} ON id_hash = hash(patient_id)"
    db.run(f"CREATE OR REPLACE VIEW {people}_dispensings AS SELECT {_single_values('dispensings')} FROM {rows}")


def _single_values(table: str) -> str:
    """Return SQL for a table's columns, other than its lists of codes."""
    return ", ".join(
        f"coalesce({name}, false) AS {name}" if column.absent_is_no else name
        for name, column in STAGED_TABLES[table].items()
        if column.kind not in LIST_KINDS
    )


def _create_visits(db: Database, tables: Tables, name: str, key: str) -> None:
    source, lists = f"{tables[name].kept()} AS {name}_own", {column: column for column in LONG_TABLES.values()}
    for table, column in LONG_TABLES.items():
        if tables[table].parts:
            source += f" LEFT JOIN {table}_listed ON {table}_listed.id = {key}"
            lists[column] = f"list_concat({lists[column]}, {table}_listed.codes)"
    own = f"{name}_own.diagnoses[1:1]"
    lists["principal"] = f"list_concat({own}, diagnoses_listed.firsts)" if tables["diagnoses"].parts else own
    more = [f"{codes} AS {column}" for column, codes in lists.items()]
    if name == "admissions":
        more += ["covid AS flagged", "coalesce(died, false) AS ended_in_death"]
    columns = ", ".join([_single_values(name), *more])
    db.run(f"CREATE VIEW {name} AS SELECT {columns} FROM {source}")


def _create_patients(db: Database, tables: Tables, residents_are_listed: bool) -> None:
    """Take each death from the patient's own row, or else the registry, or else a stay. Take each exit likewise."""
    source = own = tables["patients"].kept()
    deaths, exits = ["death_date"], ["exit_date"]

    def joined(table: str, columns: str, test: str = "true") -> str:
        summary = f"SELECT patient_id, {columns} FROM {tables[table].kept()} WHERE {test} GROUP BY patient_id"
        return f" LEFT JOIN ({summary}) USING (patient_id)"

    if tables["patients"].table.repeats:
        source = f"(SELECT patient_id, max(COLUMNS('sex|_date')) FROM {source} GROUP BY patient_id)"
    if tables["deaths"].parts:
        source += joined("deaths", "max(death_date) AS registered, max(exit_date) AS moved, true AS listed")
        deaths.append("registered")
        exits.append("moved")
    if tables["exits"].parts:
        source += joined("exits", "CASE WHEN count(exit_date) = count(*) THEN max(exit_date) END AS unobserved")
        exits.append("unobserved")
    if tables["admissions"].has("died"):
        source += joined("admissions", "min(discharge_date) AS in_hospital", "died")
        deaths.append("in_hospital")
    in_registry = "listed IS NOT NULL" if residents_are_listed else "CAST(NULL AS BOOLEAN)"
    db.run(
        f"""CREATE {"VIEW" if source == own else "TABLE"} patients AS
        SELECT patient_id, sex, birth_date, {in_registry} AS in_registry,
            coalesce({", ".join(deaths)}) AS death_date, coalesce({", ".join(exits)}) AS exit_date
        FROM {source}"""
    )
