"""Whether each row belongs to a known patient or visit."""

from ...common.user_errors import InputError
from ..formats.source import trimmed
from ..staging.extract_table import ExtractTable, KnownIds


def check_patient_links(records: ExtractTable, patients: KnownIds) -> None:
    strangers = _strangers(records, "patient_id", patients)
    # Where not one row links, the ids themselves must be wrong.
    if strangers and records.table.wider and records.db.value(f"SELECT count(*) {strangers}") < records.rows:
        records.leave_out("patient_id", strangers, "not a patient")
        strangers = None
    records.set_aside("unknown_patient", "patient_id", strangers)


def check_visit_links(records: ExtractTable, visits: KnownIds, tables: dict[str, ExtractTable]) -> None:
    """Count a long table's rows that link to no visit. They are not set aside, because nothing reads them."""
    db, link = records.db, "admission_id"
    blank, unlinked = f"FROM {records.suspects(link)} WHERE id IS NULL", 0
    if records.table.wider and db.value(f"SELECT count(*) {blank}") < records.rows:
        records.leave_out(link, blank, "of no visit")
    else:
        unlinked += db.value(f"SELECT count(*) {blank}")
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
