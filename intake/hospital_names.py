"""Hospitals' names and mergers, from an extract's optional table of them."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..common.hospital_codes import HospitalCodes
from ..common.rule_count import RuleCount
from ..common.user_errors import InputError
from .name_checks import check_names
from .staging.extract_table import ExtractTable
from .values.scalars import read_hospital, tidy


class _Row(NamedTuple):
    code: str
    name: str | None
    merged_into: str | None
    place: Callable[[], str]


def name_hospitals(hospitals: ExtractTable, stays: ExtractTable) -> tuple[HospitalCodes, list[RuleCount]]:
    """Replace each stay's hospital by the one that it merged into, and that by its name.

    Return each name's codes, and the count of hospitals without a name.
    """
    fields = [field for field in stays.fields() if field.name == "hospital_id"]
    rows = _by_code(hospitals, stays.table.columns["hospital_id"].widths)
    used = sorted({code for field in fields for code in field.values.values() if code})
    places = {row.merged_into: row for row in rows.values() if row.merged_into} | rows
    if rows:
        check_names([*used, *places], [], "hospitals", lambda code: places[code].place())

    for row in rows.values():
        if row.merged_into and row.merged_into not in (*rows, *used):
            raise InputError(f"{row.place()}: merged_into is not the code of a known hospital. Correct or clear it.")

    final = {code: _successor(code, rows) for code in used}
    names = {code: (code in rows and rows[code].name) or code for code in set(final.values())}
    shared = Counter(name.casefold() for name in names.values())  # two hospitals may have one name
    names = {code: f"{name} ({code})" if shared[name.casefold()] > 1 else name for code, name in names.items()}
    codes = {names[code]: [code] for code in sorted(names)}
    # A code that the layout's values replace, or that no stay has any longer, may be in an earlier run.
    replaced = {old: final[new] for old, new in stays.table.columns["hospital_id"].values.items() if new in final}
    for code, successor in (replaced | {code: _successor(code, rows) for code in sorted({*used, *rows})}).items():
        if successor in names and code != successor:
            codes[names[successor]].append(code)
    for field in fields:
        field.values = {raw: code and names[final[code]] for raw, code in field.values.items()}
    unnamed = [code for code in names if code not in rows or not rows[code].name]
    count = RuleCount("unnamed_hospitals", hospitals.name, "name", len(names), len(unnamed))
    return codes, [count] if any(row.name for row in rows.values()) else []


def _by_code(hospitals: ExtractTable, widths: tuple[int, ...]) -> dict[str, _Row]:
    rows: dict[str, _Row] = {}
    for part in (part for part in hospitals.parts if "hospital_id" in part.fields):
        cells = ", ".join(part.fields[name][0].raw if name in part.fields else "NULL" for name in hospitals.roles)
        for record, code, name, successor in hospitals.db.rows(
            f"SELECT record, {cells} FROM {part.relation} ORDER BY 1"
        ):
            place = partial(part.source.place, None, record)
            try:
                code, successor = (read_hospital(tidy(text), widths) for text in (code, successor))
                name = read_hospital(tidy(name))
            except ValueError:
                code = None
            if code is None:
                raise InputError(f"{place()}: a hospital's code is blank or cannot be read. Correct or remove the row.")
            row = _Row(code, name, None if successor == code else successor, place)
            if rows.setdefault(code, row)[:3] != row[:3]:
                raise InputError(f"{place()}: hospital '{code}' has another row with different values. Remove one.")
    return rows


def _successor(code: str, rows: dict[str, _Row]) -> str:
    passed = {code}
    while code in rows and (merged_into := rows[code].merged_into):
        if merged_into in passed:
            raise InputError(f"{rows[code].place()}: the mergers of '{code}' form a circle. Correct merged_into.")
        passed.add(code := merged_into)
    return code
