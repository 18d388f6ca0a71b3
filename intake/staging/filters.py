"""A layout's `where`: which rows of a file a table reads, and an account by value of those that it does not."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import NamedTuple

from ...common.rule_count import RuleCount
from ..cells import refuse_rounded, text_cell
from ..database import Database
from ..formats.source import Source
from ..layout import RowFilter
from ..values.labels import LABEL_READERS
from ..values.scalars import key, tidy
from .concepts import Concepts

_MOST_LISTED = 50
_BLANK, _OTHERS = "(blank)", "(others)"


class LeftOut(NamedTuple):
    """Rows that a table does not use, although nothing is wrong with them."""

    table: str
    file: str
    column: str
    value: str
    rows: int
    reason: str


@dataclass
class Tally:
    """What one filter did to one source, by value."""

    column: str
    is_ignored: Callable[[str], bool]
    read: set[str] = field(default_factory=set)
    left: Counter[str] = field(default_factory=Counter)


@dataclass
class Filtered:
    source: Source
    relation: str
    """The rows that the table reads."""
    rows: int
    rest: str | None = None
    tallies: list[Tally] = field(default_factory=list)


def apply_filters(
    db: Database,
    filtered: Filtered,
    where: Mapping[str, RowFilter],
    concepts: Concepts,
    taken: Collection[str],
    remedy: str,
) -> None:
    """Narrow the rows by `where`. `taken` are values that other tables name, which must not be read as descendants."""
    source, tests = filtered.source, []
    for name, line in where.items():
        if line.optional and not source.find(name):
            source.notes.append(f"{source.label} has no column '{name}' to choose rows by, so every kind is read")
            continue
        index, named = source.require(name, remedy)[0], dict.fromkeys((*line.values, *line.ignore), "")
        refuse_rounded(db, source, index)
        text = text_cell(db, source, index, LABEL_READERS["number"], named).sql
        is_read = _among(line.values, concepts.descendants(line.values) - {*taken, *named} if line.descendants else ())
        is_ignored = _among(line.ignore, concepts.descendants(line.ignore) if line.descendants else ())
        tally = Tally(source.header[index].strip(), is_ignored)
        chosen = []
        for raw, rows in db.rows(f"SELECT {text}, count(*) FROM {filtered.relation} GROUP BY 1"):
            if (value := key(tidy(raw) or "")) and is_read(value):
                chosen.append(raw)
                tally.read.add(value)
            else:
                tally.left[value] += rows
        tests.append(f"coalesce({db.is_among(text, chosen)}, false)")
        filtered.relation = f"(FROM {source.relation} WHERE {' AND '.join(tests)})"
        filtered.rest = f"(FROM {source.relation} WHERE NOT ({' AND '.join(tests)}))"
        filtered.rows -= tally.left.total()
        filtered.tallies.append(tally)


def _among(values: Sequence[str], more: Collection[str]) -> Callable[[str], bool]:
    exact, patterns = {*map(key, values), *more}, [key(value) for value in values if "*" in value]
    return lambda value: value in exact or any(fnmatchcase(value, pattern) for pattern in patterns)


def account_for(filtered: Sequence[tuple[str, Filtered]]) -> tuple[list[LeftOut], list[RuleCount]]:
    """Account for the rows that the filters leave out. Tables that share a file share one account of it."""
    shared: dict[tuple[str, str], list[tuple[str, Source, Tally]]] = {}
    for table, part in filtered:
        for tally in part.tallies:
            shared.setdefault((part.source.label, tally.column), []).append((table, part.source, tally))
    left_out, counts = [], {}
    for (file, column), users in shared.items():
        table, source, first = users[0]
        unread = {value: n for value, n in first.left.items() if not any(value in one.read for *_, one in users)}
        unknown = {value: n for value, n in unread.items() if not any(one.is_ignored(value) for *_, one in users)}
        for reason, rows in (("unknown", unknown), ("ignored", {v: n for v, n in unread.items() if v not in unknown})):
            left_out += [LeftOut(table, file, column, value, n, reason) for value, n in _commonest(rows)]
        before = counts.get((table, column), RuleCount("unknown_kinds", table, column, 0, 0))
        shown = ", ".join(f"{value} ({n:,})" for value, n in list(_commonest(unknown))[:5])
        counts[table, column] = before._replace(
            checked=before.checked + source.rows,
            failed=before.failed + sum(unknown.values()),
            first=before.first or (shown and f"{file}, column '{column}', rows with {shown}"),
        )
    return left_out, list(counts.values())


def _commonest(rows: dict[str, int]) -> Iterator[tuple[str, int]]:
    ordered = sorted(rows.items(), key=lambda item: (-item[1], item[0]))
    yield from ((value or _BLANK, n) for value, n in ordered[:_MOST_LISTED])
    if rest := sum(n for _, n in ordered[_MOST_LISTED:]):
        yield _OTHERS, rest
