"""One file or sheet as a DuckDB relation, and how its header is found."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path

from ...common.rule_count import RuleCount
from ...common.suggestions import plain
from ...common.user_errors import InputError
from ..problems import near_or_listed
from ..values.scalars import BLANKS

MAX_COLUMNS = 2000
MAX_TITLE_ROWS = 100
SPACES = " \t\r\n\u00a0\u202f\ufeff\u200b"
EXACT_BELOW = {"FLOAT": 2**24, "DOUBLE": 2**53}
"""For each type of float, the first whole number that it cannot tell from the next."""


class Shape(IntEnum):
    """How a row's cells stand to the header's."""

    WHOLE = 0
    EMPTY = 1
    LONE_CELL = 2
    SHORT = 3
    LONG = 4


@dataclass(frozen=True)
class Request:
    """What to read from a file."""

    names: Sequence[str]
    encoding: str | None
    """The code page that the study names."""
    positions: Mapping[str, tuple[int, int]] = field(default_factory=dict)
    """With these, text is of fixed width."""
    plain_tabs: bool = False
    """Between tabs, a quote is a character like any other, as in OMOP's vocabulary files."""
    catalog: Path | None = None
    """The labels of a SAS file."""
    keep_special_missing: Sequence[str] = ()
    """The columns in which a special missing value must not be read as a blank."""
    may_hold_names: Sequence[str] = ()
    """The columns in which one wrong letter could split or merge hospitals or levels."""


@dataclass
class Source:
    label: str
    """The file's name as messages give it."""
    header: list[str]
    relation: str
    """Has `record` (from 0), `shape`, and `c0`, `c1`, ... for the wanted columns. Empty rows are gone."""
    types: list[str]
    """DuckDB's type of each column."""
    rows_of: Callable[[Sequence[int]], list[int]]
    """The row that an editor or a spreadsheet shows, for each of the given records."""
    numeric: set[int] = field(default_factory=set)
    """The columns in which some cell is stored as a number."""
    exact_below: dict[int, int] = field(default_factory=dict)
    """For each column of floats, the number from which the last digits of a whole number may be lost."""
    labels: dict[int, dict[str, str]] = field(default_factory=dict)
    """By column, the label of each code that has one."""
    zones: dict[int, str] = field(default_factory=dict)
    """The time zone of each column of instants that names one other than UTC."""
    notes: list[str] = field(default_factory=list)
    """What the user should know of how it was read."""
    delimiter: str | None = None
    ragged: bool = False
    ends_line: bool | None = None
    """Whether a text file's last line has its line end."""
    cut_at: int | None = None
    """The last record, where the file breaks off in the middle of it."""
    file: str = ""
    """The file on disk that holds it, or the database's table."""
    rows: int = 0
    used: Sequence[str] = ()
    """The names that the study looks for in it."""

    def find(self, name: str) -> list[int]:
        """Return the columns that a name stands for. There is at most one, unless the name has a `#`."""
        found = matching(name, self.header)
        if len(found) > 1 and "#" not in name:
            found = [index for index in found if self.header[index].strip() == name]
            if len(found) != 1:
                raise InputError(f"{self.label}: more than one column is named '{name}'. Rename or remove one.")
        return found

    def require(self, name: str, remedy: str) -> list[int]:
        if not (found := self.find(name)):
            shown = f"'{name.replace('#', '1')}'" + (" or any other with that name and a number" if "#" in name else "")
            taken = [self.header[index] for index in wanted_columns(self.used, self.header)]
            hint = near_or_listed(name, self.header, taken)
            raise InputError(f"{self.label}: there is no column {shown}.{hint} {remedy}")
        return found

    def place(self, column: int | None, record: int) -> str:
        named = "" if column is None else f", column '{self.header[column].strip()}'"
        return f"{self.label}{named}, row {self.rows_of([record])[0]}"

    def text(self, column: int) -> str:
        """Return SQL for a column as text. A whole number loses its ".0"."""
        kind, cell = self.types[column], f"c{column}"
        if kind == "VARCHAR":
            return cell
        if re.match("DOUBLE|FLOAT|DECIMAL", kind):
            whole = f"CASE WHEN {cell} = trunc({cell}) THEN CAST(TRY_CAST({cell} AS HUGEINT) AS VARCHAR) END"
            return f"coalesce({whole}, CAST({cell} AS VARCHAR))"
        return (
            f"coalesce(TRY(decode({cell})), CAST({cell} AS VARCHAR))" if kind == "BLOB" else f"CAST({cell} AS VARCHAR)"
        )


def trimmed(text: str, keeping: Iterable[str] = ()) -> str:
    """Return SQL that does what `values.tidy` does, for columns with too many distinct values to read in Python.

    `keeping` are words such as NA that are values in this column, and not blanks.
    """
    blanks = ", ".join(f"'{blank}'" for blank in BLANKS if blank not in map(str.upper, keeping))
    bare = f"regexp_replace(trim({text}, '{SPACES}'), '^=\"(.*)\"$', '\\1')"
    return f"CASE WHEN upper({bare}) NOT IN ({blanks}) THEN {bare} END"


def matching(name: str, header: Sequence[str]) -> list[int]:
    if "#" not in name or name in header:
        return [index for index, cell in enumerate(header) if plain(cell) == plain(name)]
    pattern = re.compile("([0-9]+)".join(re.escape(plain(part)) for part in name.split("#")))
    numbers = {index: found.groups() for index, cell in enumerate(header) if (found := pattern.fullmatch(plain(cell)))}
    return sorted(numbers, key=lambda index: [*map(int, numbers[index])])  # the first diagnosis is the principal one


def wanted_columns(names: Iterable[str], header: Sequence[str]) -> list[int]:
    return sorted({index for name in names for index in matching(name, header)})


def header_score(cells: Sequence[str], names: Iterable[str]) -> tuple[int, int]:
    """Score how like a header a row is, by its wanted names, or else by its cells that start with a letter."""
    known = len(wanted_columns(names, cells))
    return known, 0 if known else sum(cell.strip()[:1].isalpha() for cell in cells)


def read_header(label: str, header: Sequence[str], names: Iterable[str]) -> list[int]:
    """Return the wanted columns, after refusing a header that is too wide or is really a row of data."""
    if len(header) > MAX_COLUMNS:
        raise InputError(f"{label} has {len(header):,} columns, but the limit is {MAX_COLUMNS:,}. Export fewer.")
    # A row of data taken for the header would put a patient's values into the messages about missing columns.
    wanted = wanted_columns(names, header)
    if not wanted and (not header or any(cell.strip()[:1].isdigit() for cell in header)):
        raise InputError(
            f"{label}: no header row was found. Add one that names the columns: {', '.join(dict.fromkeys(names))}."
        )
    return wanted


def counting_from(first: int) -> Callable[[Sequence[int]], list[int]]:
    """Make a `rows_of` for a source in which no row is skipped."""
    return lambda records: [first + record for record in records]


def cut_files(table: str, sources: Iterable[Source]) -> list[RuleCount]:
    """Count the files that end in the middle of a row. Return no count if there are none."""
    texts = [source for source in sources if source.ends_line is not None]
    cut = [source.place(None, source.cut_at) for source in texts if source.cut_at is not None]
    return [RuleCount("cut_file", table, "", len(texts), len(cut), cut[0])] if cut else []


def line_ends(sources: Iterable[Source]) -> dict[str, bool]:
    return {source.label: source.ends_line for source in sources if source.ends_line is not None}
