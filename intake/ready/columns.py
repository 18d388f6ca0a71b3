"""A ready table's columns of text, read as numbers, events, dates or levels."""

import polars as pl

from ...common.column_kinds import Kind
from ...common.spellings import one_spelling
from ...common.user_errors import InputError
from ..name_checks import check_names
from ..settings import TableSettings
from ..values.dates import Ambiguous, is_written_date, numbers_are_years, orders_shown, read_date
from ..values.scalars import FORMULA_ERRORS, key, read_flag
from .text import TableText

_MOST_CODES = 20

# A column of numbers is read as a whole, since its values seldom repeat.
_SIGN, _SPACES = "[+−-]?", " '\u00a0\u202f"
_EXPONENT = f"([eE]{_SIGN}[0-9]+)?"
_NUMBER = {
    mark: rf"^{_SIGN}([0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+"
    rf"|[1-9][0-9]{{0,2}}([{other}{_SPACES}][0-9]{{3}})+([{mark}][0-9]*)?){_EXPONENT}$"
    for mark, other in (".,", ",.")
}


class ColumnReader:
    def __init__(self, table: TableText, settings: TableSettings) -> None:
        self.table, self.settings = table, settings
        self.notes: list[str] = []

    def read(self, name: str, kind: Kind) -> pl.Series:
        text = self.table.frame[name]
        if (errors := text.is_in(FORMULA_ERRORS)).any():
            raise self._error(errors, "the cell holds a formula error. Correct or clear it.")
        if kind == "id" or not isinstance(kind, str):
            return text
        if kind in ("hospital", "code"):
            return self._levels(text, "hospitals" if kind == "hospital" else "levels")
        if kind == "date" and (dates := self._dates(text)) is not None:
            return dates
        if kind == "event" and self.settings.competing is not None:
            return self._causes(text, self.settings.competing)
        if kind == "event" or text.str.contains("^(?i:true|false|vero|falso)$").all():
            return self._flags(text)
        if text.str.contains("^(0|-?[1-9][0-9]*)$").all():  # no decimal mark, and no leading zero that marks a code
            return text.cast(pl.Float64)
        numeric = _is_numeric(text)
        if kind == "level" and (not numeric.all() or _zero_led(text)):
            return self._levels(text)
        if kind == "any" and (numeric.sum() <= text.count() / 2 or self._are_codes(text)):
            return self._levels(text)
        if not numeric.all():
            raise self._error(~numeric, "the value is not a number. Correct it, or list it under missing or values.")
        return self._numbers(text)

    def _error(self, rows: pl.Series, problem: str) -> InputError:
        """Make an error that names the first of the `rows`, which is a series with its column's name."""
        return InputError(f"{self.table.place(rows.name, rows)}: {problem}")

    def _are_codes(self, text: pl.Series) -> bool:
        """Take a leading zero as a sign of codes, unless the column is a long run of padded numbers, such as ages."""
        if not _zero_led(text):
            return False
        numbers = text.drop_nulls().unique().cast(pl.Int64, strict=False)
        if numbers.has_nulls():
            is_code = not _is_numeric(text).all() or not _marks_shown(text)
        elif set(numbers) <= {0, 1}:
            return False
        else:
            is_code = len(numbers) <= _MOST_CODES or numbers.sort().diff().median() != 1
        reading, other = ("codes, each with its own effect", "quantities") if is_code else ("a quantity", "codes")
        self.notes.append(
            f"Column '{text.name}' has leading zeros, and was read as {reading}. If that is wrong, list it under "
            f"{other}"
        )
        return is_code

    def _dates(self, text: pl.Series) -> pl.Series | None:
        """Read a column of dates. Return None if it holds other numbers, such as days from the study's start."""
        distinct, read, stated = text.drop_nulls().unique(maintain_order=True), {}, self.settings.date_order
        if len(orders := orders_shown(distinct)) > 1 and not stated:
            rows = text.is_in([value for value in distinct if orders_shown([value]) == {"mdy"}])
            raise self._error(rows, "the month comes first here, but not in other rows. Write dates as 2020-12-31.")
        order, origin = stated or min(orders, default=None), self.settings.date_origin
        if origin and numbers_are_years(distinct, origin):
            origin = None
        for value in distinct:
            try:
                read[value] = read_date(value, order, bool(stated), origin=origin)
            except Ambiguous as doubt:
                raise self._error(text == value, f"the date can be read in more than one way: {doubt}.") from None
            except ValueError:
                few_are_dates = sum(map(is_written_date, distinct)) * 2 < len(distinct)
                if origin is None and _is_numeric(text).all() and few_are_dates:
                    return None
                raise self._error(text == value, "the value is not a date. Write dates as 2020-12-31.") from None
        return text.replace_strict(read, default=None, return_dtype=pl.Date)

    def _levels(self, text: pl.Series, what: str = "levels") -> pl.Series:
        spelled = {value: one_spelling(value) for value in text.drop_nulls().unique(maintain_order=True)}
        text, labels = text.replace(spelled), self.table.labels[text.name]
        check_names(spelled.values(), labels, what, lambda name: self.table.place(text.name, text == name))
        return text

    def _causes(self, text: pl.Series, competing: int) -> pl.Series:
        codes = [value for value in text.drop_nulls().unique() if key(value) == str(competing)]
        is_competing = text.is_in(codes).fill_null(False)
        return self._flags(text.set(is_competing, None)).set(is_competing, competing)

    def _flags(self, text: pl.Series) -> pl.Series:
        read = {}
        for value in text.drop_nulls().unique(maintain_order=True):
            try:
                read[value] = None if (flag := read_flag(value)) is None else int(flag)
            except ValueError:
                raise self._error(
                    text == value,
                    "an event must be 1, true or yes, and a censored time must be 0, false or no. Replace other codes "
                    f"with --recode, or with values under [table]. For R's codes, use {text.name}=1:0,2:1. The code "
                    "of a competing event must be given as competing.",
                ) from None
        return text.replace_strict(read, default=None, return_dtype=pl.Int64)

    def _numbers(self, text: pl.Series) -> pl.Series:
        """Read a column of numbers. A replacement from the study has a decimal point, whatever the file uses."""
        replaced = self.table.replaced.get(text.name)
        own = text if replaced is None else text.set(replaced, None)
        numbers = pl.concat([self._numbers_of(own, number) for number in range(len(self.table.sources))])
        if replaced is None:
            return numbers
        return _read_numbers(text.set(~replaced, None), ".").zip_with(replaced, numbers)

    def _numbers_of(self, column: pl.Series, number: int) -> pl.Series:
        """Read one file's part of a column. The decimal mark comes from that column, or else from the file's others."""
        table = self.table
        source, own = table.sources[number], table.origins["source"] == number
        text, marked = column.filter(own), column.str.contains("[.,]") & own
        if source.find(column.name)[0] in source.numeric or not marked.any():
            marks = {"."}
        elif self.settings.decimal:
            marks = {self.settings.decimal}
        else:
            marks = _marks_shown(text) or {mark for other in table.frame.filter(own) for mark in _marks_shown(other)}
            if not marks and source.delimiter != ";" and not text.str.contains(",").any():
                marks = {"."}
        if len(marks) != 1:
            raise self._error(
                marked,
                "it is not clear whether the decimal mark is a point or a comma. Give --decimal, or set decimal under "
                "[table].",
            )
        mark = marks.pop()
        if not _reads_as(text, mark).all():
            problem = f"the value is not a number with the decimal mark '{mark}'. Correct it."
            raise self._error(~_reads_as(column, mark) & own, problem)
        return _read_numbers(text, mark)


def _zero_led(text: pl.Series) -> bool:
    return text.str.contains(r"^0\d").any()


def _reads_as(text: pl.Series, mark: str) -> pl.Series:
    return text.str.contains(_NUMBER[mark])


def _marks_shown(text: pl.Series) -> set[str]:
    """Return the decimal marks that some value proves."""
    point, comma = _reads_as(text, "."), _reads_as(text, ",")
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


def _is_numeric(text: pl.Series) -> pl.Series:
    return _reads_as(text, ".") | _reads_as(text, ",")


def _read_numbers(text: pl.Series, mark: str) -> pl.Series:
    """Convert text that `_reads_as` has passed."""
    if mark == "." and (plain := text.cast(pl.Float64, strict=False)).null_count() == text.null_count():
        return plain
    bare = text.str.replace_all("−", "-").str.replace_all(rf"[^0-9eE+\-{mark}]", "")
    return bare.str.replace(",", ".").cast(pl.Float64)
