"""The rules that look beyond one cell: repeated keys, impossible stays, and ids that do not link."""

from ...common.native_tables import LIST_KINDS
from ...common.rule_count import RuleCount
from ...common.user_errors import InputError
from ..database import Database
from .extract_table import ExtractTable, KnownIds
from .hashes import hashes, repeats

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
    for records in tables.values():
        _check_table(records, known)
    _withhold_unknown_fates(tables)


def _check_table(records: ExtractTable, known: dict[str, KnownIds]) -> None:
    db, name = records.db, records.name
    link = None if name == "patients" else "admission_id" if name in ("diagnoses", "drgs") else "patient_id"
    for column, role in records.roles.items():
        if role.kind == "id":
            records.check_ids(column, known[column] if column == link else None)
    records.create_view()
    if not records.parts:
        return
    records.check_cells()
    if link == "patient_id":
        records.set_aside("unknown_patient", link, _strangers(records, link, known[link]))
    elif link:
        # These may belong to visits of other kinds, so they are counted, not set aside.
        query = _strangers(records, link, known[link])
        unlinked = db.value(f"SELECT count(*) FROM {records.suspects(link)} WHERE id IS NULL")
        unlinked += db.value(f"SELECT count(*) {query}") if query else 0
        records.counts.append(RuleCount("unlinked_ids", name, link, records.rows, unlinked))
    if name == "admissions":
        _check_stays(records)
        _check_key(records, "admission_id")
    elif name in ("patients", "deaths"):
        _check_key(records, "patient_id")
    elif name in ("er_visits", "dispensings"):
        _count_repeats(records, "visit_date" if name == "er_visits" else "dispensing_date")


def _check_key(records: ExtractTable, key: str) -> None:
    """Keep the first of identical rows. Set aside all the rows of a key whose rows differ."""
    db, kept = records.db, records.kept()
    others = [name for name in records.roles if name != key and records.has(name)]
    if not repeats(hashes(db, key, kept)):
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
    """Repeats in a table without a key stay in it: the cohort asks only whether a patient has a code, not how often."""
    if records.parts:
        columns = ", ".join(name for name in records.roles if records.has(name))
        sample = ""
        if records.rows > _REPEATS_SAMPLE:
            days = sorted(
                {value for one in records.fields() if one.name == day for value in one.values.values() if value}
            )
            last = len(days) - 1
            first = last - len(days) * _REPEATS_SAMPLE // records.rows
            sample = f"WHERE {day} BETWEEN '{days[first]}' AND '{days[last]}'" if days else "WHERE false"
        found = hashes(records.db, columns, f"{records.name}_read {sample}")
        records.counts.append(RuleCount("repeated_row", records.name, "", len(found), repeats(found)))


def _check_stays(admissions: ExtractTable) -> None:
    admissions.set_aside(
        "discharge_before_admission", "discharge_date", "FROM admissions_read WHERE discharge_date < admission_date"
    )
    if admissions.has("died"):
        admissions.set_aside(
            "undated_death", "discharge_date", "FROM admissions_read WHERE died AND discharge_date IS NULL"
        )


def _strangers(records: ExtractTable, column: str, known: KnownIds) -> str | None:
    """SQL for the rows whose id is not among the `known`. Ids that link but for leading zeros stop the run."""
    db = records.db
    if not db.value(f"SELECT count(id) FROM {records.suspects(column)}"):
        return None
    db.run(
        f"""CREATE OR REPLACE TABLE strangers AS
        FROM {records.suspects(column)} ANTI JOIN {known.ids} USING (id) WHERE id IS NOT NULL"""
    )
    if not db.value("SELECT count(*) FROM strangers"):
        return None
    bare = "regexp_replace(ltrim(id, '0'), '[.,]0+$', '')"
    row_key = db.value(f"SELECT min(row_key) FROM strangers WHERE {bare} IN (SELECT {bare} FROM {known.ids})")
    if row_key is not None:
        raise InputError(
            f"{records.place(row_key, column)}: the id links to {known.owner} only once leading zeros or a final .0 "
            "are ignored, so one of the tables has stored its ids as numbers. Export both with the ids as text."
        )
    return "FROM strangers"


def _withhold_unknown_fates(tables: dict[str, ExtractTable]) -> None:
    """A patient goes when a row that may record their death or exit goes, so that they are never taken to be alive."""
    rows = {name: "true" for name in ("deaths", "exits") if tables[name].parts}
    if tables["admissions"].has("died") and not (tables["patients"].has("death_date") or tables["deaths"].parts):
        rows["admissions"] = "died OR field = 'died' OR rule = 'broken_row'"
    if tables["patients"].db.value(
        "SELECT count(*) FROM set_aside WHERE source = 'patients' AND rule <> 'repeated_row'"
    ):
        rows["patients"] = "NOT starts_with(rule, 'unreadable') OR field IN ('death_date', 'exit_date')"
    doubtful = [
        f"""SELECT patient_id FROM {name}_read JOIN set_aside USING (row_key)
        WHERE source = '{name}' AND rule <> 'repeated_row' AND ({test})"""
        for name, test in rows.items()
    ]
    if doubtful:
        patients = tables["patients"]
        patients.set_aside(
            "unknown_fate", "patient_id", f"FROM {patients.kept()} WHERE patient_id IN ({' UNION '.join(doubtful)})"
        )
