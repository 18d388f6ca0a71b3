"""What a column's storage type and display format say about its numbers."""

import re
from dataclasses import dataclass
from datetime import date
from typing import Literal, NamedTuple

import polars as pl

from ....common.user_errors import InputError

Program = Literal["SAS", "Stata", "SPSS"]


class Clock(NamedTuple):
    """How a program counts time."""

    origin: date
    units_a_day: int


_DAYS, _SECONDS = Clock(date(1960, 1, 1), 1), Clock(date(1960, 1, 1), 86_400)
_SAS_DAYS = (
    r"DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(MMYY|YYMM|YYQR?)[CDNPS]?|JUL(DAY|IAN)|MON(NAME|TH|YY)|QTRR?"
    r"|(WEEK|WORD)DAT[EX]|WEEKDAY|(YY)?WEEK[UVW]|YEAR|YYMON|NENGO|MINGUO|([BE]|IS)8601DA"
    r"|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|NLDATE(MD|MN|WN?|YM|YQ|YR|YW)?[LMS]?"
)
_SAS_SECONDS = (
    r"DATE(TIME|AMPM)|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|MDYAMPM|([BE]|IS)8601(D[NTXZ]|LX)|[A-Z]{3}DFDT|NLDATM[A-Z]*"
)
_WIDTH = r"[0-9]*(\.[0-9]*)?"

# Each pattern must match the whole format, because an office's own format may begin like one of these.
_CLOCKS: dict[Program, dict[str, Clock]] = {
    "SAS": {f"(?i)({_SAS_DAYS}){_WIDTH}": _DAYS, f"(?i)({_SAS_SECONDS}){_WIDTH}": _SECONDS},
    # The leap seconds that %tC counts come to under a minute.
    "Stata": {r"%-?t?d.*": _DAYS, r"%-?t[cC].*": Clock(date(1960, 1, 1), 86_400_000)},
    "SPSS": {f"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR){_WIDTH}": Clock(date(1582, 10, 14), 86_400)},
}
_NOT_DAYS: dict[Program, str] = {
    "SAS": f"(?i)(TIME(AMPM)?|TOD|HHMM|HOUR|MMSS|([BE]|IS)8601TM){_WIDTH}",
    "Stata": r"%-?t[wmqh].*",
    "SPSS": f"[DM]?TIME{_WIDTH}",
}
_ZERO_PADDED: dict[Program, str] = {"SAS": r"(?i)Z([0-9]+)\.?0?", "Stata": r"%0([0-9]+)\.0f", "SPSS": r"N([0-9]+)"}

_TYPES = {"string": pl.String, "float": pl.Float32, "double": pl.Float64}
_RECENT_DAY = date(2030, 1, 1)
_NO_SUCH_DAY = -1_000_000


@dataclass(frozen=True)
class StoredColumn:
    key: str
    """The name under which pyreadstat gives the column."""
    name: str
    program: Program
    storage: str
    display: str
    exact_below: int | None
    """Whole numbers from this one on may have been rounded when they were stored."""

    @property
    def dtype(self) -> type[pl.DataType]:
        return _TYPES.get(self.storage, pl.Int64)

    @property
    def clock(self) -> Clock | None:
        """Return how the column counts time, or None if it holds no dates."""
        clocks = {} if self.dtype == pl.String else _CLOCKS[self.program]
        return next((clock for pattern, clock in clocks.items() if re.fullmatch(pattern, self.display)), None)

    def check(self, label: str) -> None:
        """Refuse a column of times that cannot give the right day."""
        place = f"{label}, column '{self.name}'"
        if self.dtype != pl.String and re.fullmatch(_NOT_DAYS[self.program], self.display):
            raise InputError(
                f"{place}: the {self.program} format {self.display} does not give a day. Convert the column to dates "
                "or to plain numbers."
            )
        clock = self.clock
        if clock and self.exact_below and self.exact_below < (_RECENT_DAY - clock.origin).days * clock.units_a_day:
            raise InputError(
                f"{place}: the dates are stored in too few bytes, so they may have been rounded to another day. Make "
                "the column again from its source, as a number of 8 bytes (a double)."
            )

    def values(self) -> pl.Expr:
        """Read a number as a date, or as a code with leading zeros, if its format says so."""
        column = pl.col(self.name)
        if clock := self.clock:
            days = (column.cast(pl.Float64) / clock.units_a_day).floor() + (clock.origin - date(1970, 1, 1)).days
            within_range = pl.when(days.abs() > 3_000_000).then(_NO_SUCH_DAY).otherwise(days)
            return within_range.cast(pl.Int32).cast(pl.Date).alias(self.name)
        if self.dtype != pl.String and (width := re.fullmatch(_ZERO_PADDED[self.program], self.display)):
            # A wider float is written without an exponent.
            whole = column.cast(pl.Float64) if self.dtype == pl.Float32 else column
            return whole.cast(pl.String).str.strip_suffix(".0").str.zfill(int(width[1]))
        return column
