"""What an extract's distinct values add up to: its codes, its calendar, and counts of doubtful cells."""

import re
from collections import Counter
from collections.abc import Iterator
from datetime import date
from itertools import compress
from operator import attrgetter
from typing import Any

import polars as pl

from ...common.native_tables import ICD10_MARK, READMISSION_FLAGS
from ...common.rule_count import RuleCount
from ..staging.fields import EVENT_DATES, Field
from ..staging.reading import Fields, by_file, in_icd9, is_dotted

# The rule that counts each field of `Codes`.
_DOUBTS = {
    "diagnosis": {
        "malformed_codes": "malformed",
        "icd10_codes": "foreign",
        "icd9_codes": "foreign",
        "three_digit_codes": "short",
        "short_icd10_codes": "short",
    },
    "atc": {"malformed_codes": "malformed", "short_drug_codes": "short"},
}
_NEARLY_ALL, _COMMON = 0.9, 0.01
_LONGEST_CODE, _LONGEST_SHOWN = 8, 20
_ONLY_IN = {"icd10_codes": "icd9cm", "three_digit_codes": "icd9cm", "icd9_codes": "icd10", "short_icd10_codes": "icd10"}


def vocabulary(fields: Fields) -> pl.DataFrame:
    """List each distinct `value` that the clean tables hold, with its `system` and the `code` in it."""
    distinct: dict[str, set[Any]] = {"drg": set(), "diagnosis": set(), "atc": set()}
    for field in (field for some in fields.values() for field in some if field.role.kind in distinct):
        distinct[field.role.kind].update(field.values.values())
    rows = {("drg", drg, drg) for drg in distinct["drg"] if drg}
    rows |= {
        ("icd10" if code.startswith(ICD10_MARK) else "icd9cm", code, code.removeprefix(ICD10_MARK))
        for codes in distinct["diagnosis"]
        for code in codes.valid
    }
    rows |= {("atc", " ".join(codes.valid), code) for codes in distinct["atc"] for code in codes.valid}
    return pl.DataFrame(sorted(rows), dict.fromkeys(("system", "value", "code"), pl.String), orient="row")


def calendar(fields: Fields) -> pl.DataFrame:
    """Count the `rows` on each `day` of each `column` of events."""
    days: Counter[tuple[str, date]] = Counter()
    for field in (field for some in fields.values() for field in some if field.name in EVENT_DATES):
        for raw, day in field.values.items():
            if day:
                days[field.name, day] += field.counts[raw]
    schema = {"column": pl.String, "day": pl.Date, "rows": pl.Int64}
    return pl.DataFrame([(*key, rows) for key, rows in days.items()], schema, orient="row").sort("column", "day")


def value_counts(fields: Fields) -> Iterator[RuleCount]:
    """Count the doubtful values. None of them removes a row."""
    for table, some in fields.items():
        for name in dict.fromkeys(field.name for field in some if field.role.kind in ("diagnosis", "atc")):
            yield from _code_counts(table, name, [field for field in some if field.name == name])
        if flags := [field for field in some if field.name == "covid"]:
            checked = sum(sum(field.counts.values()) for field in flags)
            yield RuleCount("blank_flags", table, "covid", checked, sum(field.rows(field.blanks()) for field in flags))
        for name in READMISSION_FLAGS:
            if flags := [field for field in some if field.name == name]:
                unread = [(field, raws) for field in flags if (raws := field.unreadable())]
                checked, failed = (
                    sum(sum(one.counts.values()) for one in flags),
                    sum(one.rows(raws) for one, raws in unread),
                )
                yield RuleCount(
                    "unknown_flag", table, name, checked, failed, unread[0][0].place(unread[0][1]) if unread else ""
                )
        if files := [one for one in by_file({table: some}) if in_icd9(one)]:
            damaged = [one[0].source.label for one in files if _zeros_seem_lost(one)]
            yield RuleCount("lost_zeros", table, "diagnoses", len(files), len(damaged), ", ".join(damaged))


def _code_counts(table: str, name: str, coded: list[Field]) -> Iterator[RuleCount]:
    firsts = {(field.source.label, field.system): field for field in reversed(coded)}.values()
    records = sum(sum(field.counts.values()) for field in firsts)
    yield RuleCount("blank_codes", table, name, records, records - sum(field.rows(field.filled()) for field in firsts))

    for rule, doubt in _DOUBTS[coded[0].role.kind].items():
        if not (some := [field for field in coded if field.system == _ONLY_IN.get(rule, field.system)]):
            continue
        checked = sum(field.rows(field.filled()) for field in some)
        found = [(one, list(compress(one.values, map(attrgetter(doubt), one.values.values())))) for one in some]
        first = next((field.place(raws) for field, raws in found if raws and doubt != "short"), "")
        failed = sum(field.rows(raws) for field, raws in found)
        if doubt == "malformed" and failed > _NEARLY_ALL * checked:
            first += _example(*next((field, raws) for field, raws in found if raws))
        yield RuleCount(rule, table, name, checked, failed, first)


def _example(field: Field, raws: list[str | None]) -> str:
    """Show the commonest of the malformed codes. A rare or long one may be a patient's id, so most of it is hidden."""
    commonest = max(raws, key=lambda raw: (field.counts[raw], raw))
    text = (field.texts[commonest] or "")[:_LONGEST_SHOWN]
    if field.counts[commonest] < max(3, _COMMON * field.rows(raws)) or len(text) > _LONGEST_CODE:
        text = re.sub(r"\d|(?<=\w\w)\w", "#", text)
    return f", in a column of codes such as {text!r}"


def _zeros_seem_lost(fields: list[Field]) -> bool:
    """Look for signs that a spreadsheet has turned 01882 into 1882, or 428.0 into 428."""
    coded = in_icd9(fields)
    if any(field.stored_as_number for field in coded):
        return True
    texts = {text for text in set().union(*(field.texts.values() for field in coded)) if text and text.isdecimal()}
    if is_dotted(fields) or not texts or any(text.startswith("0") for text in texts):
        return False
    drgs = {text for field in fields if field.role.kind == "drg" for text in field.texts.values() if text}
    return len(texts) >= 200 or any(len(text) < 3 for text in texts | drgs)
