"""The rules that look beyond one cell: repeated keys, impossible stays and links, and the order of all the rules."""

from ...common.native_tables import DESCRIPTIVE_TABLES, LIST_KINDS, LONG_TABLES
from ...common.user_errors import InputError
from ..database import Database
from ..formats.source import trimmed
from ..staging.extract_table import ExtractTable, KnownIds, Tables
from ..staging.hashes import Hashes, hashes, repeats
from .deaths import check_deaths

# Beyond this many rows, repeats in a table without a key are counted in its latest days, where refreshes overlap.
_REPEATS_SAMPLE = 2_000_000


def apply_rules(db: Database, tables: Tables) -> None:
    """Note in the table `set_aside` every row that breaks a rule."""
    db.run("CREATE TABLE set_aside (source VARCHAR, row_key BIGINT, field VARCHAR, rule VARCHAR)")
    visits = "(SELECT admission_id AS id FROM admissions_read UNION ALL SELECT visit_id FROM er_visits_read)"
    known = {
        "patient_id": KnownIds(db, "(SELECT patient_id AS id FROM patients_read)", "a patient"),
        "admission_id": KnownIds(db, visits, "a stay"),
    }
    for name, records in tables.items():
        if name not in DESCRIPTIVE_TABLES:
            _check_table(records, known, tables)
    check_deaths(tables)


def _check_table(records: ExtractTable, known: dict[str, KnownIds], tables: Tables) -> None:
    name = records.name
    link = None if name == "patients" else "admission_id" if name in LONG_TABLES else "patient_id"
    for column, role in records.roles.items():
        if records.parts and role.kind == "id" and (name, column) != ("patients", "admission_id"):
            records.check_ids(column, known[column] if column == link else None, indexed=name == "dispensings")
    records.create_view()
    if not records.parts:
        return
    records.check_cells()
    if link == "patient_id":
        _check_patient_links(records, known[link])
    elif link:
        _check_visit_links(records, known[link], tables)
    if name == "admissions":
        backwards = "FROM admissions_read WHERE discharge_date < admission_date"
        records.set_aside("discharge_before_admission", "discharge_date", backwards)
        _check_key(records, "admission_id")
    elif name == "patients":
        # The links need the hashes of all rows anyway. If none of those repeats, no kept row's does.
        _check_key(records, "patient_id", known["patient_id"].hashes)
    elif name == "deaths":
        _check_key(records, "patient_id")
    elif name in ("er_visits", "dispensings"):
        _count_repeats(records, "visit_date" if name == "er_visits" else "dispensing_date")


def _check_key(records: ExtractTable, key: str, key_hashes: Hashes | None = None) -> None:
    """Keep the first of identical rows. Set aside all the rows of a key whose rows differ."""
    db, kept = records.db, records.kept()
    by_row = ("died", "admission_id") if records.table.repeats else ()  # these differ among one patient's rows
    others = [name for name in records.roles if name not in (key, *by_row) and records.has(name)]
    if not repeats(hashes(db, key, kept) if key_hashes is None else key_hashes):
        records.set_aside("conflicting_rows", key, None)
        records.set_aside("repeated_row", "", None)
        return

    def compared(name: str) -> str:
        # Yearly files differ in how many diagnosis columns they have.
        if records.roles[name].kind in LIST_KINDS:
            return f"list_sort(list_filter(coalesce({name}, []), lambda code: code <> ''))"
        return name

    columns = ", ".join([key, *(f"{compared(name)} AS {name}" for name in others)])
    # Hashes find the few candidates with far less memory than the keys would.
    db.run(
        f"""CREATE OR REPLACE TABLE repeated AS SELECT row_key, {columns}
        FROM {kept} WHERE hash({key}) IN (SELECT hash({key}) FROM {kept} GROUP BY ALL HAVING count(*) > 1)"""
    )
    # A blank conflicts with nothing where a patient has many rows by design.
    differs = [
        f"count(DISTINCT {name}) > 1" if records.table.repeats else f"count(DISTINCT [{name}]) > 1" for name in others
    ]
    conflicts = f"SELECT {key} FROM repeated GROUP BY ALL HAVING {' OR '.join(differs or ['false'])}"
    records.set_aside("conflicting_rows", key, f"FROM repeated WHERE {key} IN ({conflicts})")
    later = (
        f"FROM repeated WHERE {key} NOT IN ({conflicts}) "
        f"QUALIFY row_number() OVER (PARTITION BY {key} ORDER BY row_key) > 1"
    )
    records.set_aside("repeated_row", "", None if records.table.repeats else later)


def _count_repeats(records: ExtractTable, day: str) -> None:
    """Count repeated rows in a table without a key. They stay, since the cohort never asks how often a code occurs."""
    columns = ", ".join(name for name in records.roles if records.has(name))
    sample = ""
    if records.rows > _REPEATS_SAMPLE:
        days = sorted({value for one in records.fields() if one.name == day for value in one.values.values() if value})
        last = len(days) - 1
        first = last - len(days) * _REPEATS_SAMPLE // records.rows
        sample = f"WHERE {day} BETWEEN '{days[first]}' AND '{days[last]}'" if days else "WHERE false"
    found = hashes(records.db, columns, f"{records.name}_read {sample}")
    records.count("repeated_row", "", len(found), repeats(found))


def _check_patient_links(records: ExtractTable, patients: KnownIds) -> None:
    strangers = _strangers(records, "patient_id", patients)
    # Where not one row links, the ids themselves must be wrong.
    if strangers and records.table.wider and records.db.value(f"SELECT count(*) {strangers}") < records.rows:
        records.leave_out("patient_id", strangers, "not a patient")
        strangers = None
    records.set_aside("unknown_patient", "patient_id", strangers)


def _check_visit_links(records: ExtractTable, visits: KnownIds, tables: Tables) -> None:
    """Count a long table's rows that link to no visit. They are not set aside, because nothing reads them."""
    db, link = records.db, "admission_id"
    blank = f"FROM {records.suspects(link)} WHERE id IS NULL"
    unlinked = db.value(f"SELECT count(*) {blank}")
    if records.table.wider and unlinked < records.rows:
        records.leave_out(link, blank, "of no visit")
        unlinked = 0
    if strangers := _strangers(records, link, visits):
        others = tables["admissions"].as_written(link, filtered_out=True) or f"(SELECT '' AS {link})"
        ids = f"(SELECT {trimmed(link)} AS id FROM {others})"
        records.leave_out(link, f"{strangers} SEMI JOIN {ids} USING (id)", "of a visit that is not read")
        unlinked += db.value(f"SELECT count(*) {strangers} ANTI JOIN {ids} USING (id)")
    records.count("unlinked_ids", link, records.rows, unlinked)


def _strangers(records: ExtractTable, column: str, known: KnownIds) -> str | None:
    """Return SQL for the rows whose id is not `known`. Stop the run if an id would link in another spelling."""
    db = records.db
    if not db.value(f"SELECT count(id) FROM {records.suspects(column)}"):
        return None
    db.run(
        f"""CREATE OR REPLACE TABLE strangers AS
        FROM {records.suspects(column)} ANTI JOIN {known.ids} USING (id) WHERE id IS NOT NULL"""
    )
    if not db.value("SELECT count(*) FROM strangers"):
        return None
    # In a wider table, no count would show that a patient's rows had been taken for a stranger's.
    bare = "regexp_replace(ltrim(id, '0'), '[.,]0+$', '')"
    bare = f"regexp_replace(upper({bare}), '[ ._/-]', '', 'g')" if records.table.wider else bare
    row_key = db.value(f"SELECT min(row_key) FROM strangers WHERE {bare} IN (SELECT {bare} FROM {known.ids})")
    if row_key is not None:
        raise InputError(
            f"{records.place(row_key, column)}: the id matches {known.owner} only if leading zeros, case or "
            "punctuation are ignored, so one of the tables has changed its ids. Export both with the ids as text."
        )
    return "FROM strangers"
