"""The pandera contracts. Breaking one stops the run."""

from collections.abc import Callable
from datetime import date

import pandera.polars as pa
import polars as pl
from pandera.errors import SchemaErrors

from .findings import ValidationFailed, check_findings

MAX_AGE = 120
# The rules have seen every row, in SQL. This many of each table are also held to its types, as a check on the layout.
_SAMPLE_ROWS = 20_000

_ID = pa.Column(pl.String, pa.Check.str_length(min_value=1))
_KEY = pa.Column(pl.String, pa.Check.str_length(min_value=1), unique=True)
_PLAUSIBLE = pa.Check.in_range(date(1800, 1, 1), date(2299, 12, 31))
_DAY, _OPEN_DAY = pa.Column(pl.Date, _PLAUSIBLE), pa.Column(pl.Date, _PLAUSIBLE, nullable=True)
_FLAG = pa.Column(pl.Int64, pa.Check.isin([0, 1]))

_NATIVE = {
    "patients": pa.DataFrameSchema(
        {
            "patient_id": _KEY,
            "sex": pa.Column(pl.String, pa.Check.isin(["M", "F"]), nullable=True),
            **dict.fromkeys(("birth_date", "death_date", "exit_date"), _OPEN_DAY),
        }
    ),
    "admissions": pa.DataFrameSchema(
        {
            "admission_id": _KEY,
            "patient_id": _ID,
            "hospital_id": _ID,
            "admission_date": _DAY,
            "discharge_date": _OPEN_DAY,
            "covid": pa.Column(pl.Boolean, nullable=True),
            "transfer": pa.Column(pl.Boolean),
        },
        checks=pa.Check(
            lambda data: data.lazyframe.select((pl.col("discharge_date") >= pl.col("admission_date")).fill_null(True)),
            name="discharge_not_before_admission",
        ),
    ),
    "er_visits": pa.DataFrameSchema({"patient_id": _ID, "visit_date": _DAY}),
    "dispensings": pa.DataFrameSchema(
        {"patient_id": _ID, "dispensing_date": _DAY, "atc": pa.Column(pl.String, nullable=True)}
    ),
}


def check_input(findings: pl.DataFrame, frame: Callable[[str], pl.DataFrame]) -> None:
    """`frame` answers a query on the native tables."""
    check_findings(findings)
    for table, schema in _NATIVE.items():
        _hold(schema, frame(f"SELECT {', '.join(schema.columns)} FROM {table} LIMIT {_SAMPLE_ROWS}"), f"table {table}")


def check_cohort(cohort: pl.DataFrame, follow_up_days: int, max_mcs: int) -> None:
    columns = {
        "patient_id": _KEY,
        "hospital": _ID,
        "index_date": _DAY,
        "time": pa.Column(pl.Int64, pa.Check.in_range(1, follow_up_days)),
        "age": pa.Column(pl.Int64, pa.Check.in_range(0, MAX_AGE)),
        "sex": pa.Column(pl.String, pa.Check.isin(["M", "F"])),
        "mcs": pa.Column(pl.Int64, pa.Check.in_range(0, max_mcs)),
    }
    _hold(pa.DataFrameSchema(dict.fromkeys(cohort.columns, _FLAG) | columns), cohort, "the cohort")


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
        lines = [
            f"In {name}, column '{column}' breaks {check} in {rows:,} rows, first in data row {(first or 0) + 1}."
            + (
                " Correct the birth date; if the source hides old age as about 300, set masked_age under [cohort]."
                if column == "age"
                else ""
            )
            for column, check, rows, first in cases.rows()
        ]
        raise ValidationFailed("\n".join(["The data failed validation.", *lines])) from None
