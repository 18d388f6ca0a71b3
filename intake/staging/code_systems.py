"""Which records are in ICD-9-CM and which in ICD-10. A code's form cannot tell, since some are valid in both."""

from dataclasses import replace

from ...common.native_tables import LONG_TABLES
from ...common.user_errors import InputError
from ..formats.source import trimmed
from ..settings import ExtractSettings
from .extract_table import TablePart, Tables
from .fields import clean_sql

VISITS = {"admissions": "admission_id", "er_visits": "visit_id"}
_CONSTANT = {"false": "icd9cm", "true": "icd10"}


def assign_systems(tables: Tables, settings: ExtractSettings) -> bool:
    """Split each column of diagnoses by code system, and return whether any file may have both systems."""
    for name in VISITS:
        for part in tables[name].parts:
            part.is_icd10 = _stated(part, _by_settings(part, settings), settings)
    for name in LONG_TABLES:
        for part in tables[name].parts:
            if "diagnoses" in part.fields:
                part.is_icd10 = _stated(part, _of_visit(part, tables), settings)
    coded = [part for records in tables.values() for part in records.parts if "diagnoses" in part.fields]
    for part in coded:
        _split(part)
    return any(part.is_icd10 not in _CONSTANT for part in coded)


def _by_settings(part: TablePart, settings: ExtractSettings) -> str:
    if settings.icd10_from is None:
        return str(settings.code_system == "icd10").lower()
    return f"({coding_day(part)} >= DATE '{settings.icd10_from}')"


def coding_day(part: TablePart) -> str:
    """Return SQL for the day on which a record was coded: a stay's last day, or its first if it is still open."""
    names = [name for name in ("discharge_date", "admission_date", "visit_date") if name in part.fields]
    return f"coalesce({', '.join(clean_sql(part.fields[name]) for name in names)})"


def _of_visit(part: TablePart, tables: Tables) -> str:
    """Give a long table's row the system of its visit. A row of no known visit has none, and is not used."""
    visits = [(one, key) for name, key in VISITS.items() for one in tables[name].parts if key in one.fields]
    if len(systems := {one.is_icd10 for one, _ in visits}) <= 1 and systems <= set(_CONSTANT):
        return min(systems, default="false")
    selects = [
        f"SELECT {trimmed(one.fields[key][0].raw)} AS id, {one.is_icd10} AS icd10 FROM {one.relation}"
        for one, key in visits
    ]
    tables["admissions"].db.run(
        f"""CREATE TABLE IF NOT EXISTS visit_systems AS
        SELECT id, bool_or(icd10) AS icd10 FROM ({" UNION ALL ".join(selects)}) GROUP BY id"""
    )
    return f"(SELECT icd10 FROM visit_systems WHERE id = {trimmed(part.fields['admission_id'][0].raw)})"


def _stated(part: TablePart, otherwise: str, settings: ExtractSettings) -> str:
    """Prefer the system that the row itself states."""
    own = [one.is_icd10 for one in part.fields.get("diagnoses", ()) if one.is_icd10]
    for version in part.fields.get("icd_version", ()):
        own.append(clean_sql([version]))
        coded = "".join(f" AND ({trimmed(one.raw)}) IS NOT NULL" for one in part.fields.get("diagnoses", ())[:1])
        if version.blanks() and any(version.values.values()) and not (settings.icd10_from or settings.code_system):
            blank = f"SELECT min(record) FROM {part.relation} WHERE {version.holds(version.blanks())}{coded}"
            if (record := version.db.value(blank)) is not None:
                raise InputError(
                    f"{part.source.place(version.index, record)}: the code system is blank here, but is ICD-10 in "
                    "other rows. Fill it in, or say what a blank means by setting icd10_from = 2026-01-01 or "
                    'code_system = "icd9cm" under [extract].'
                )
    return f"coalesce({', '.join([*own, otherwise])})" if own else otherwise


def _split(part: TablePart) -> None:
    fields = part.fields["diagnoses"]
    if part.is_icd10 in _CONSTANT:
        sides = [(_CONSTANT[part.is_icd10], part.relation)]
    else:
        sides = [
            (system, f"(FROM {part.relation} WHERE {part.is_icd10} = {side})") for side, system in _CONSTANT.items()
        ]
    part.fields["diagnoses"] = [
        replace(one, system=system, relation=rows, values={}) for system, rows in sides for one in fields
    ]
