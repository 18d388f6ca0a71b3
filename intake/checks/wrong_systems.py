"""Finding records whose codes cannot belong to the code system in which they were read."""

from collections.abc import Iterator
from typing import NamedTuple

from ...common.rule_count import RuleCount
from ...common.user_errors import InputError
from ..settings import ExtractSettings
from ..staging.code_systems import VISITS, coding_day
from ..staging.extract_table import ExtractTable, TablePart, Tables
from ..staging.fields import Field

_TOLERATED = 0.01
_EXAMPLE_DAY = "2026-01-01"


class _Foreign(NamedTuple):
    part: TablePart
    relation: str
    rows: int
    first: int


def check_systems(tables: Tables, settings: ExtractSettings) -> Iterator[RuleCount]:
    """Count those records. If there are many and the study names no system, stop and show the line to add."""
    for records in (records for records in tables.values() if records.has("diagnoses")):
        found = [foreign for part in records.parts for foreign in _foreign_records(records, part)]
        failed = sum(one.rows for one in found)
        first = found[0].part.source.place(None, found[0].first) if found else ""
        undeclared = [one for one in found if "icd_version" not in one.part.fields]
        is_declared = settings.icd10_from or settings.code_system
        if not is_declared and sum(one.rows for one in undeclared) > _TOLERATED * records.rows:
            raise InputError(
                f"{first}: the codes are ICD-10 here and in {failed / records.rows:.0%} of {records.name}, but the "
                f"study names no code system. Under [extract], add icd10_from = {_first_month(records, undeclared)} "
                'with the day of the change, or code_system = "icd10".'
            )
        yield RuleCount("wrong_code_system", records.name, "diagnoses", records.rows, failed, first)


def _foreign_records(records: ExtractTable, part: TablePart) -> Iterator[_Foreign]:
    for system in ("icd9cm", "icd10"):
        fields = [one for one in part.fields.get("diagnoses", ()) if one.system == system]
        if any(codes.foreign for one in fields for codes in one.values.values()):
            relation = f"(FROM {fields[0].relation} WHERE {_any(fields, 'foreign')} AND NOT {_any(fields, 'sure')})"
            rows, first = records.db.rows(f"SELECT count(*), min(record) FROM {relation}")[0]
            if rows:
                yield _Foreign(part, relation, rows, first)


def _any(fields: list[Field], mark: str) -> str:
    """Return SQL that is true where any of the cells has codes with that mark."""
    tests = (one.holds([raw for raw, codes in one.values.items() if getattr(codes, mark)]) for one in fields)
    return f"({' OR '.join(tests)})"


def _first_month(records: ExtractTable, found: list[_Foreign]) -> str:
    """Return only the month, because the day is a patient's. A long table has no dates, so it gets an example."""
    if records.name not in VISITS:
        return _EXAMPLE_DAY
    days = [records.db.value(f"SELECT min({coding_day(one.part)}) FROM {one.relation}") for one in found]
    return min((f"{day:%Y-%m}-01" for day in days if day), default=_EXAMPLE_DAY)
