"""One table of an extract: its rows as read, the rules that set some aside, and the view of those kept."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import polars as pl

from ...common.native_tables import NATIVE_TABLES, READMISSION_FLAGS
from ...common.rule_count import RuleCount
from ...common.suggestions import SURE, closest
from ...common.user_errors import InputError
from ..database import Database
from ..formats.source import Shape, trimmed
from ..layout import Table
from ..values.scalars import ROUNDED_NUMBER
from .fields import SQL_TYPES, Field, clean_sql
from .filters import Filtered, LeftOut
from .hashes import Hashes, HashSet, IdIndex, hashes

# A row is known by one number: its part's position in the high bits, and its record in the low.
_RECORD_BITS = 40
_HASHED_AT_ONCE = 3_000_000

# A cheap test that passes most ids, and fails every one that is blank, padded, wrapped or rounded.
_UNUSUAL_ID = "id IS NULL OR strlen(id) < 5 OR NOT regexp_full_match(id, '[0-9A-Za-z][0-9A-Za-z_:/.-]*')"


@dataclass
class TablePart(Filtered):
    """One source's share of a table."""

    fields: dict[str, list[Field]] = field(default_factory=dict)
    tidied: set[str] = field(default_factory=set)
    """The id columns that have padding or blanks. Tidying the others would only be slow."""
    is_icd10: str = "false"
    """SQL for the system of a row's diagnoses."""


@dataclass
class KnownIds:
    """The ids that other tables link to."""

    db: Database
    ids: str
    """SQL for a relation with the column `id`."""
    owner: str

    @cached_property
    def hashes(self) -> Hashes:
        return np.sort(hashes(self.db, "id", f"{self.ids} WHERE id IS NOT NULL"))

    @cached_property
    def hash_set(self) -> HashSet:
        return HashSet(self.hashes)


class ExtractTable:
    """Makes the view `<name>_read` of all rows, and notes in `set_aside` those that `kept` leaves out."""

    def __init__(self, db: Database, name: str, table: Table) -> None:
        self.db, self.name, self.table = db, name, table
        self.roles = NATIVE_TABLES[name]
        self.parts: list[TablePart] = []
        self.counts: list[RuleCount] = []
        self.notes: list[str] = []
        self.left_out: list[LeftOut] = []
        self.index: IdIndex | None = None
        self._has_set_aside = False

    @property
    def rows(self) -> int:
        return sum(part.rows for part in self.parts)

    def fields(self) -> list[Field]:
        """List the fields of every part, other than the ids."""
        every = (one for part in self.parts for some in part.fields.values() for one in some)
        return [one for one in every if one.role.kind != "id"]

    def has(self, column: str) -> bool:
        return any(column in part.fields for part in self.parts)

    def as_written(self, *columns: str, filtered_out: bool = False) -> str | None:
        """Return SQL for some columns as they are written, in the table's rows or in those that it filters out."""
        selects = [
            f"SELECT {', '.join(f'{part.fields[name][0].raw} AS {name}' for name in columns)} FROM {rows}"
            for part in self.parts
            if set(columns) <= set(part.fields) and (rows := part.rest if filtered_out else part.relation)
        ]
        return f"({' UNION ALL '.join(selects)})" if selects else None

    def leave_out(self, column: str, row_keys: str, reason: str) -> None:
        """Count the rows that a query gives as unused."""
        for number, rows in self.db.rows(
            f"SELECT row_key >> {_RECORD_BITS}, count(*) FROM ({row_keys}) GROUP BY 1 ORDER BY 1"
        ):
            part = self.parts[number]
            name = part.source.header[part.fields[column][0].index or 0].strip()
            self.left_out.append(LeftOut(self.name, part.source.label, name, "", rows, reason))

    def absences(self) -> Iterator[tuple[str, str]]:
        """Yield each optional column that a file lacks, with a phrase that names the files and a likely spelling."""
        for name, column in self.table.columns.items():
            if lacking := [part for part in self.parts if name not in part.fields]:
                used = {one.index for some in lacking[0].fields.values() for one in some}
                unused = [cell for index, cell in enumerate(lacking[0].source.header) if index not in used]
                hint = f" (is it '{close}'?)" if (close := closest(column.names[0], unused, SURE)) else ""
                # Most files lack the columns that are not staged, so only one that seems misspelled is worth a word.
                if self.roles[name].staged or (hint and len(column.names) == 1):
                    files = ", ".join(part.source.label for part in lacking)
                    yield name, f"There is no column '{column.names[0]}'{hint} in {files}"

    def check_ids(self, column: str, known: KnownIds | None = None, indexed: bool = False) -> None:
        """Find which parts' ids need tidying, and note the rows whose id cannot be passed at a glance.

        An id among the `known` needs no tidying, and the search for those that are not is needed anyway. With
        `indexed`, that search also fills `index`.
        """
        parts = [part for part in self.parts if column in part.fields]
        if known and parts:
            self.index = IdIndex(self.db, known.hashes) if indexed else None
            parts = self._with_strangers(parts, column, known.hash_set)
        selects = [
            f"SELECT {part.fields[column][0].raw} AS id, {self._row_key(part)} AS row_key FROM {part.relation}"
            for part in parts
        ]
        ids = " UNION ALL ".join(selects or ["SELECT CAST(NULL AS VARCHAR) AS id, 0 AS row_key WHERE false"])
        doubtful = f"ANTI JOIN {known.ids} USING (id)" if known and selects else f"WHERE {_UNUSUAL_ID}"
        table = self.suspects(column)
        suspects = f"SELECT {trimmed('id')} AS id, id AS raw, row_key FROM ({ids}) {doubtful}"
        if not self.db.value(f"CREATE TABLE {table} AS {suspects}"):
            return
        if (rounded := self.db.value(f"SELECT min(row_key) FROM {table} WHERE id ~ '{ROUNDED_NUMBER}'")) is not None:
            raise InputError(
                f"{self.place(rounded, column)}: a spreadsheet has rounded the id to a form like 1.2E+11. "
                "Export the column again as text."
            )
        for (number,) in self.db.rows(
            f"SELECT DISTINCT row_key >> {_RECORD_BITS} FROM {table} WHERE id IS DISTINCT FROM raw"
        ):
            self.parts[number].tidied.add(column)

    def _with_strangers(self, parts: list[TablePart], column: str, known: HashSet) -> list[TablePart]:
        """Find the parts that hold an unknown id. Each chunk is looked up and indexed while the next is fetched."""
        doubtful: dict[int, TablePart] = {}

        def look_up(number: int, chunk: pl.DataFrame) -> None:
            found = chunk["id_hash"].to_numpy()
            if self.index:
                self.index.add(found, chunk["row_key"].to_numpy())
            if not known.has_all(found):
                doubtful[number] = parts[number]

        with ThreadPoolExecutor(1) as pool:
            pending = pool.submit(bool)
            for number, part in enumerate(parts):
                for chunk in self._hashed_chunks(part, column):
                    pending.result()
                    pending = pool.submit(look_up, number, chunk)
            pending.result()
        return list(doubtful.values())

    def _hashed_chunks(self, part: TablePart, column: str) -> Iterator[pl.DataFrame]:
        columns = f"hash({part.fields[column][0].raw}) AS id_hash"
        columns += f", CAST({self._row_key(part)} AS BIGINT) AS row_key" if self.index else ""
        starts = range(0, part.source.rows, _HASHED_AT_ONCE)
        for start in starts:
            # The last range is open, since empty rows have numbers too.
            end = "" if start == starts[-1] else f"AND record < {start + _HASHED_AT_ONCE}"
            yield self.db.frame(f"SELECT {columns} FROM {part.relation} WHERE record >= {start} {end}")

    def suspects(self, column: str) -> str:
        """Name the table that has the tidied `id` and the `row_key` of the rows that `check_ids` noted."""
        return f"{self.name}_{column}_suspects"

    def _row_key(self, part: TablePart) -> str:
        return f"record + {self.parts.index(part) << _RECORD_BITS}"

    def create_view(self) -> None:
        nothing = {name: f"CAST(NULL AS {SQL_TYPES.get(role.kind, 'VARCHAR')})" for name, role in self.roles.items()}
        selects = []
        for part in self.parts:
            clean = dict(nothing)
            for name, some in part.fields.items():
                if self.roles[name].kind == "id":
                    clean[name] = trimmed(some[0].raw) if name in part.tidied else some[0].raw
                else:
                    clean[name] = clean_sql(some, part.is_icd10)
            columns = ", ".join(f"{sql} AS {name}" for name, sql in clean.items())
            selects.append(f"SELECT {self._row_key(part)} AS row_key, {columns} FROM {part.relation}")
        empty = f"SELECT 0 AS row_key, {', '.join(f'{sql} AS {name}' for name, sql in nothing.items())} WHERE false"
        self.db.run(f"CREATE VIEW {self.name}_read AS {' UNION ALL '.join(selects or [empty])}")

    def set_aside(self, rule: str, column: str, query: str | None, checked: int | None = None) -> None:
        """Note the rows that a query gives by `row_key`. No query means that none can fail."""
        failed, first = 0, None
        if query:
            values = f"'{self.name}', row_key, '{column}', '{rule}'"
            failed = self.db.value(f"INSERT INTO set_aside SELECT DISTINCT {values} FROM ({query})")
        if failed:
            self._has_set_aside = True
            noted = f"(source, field, rule) = ('{self.name}', '{column}', '{rule}')"
            first = self.db.value(f"SELECT min(row_key) FROM set_aside WHERE {noted}")
        self.count(rule, column, self.rows if checked is None else checked, failed, first)

    def count(self, rule: str, column: str, checked: int, failed: int, first: int | None = None) -> None:
        """Record what a rule found. `first` is the `row_key` of its first failure."""
        place = "" if first is None else self.place(first, column)
        self.counts.append(RuleCount(rule, self.name, column, checked, failed, place))

    def place(self, row_key: int, column: str) -> str:
        part = self.parts[row_key >> _RECORD_BITS]
        index = part.fields[column][0].index if column in part.fields else None
        return part.source.place(index, row_key % (1 << _RECORD_BITS))

    def rows_where(self, tests: list[tuple[TablePart, str]]) -> str | None:
        """Return a query for the rows of each part that pass its test, or None if there are no tests."""
        selects = [f"SELECT {self._row_key(part)} AS row_key FROM {part.relation} WHERE {test}" for part, test in tests]
        return " UNION ALL ".join(selects) or None

    def check_cells(self) -> None:
        """Set aside rows of the wrong shape, values that cannot be read, and blanks where a value is needed."""
        ragged = [part for part in self.parts if part.source.ragged]
        self.set_aside(
            "broken_row", "", self.rows_where([(p, f"shape IN ({Shape.LONE_CELL}, {Shape.LONG})") for p in ragged])
        )
        if short := self.rows_where([(part, f"shape = {Shape.SHORT}") for part in ragged]):
            failed, first = self.db.rows(f"SELECT count(*), min(row_key) FROM ({short})")[0]
            self.count("short_rows", "", self.rows, failed, first)
        for name, role in self.roles.items():
            found = [(part, part.fields[name][0]) for part in self.parts if name in part.fields]
            if role.kind == "id" and role.needed:
                borrowed = any(one.index is None and one.column.constant is None for _, one in found)
                rule = "unmatched_stay" if borrowed else "missing_value"
                self.set_aside(rule, name, f"FROM {self.suspects(name)} WHERE id IS NULL")
            elif (
                found
                and name not in READMISSION_FLAGS
                and role.kind in ("date", "age", "sex", "flag", "hospital", "version")
            ):
                # The share is of the cells that are filled: deaths are few among residents, yet each one matters.
                filled = sum(sum(one.counts.values()) - one.rows(one.blanks()) for _, one in found)
                self._set_aside_special(name, filled)
                self.set_aside(f"unreadable_{role.kind}", name, self.rows_with(name, Field.malformed), filled)
                if role.needed:
                    self.set_aside("missing_value", name, self.rows_with(name, Field.blanks))

    def _set_aside_special(self, column: str, checked: int) -> None:
        """Set aside the special missing values of a date, and name them, so that the user can say what they mean."""
        shown = {}
        for one in (one for one in self.fields() if one.name == column):
            labels = {code.lower(): f" ({label})" for code, label in one.source.labels.get(one.index or 0, {}).items()}
            shown |= {
                text: f"'{text}'{labels.get(text.lower(), '')}" for raw in one.special() if (text := one.texts[raw])
            }
        if shown:
            self.set_aside("special_missing_date", column, self.rows_with(column, Field.special), checked)
            count = self.counts.pop()
            self.counts.append(count._replace(first=f"{count.first}, with {' or '.join(sorted(shown.values())[:5])}"))

    def rows_with(self, column: str, raws_of: Callable[[Field], list[str | None]]) -> str | None:
        """Return a query for the rows whose cell holds one of some raw values, or None if there are no such rows."""
        found = [(part, part.fields[column][0]) for part in self.parts if column in part.fields]
        return self.rows_where([(part, one.holds(raws)) for part, one in found if (raws := raws_of(one))])

    def kept(self) -> str:
        """Return SQL for the rows that no rule has set aside so far."""
        if not self._has_set_aside:
            return f"{self.name}_read"
        return (
            f"(FROM {self.name}_read ANTI JOIN (SELECT row_key FROM set_aside WHERE source = '{self.name}') "
            "USING (row_key))"
        )

    def rejected(self) -> Iterator[pl.DataFrame]:
        """Yield the rows that were set aside, with `file`, `row`, `column` and `rule`."""
        if not self._has_set_aside:
            return
        for number, part in enumerate(self.parts):
            found = self.db.frame(
                f"""SELECT row_key % {1 << _RECORD_BITS} AS record, field, rule FROM set_aside
                WHERE source = '{self.name}' AND row_key >> {_RECORD_BITS} = {number}
                QUALIFY row_number() OVER (PARTITION BY row_key ORDER BY rowid) = 1 ORDER BY record"""
            )
            if found.height:
                names = {
                    n: part.source.header[some[0].index] for n, some in part.fields.items() if some[0].index is not None
                }
                yield found.select(
                    table=pl.lit(self.name),
                    file=pl.lit(part.source.label),
                    row=pl.Series(part.source.rows_of(found["record"].to_list())),
                    column=pl.col("field").replace(names),
                    rule="rule",
                )


Tables = dict[str, ExtractTable]
