"""Numbers with a decimal point or comma. A column of them is read as a whole, since its values seldom repeat."""

import polars as pl

_SIGN, _SPACES = "[+−-]?", " '\u00a0\u202f"
_EXPONENT = f"([eE]{_SIGN}[0-9]+)?"
_NUMBER = {
    mark: rf"^{_SIGN}([0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+"
    rf"|[1-9][0-9]{{0,2}}([{other}{_SPACES}][0-9]{{3}})+([{mark}][0-9]*)?){_EXPONENT}$"
    for mark, other in (".,", ",.")
}


def reads_as(text: pl.Series, mark: str) -> pl.Series:
    return text.str.contains(_NUMBER[mark])


def are_plain_whole_numbers(text: pl.Series) -> bool:
    """Tell whether a column has no decimal mark, and no leading zero that would mark a code."""
    return text.str.contains("^(0|-?[1-9][0-9]*)$").all()


def marks_shown(text: pl.Series) -> set[str]:
    """Return the decimal marks that some value proves."""
    point, comma = reads_as(text, "."), reads_as(text, ",")
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


def is_numeric(text: pl.Series) -> pl.Series:
    return reads_as(text, ".") | reads_as(text, ",")


def read_numbers(text: pl.Series, mark: str) -> pl.Series:
    """Convert text that `reads_as` has passed."""
    if mark == "." and (plain := text.cast(pl.Float64, strict=False)).null_count() == text.null_count():
        return plain
    bare = text.str.replace_all("−", "-").str.replace_all(rf"[^0-9eE+\-{mark}]", "")
    return bare.str.replace(",", ".").cast(pl.Float64)
