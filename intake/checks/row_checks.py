"""The rules that look beyond one cell: repeated keys and impossible stays, and the order of all the rules."""

from ...common.native_tables import DESCRIPTIVE_TABLES, LIST_KINDS, LONG_TABLES
from ..database import Database
from ..staging.extract_table import ExtractTable, KnownIds
from ..staging.hashes import Hashes, hashes, repeats
from .deaths import check_deaths
from .links import check_patient_links, check_visit_links

# Beyond this many rows, repeats in a table without a key are counted in its latest days, where refreshes overlap.
_REPEATS_SAMPLE = 2_000_000


def apply_rules(db: Database, tables: dict[str, ExtractTable]) -> None:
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


def _check_table(records: ExtractTable, known: dict[str, KnownIds], tables: dict[str, ExtractTable]) -> None:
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
        check_patient_links(records, known[link])
    elif link:
        check_visit_links(records, known[link], tables)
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
