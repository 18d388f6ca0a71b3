"""Writing CSV that a spreadsheet cannot mistake for formulas."""

from pathlib import Path

import polars as pl

_FORMULA = r"^\s*[=+@-]|^[\t\r]"


def write_csv(table: pl.DataFrame, path: Path) -> None:
    path.write_bytes(csv_bytes(table))


def csv_bytes(table: pl.DataFrame) -> bytes:
    """Encode a table as UTF-8, at full precision. Text that would start a formula gets a leading apostrophe."""

    def as_text(text: pl.Expr) -> pl.Expr:
        dangerous = text.str.contains(_FORMULA) & ~text.str.contains(r"^-[0-9]+(\.[0-9]+)?$")
        return pl.when(dangerous).then("'" + text).otherwise(text)

    names = pl.DataFrame({"name": table.columns}).select(as_text(pl.col("name"))).to_series()
    columns = [
        column.to_frame("x").select(as_text(pl.col("x"))).to_series() if column.dtype == pl.String else column
        for column in table
    ]
    return pl.DataFrame(dict(zip(names, columns, strict=True))).write_csv().encode()
