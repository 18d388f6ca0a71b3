"""Numbers with a decimal point or comma. A column of them is read as a whole, since its values seldom repeat."""

import polars as pl

_EXPONENT = r"([eE][+-]?\d+)?"
_NUMBER = {
    ".": rf"^[+-]?(\d+\.?\d*|\.\d+|[1-9]\d{{0,2}}([, ']\d{{3}})+(\.\d*)?){_EXPONENT}$",
    ",": rf"^[+-]?(\d+,?\d*|,\d+|[1-9]\d{{0,2}}([. ']\d{{3}})+(,\d*)?){_EXPONENT}$",
}


def reads_as(text: pl.Series, mark: str) -> pl.Series:
    return text.str.replace_all("[\u00a0\u202f]", " ").str.replace("−", "-").str.contains(_NUMBER[mark])


def marks_shown(text: pl.Series) -> set[str]:
    """The decimal marks that some value proves."""
    point, comma = reads_as(text, "."), reads_as(text, ",")
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


def is_numeric(text: pl.Series) -> pl.Series:
    return reads_as(text, ".") | reads_as(text, ",")


def read_numbers(text: pl.Series, mark: str) -> pl.Series:
    return text.str.replace("−", "-").str.replace_all(rf"[^\deE+\-{mark}]", "").str.replace(",", ".").cast(pl.Float64)
