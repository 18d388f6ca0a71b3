"""The pandera contracts. Breaking one stops the run."""

from collections.abc import Callable
from typing import Any

import pandera.polars as pa
import polars as pl
from pandera.errors import SchemaErrors

from ..common.native_tables import EARLIEST, LATEST, LIST_KINDS, MAX_AGE, STAGED_TABLES, Kind, NativeColumn
from ..common.record_columns import DISCHARGE_DATE
from .findings import ValidationFailed

# The rules have seen every row, in SQL. This many of each table are also held to its types, as a check on the layout.
_SAMPLE_ROWS = 20_000

_REMEDIES = {
    "age": " Correct the birth date. If the source gives old ages as about 300, set masked_age under [cohort]."
}
_FILLED = pa.Check.str_length(min_value=1)
_TYPES: dict[Kind, tuple[Any, pa.Check | None]] = {
    "id": (pl.String, _FILLED),
    "hospital": (pl.String, _FILLED),
    "date": (pl.Date, pa.Check.in_range(EARLIEST, LATEST)),
    "age": (pl.Int32, pa.Check.in_range(0, MAX_AGE)),
    "sex": (pl.String, pa.Check.isin(["M", "F"])),
    "flag": (pl.Boolean, None),
    "atc": (pl.String, None),
}
_ROW_CHECKS = {
    "admissions": pa.Check(
        lambda data: data.lazyframe.select((pl.col("discharge_date") >= pl.col("admission_date")).fill_null(True)),
        name="discharge_not_before_admission",
    )
}


def _contract(column: NativeColumn) -> pa.Column:
    return pa.Column(*_TYPES[column.kind], nullable=not (column.needed or column.absent_is_no), unique=column.unique)


def check_native_tables(frame: Callable[[str], pl.DataFrame]) -> None:
    """Check a sample of each native table. `frame` answers a query on them."""
    for table, declared in STAGED_TABLES.items():
        columns = {name: _contract(column) for name, column in declared.items() if column.kind not in LIST_KINDS}
        sample = frame(f"SELECT {', '.join(columns)} FROM {table} LIMIT {_SAMPLE_ROWS}")
        _hold(pa.DataFrameSchema(columns, checks=_ROW_CHECKS.get(table)), sample, f"table {table}")


def check_cohort(
    cohort: pl.DataFrame, follow_up_days: int, scores: dict[str, tuple[int, int]], by_episode: bool = False
) -> None:
    """Hold a cohort to its contract. One of readmission has the day of discharge, and a status for death."""
    columns = {
        "patient_id": _contract(STAGED_TABLES["admissions" if by_episode else "patients"]["patient_id"]),
        "hospital": _contract(STAGED_TABLES["admissions"]["hospital_id"]),
        "index_date": _contract(STAGED_TABLES["admissions"]["admission_date"]),
        "time": pa.Column(pl.Int64, pa.Check.in_range(1, follow_up_days)),
        "age": pa.Column(pl.Int64, pa.Check.in_range(0, MAX_AGE)),
        "sex": pa.Column(*_TYPES["sex"]),
        **{name: pa.Column(pl.Int64, pa.Check.in_range(*ends)) for name, ends in scores.items()},
    }
    if DISCHARGE_DATE in cohort.columns and cohort.schema[DISCHARGE_DATE] == pl.Date:
        columns |= {DISCHARGE_DATE: columns["index_date"], "status": pa.Column(pl.Int64, pa.Check.isin([0, 1, 2]))}
    conditions = pa.Column(pl.Int64, pa.Check.isin([0, 1]))
    schema = pa.DataFrameSchema(
        dict.fromkeys(cohort.columns, conditions) | columns, unique=["patient_id", "index_date"] if by_episode else None
    )
    _hold(schema, cohort, "the cohort")


def _hold(schema: pa.DataFrameSchema, frame: pl.DataFrame, name: str) -> None:
    try:
        schema.validate(frame, lazy=True)
    except SchemaErrors as errors:
        # pandera's own message quotes the failing values, which are patients'.
        cases = (
            pl.DataFrame(errors.failure_cases)
            .group_by("column", "check", maintain_order=True)
            .agg(pl.len(), pl.min("index"))
        )
        lines = ["The data failed validation."]
        for column, check, rows, first in cases.rows():
            place = f"in {rows:,} rows. The first is data row {(first or 0) + 1}"
            lines.append(f"In {name}, column '{column}' fails the check {check} {place}.{_REMEDIES.get(column, '')}")
        raise ValidationFailed("\n".join(lines)) from None
