"""SQL that reads a source's cells as text or as days."""

from collections.abc import Mapping
from typing import NamedTuple

from ..common.user_errors import InputError
from .database import Database, literal
from .formats.parquet import INSTANT
from .formats.source import Source
from .values.dates import CLOCK, OPEN_YEAR, TIME_OF_DAY, ZONE
from .values.labels import LabelReader, label_readings, seem_encoded
from .values.scalars import is_special_missing, key

_IN_UTC = rf"{CLOCK}(Z|UTC|[+-]00(:?00)?)\s*$"


class Cell(NamedTuple):
    sql: str
    is_date: bool = False
    """Otherwise it is text."""
    labels: Mapping[str, str] = {}
    """The codes that were replaced by their labels."""
    is_icd10: str | None = None
    """SQL, where the vocabulary tells a diagnosis's system."""


def text_cell(db: Database, source: Source, index: int, reader: LabelReader, named: Mapping[str, str]) -> Cell:
    text, keys = source.text(index), set(map(key, named))
    # A special missing value stays as it is, unless the study speaks of its label.
    given = {
        code: label
        for code, label in source.labels.get(index, {}).items()
        if not is_special_missing(code) or key(label) in keys
    }
    labels = label_readings(given, reader, named) if given else {}
    if seem_encoded(given) and keys & (set(given) - set(labels)):
        source.notes.append(
            f"Column '{source.header[index]}' of {source.label} was read by its numeric codes, but they seem only to "
            "count its labels. If that is so, use the labels instead of the codes in the setting values"
        )
    return Cell(f"coalesce({db.mapped(text, labels)}, {text})", labels=labels) if labels else Cell(text)


def refuse_rounded(db: Database, source: Source, index: int) -> None:
    """Refuse ids, codes or dates that are stored in a float with fewer digits than they have."""
    if (limit := source.exact_below.get(index)) is None:
        return
    too_large = f"abs(TRY_CAST(c{index} AS DOUBLE)) BETWEEN {limit} AND 1e308"  # NaN is a blank, and counts as larger
    record = db.value(f"SELECT min(record) FROM {source.relation} WHERE {too_large}")
    if record is not None:
        raise InputError(
            f"{source.place(index, record)}: the column is stored as a number that is exact only below {limit:,}, so "
            "its last digits may be lost, and different values may have become one. Make the column again from its "
            "source, as text."
        )


def day_cell(db: Database, source: Source, index: int, text: Cell, timezone: str | None) -> Cell:
    """Drop the time of day, which would make every value distinct. An instant gets its date in the `timezone`."""
    kind, cell = source.types[index], f"c{index}"
    if kind == INSTANT:
        own = source.zones.get(index)
        zone = (timezone or own) if own else _zone_of_utc(db, source, index, cell, timezone)
        return Cell(_day_in(zone or "UTC", cell), is_date=True)
    if kind.startswith(("DATE", "TIMESTAMP")):
        return Cell(f"CAST({cell} AS DATE)", is_date=True)

    cell = text.sql
    written = f"CASE WHEN strlen({cell}) > 13 THEN regexp_replace({cell}, {literal(TIME_OF_DAY)}, '') ELSE {cell} END"
    # Without a timezone, text with an offset other than UTC's is taken to be in local time already.
    pattern = rf"{CLOCK}{ZONE}\s*$" if timezone else _IN_UTC
    zoned = f"strlen({cell}) > 15 AND regexp_matches({cell}, {literal(pattern)})"
    has_zones = db.rows(f"SELECT 1 FROM {source.relation} WHERE {zoned} LIMIT 1")
    instant = f"CASE WHEN {zoned} THEN TRY_CAST({_as_iso(cell)} AS TIMESTAMPTZ) END"
    if not has_zones or (zone := _zone_of_utc(db, source, index, instant, timezone)) is None:
        return text._replace(sql=written)
    # Only ISO's form can be moved to another zone. In any other, an offset is again taken for that of local time.
    otherwise = f"CASE WHEN regexp_matches({cell}, {literal(_IN_UTC)}) THEN 'unreadable' ELSE {written} END"
    day = f"coalesce(CAST({_day_in(zone, instant)} AS VARCHAR), {otherwise})"
    return text._replace(sql=f"CASE WHEN {zoned} THEN {day} ELSE {written} END")


def _as_iso(text: str) -> str:
    """Add seconds, and remove the space before the offset, as DuckDB requires."""
    closed_up = rf"regexp_replace(trim({text}), ' ({ZONE})$', '\1')"
    return rf"regexp_replace(replace({closed_up}, 'UTC', 'Z'), '([ T]\d\d?:\d\d)([Z+-])', '\1:00\2')"


def _day_in(zone: str, instant: str) -> str:
    """Return SQL for an instant's date in a zone. An open date stays in its year."""
    local = f"CASE WHEN {instant} < '{OPEN_YEAR}-01-01' THEN timezone({literal(zone)}, {instant}) ELSE {instant} END"
    return f"CAST({local} AS DATE)"


def _zone_of_utc(db: Database, source: Source, index: int, instant: str, timezone: str | None) -> str | None:
    """Choose the zone in which to date the instants. Return None if they are to be dated as they are written."""
    plain_dates, local_midnights, first = db.rows(
        f"""SELECT bool_and(clock = '00:00'), avg((clock > '12:00' AND epoch(clock) % 1800 = 0)::INT), min(record)
        FROM (SELECT record, CAST(timezone('UTC', instant) AS TIME) AS clock
            FROM (SELECT record, {instant} AS instant FROM {source.relation}) WHERE instant < '{OPEN_YEAR}-01-01')"""
    )[0]
    if plain_dates or timezone:
        return None if plain_dates else timezone
    remedy = 'Set timezone to your own zone, such as "Europe/Rome"'
    if (local_midnights or 0) > 0.5:
        raise InputError(
            f"{source.place(index, first)}: the times are in UTC and seem to be midnights in local time, so each date "
            f"would be one day too early. {remedy}."
        )
    if first is not None or source.types[index] != INSTANT:
        source.notes.append(
            f"Column '{source.header[index]}' is in UTC, so an event near midnight may get the wrong date. {remedy}"
        )
    return None
