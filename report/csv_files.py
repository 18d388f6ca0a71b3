"""Writing CSV that a spreadsheet cannot mistake for formulas."""

from pathlib import Path

import polars as pl

_FORMULA = r"^\s*[=+@-]|^[\t\r]"


def write_csv(table: pl.DataFrame, path: Path) -> None:
    path.write_bytes(csv_bytes(table))


def csv_bytes(table: pl.DataFrame) -> bytes:
    """Encode a table as UTF-8, at full precision. Text that would start a formula gets a leading apostrophe."""
    texts = [pl.Series(table.columns, dtype=pl.String), *(column for column in table if column.dtype == pl.String)]
    if not pl.concat(texts).str.contains(_FORMULA).any():  # one search is much quicker than one for each column
        return table.write_csv().encode()

    def as_text(text: pl.Expr) -> pl.Expr:
        dangerous = text.str.contains(_FORMULA) & ~text.str.contains(r"^-[0-9]+(\.[0-9]+)?$")
        return pl.when(dangerous).then("'" + text).otherwise(text)

    names = pl.DataFrame({"name": table.columns}).select(as_text(pl.col("name"))).to_series()
    # Polars would read a name such as "*" or "^a$" as a pattern, so the columns are numbered while it works.
    numbered = pl.DataFrame({str(i): column for i, column in enumerate(table)})
    safe = numbered.with_columns(as_text(pl.col(pl.String)).name.keep())
    return pl.DataFrame(dict(zip(names, safe, strict=True))).write_csv().encode()
