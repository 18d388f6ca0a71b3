"""The SQL that gives a column's clean form, once its distinct values have been read."""

import polars as pl

from ...common.native_tables import EARLIEST, LATEST
from .fields import Field

SQL_TYPES = {"date": "DATE", "flag": "BOOLEAN", "version": "BOOLEAN", "diagnosis": "VARCHAR[]", "drg": "VARCHAR[]"}
"""Any other kind is VARCHAR."""


def clean_sql(fields: list[Field], is_icd10: str = "false") -> str:
    """Return SQL for one native column, from its fields in one source."""
    field, kind = fields[0], fields[0].role.kind
    if kind == "diagnosis":
        icd9, icd10 = ([one for one in fields if one.system == system] for system in ("icd9cm", "icd10"))
        if icd9 and icd10:
            return f"CASE WHEN {is_icd10} THEN {_diagnoses_sql(icd10)} ELSE {_diagnoses_sql(icd9)} END"
        return _diagnoses_sql(fields)
    if kind == "version":
        return field.lookup(field.values, pl.Boolean(), "BOOLEAN")
    if kind == "atc":
        # Several drugs in one cell stay in one value, with spaces between. That spares the largest table a list a row.
        joined = {raw: " ".join(codes.valid) for raw, codes in field.values.items()}
        return field.raw if _already_clean(field) else field.lookup(joined, pl.String(), "VARCHAR")
    if kind == "date":
        return _date_sql(field)
    if kind == "flag":
        return f"coalesce({field.lookup(field.values, pl.Boolean(), 'BOOLEAN')}, false)"
    same = all(field.values.get(raw) == raw for raw in field.counts)
    text = field.raw if same else field.lookup(field.values, pl.String(), "VARCHAR")
    return f"[{text}]" if kind == "drg" else text


def _diagnoses_sql(fields: list[Field]) -> str:
    """Return SQL for a list whose first item is the principal diagnosis, or else matches nothing."""
    if fields[0].system == "icd9cm" and all(map(_already_clean, fields)):
        return f"[{', '.join(one.raw for one in fields)}]"
    first, *others = (
        one.lookup({raw: codes.valid or None for raw, codes in one.values.items()}, pl.List(pl.String), "VARCHAR[]")
        for one in fields
    )
    lists = ", ".join([f"coalesce({first}, [''])", *others])
    return f"flatten([{lists}])"


def _date_sql(field: Field) -> str:
    plain = not field.unreadable() and set(field.blanks()) <= {None, ""}
    if field.is_date and not field.column.values:
        return field.raw if plain else f"CASE WHEN {field.raw} BETWEEN '{EARLIEST}' AND '{LATEST}' THEN {field.raw} END"
    if plain and all(day is None or day.isoformat() == raw for raw, day in field.values.items()):
        return f"CAST(nullif(CAST({field.raw} AS VARCHAR), '') AS DATE)"
    return field.lookup(field.values, pl.Date(), "DATE")


def _already_clean(field: Field) -> bool:
    """Tell whether the codes need no change. A blank or malformed one can stay, since it equals no valid code."""
    return all(codes.valid in ((raw,), ()) for raw, codes in field.values.items())
