"""What a delivery has lost since the last one. Records of the past may be corrected, but they do not go away."""

from collections.abc import Callable, Iterator
from datetime import date
from typing import NamedTuple

import polars as pl

from ..common.hospital_codes import NO_CODES, HospitalCodes, successors
from ..common.rule_count import RuleCount, listed

_SCHEMA = {"table": pl.String, "counted": pl.String, "hospital": pl.String, "month": pl.Date, "rows": pl.Int64}
_LEAST_LOSS = 5  # fewer are corrections
_MONTH_LOSS, _HOSPITAL_LOSS, _HOSPITAL_MONTH_LOSS = 0.1, 0.1, 0.5
_ALL_ROWS, _DISCHARGES = "rows read", "discharges"

_STAYS = """
SELECT hospital_id AS hospital, CAST(date_trunc('month', admission_date) AS DATE) AS month, count(*) AS rows,
    CAST(sum(len(list_filter(diagnoses, lambda code: code <> ''))) AS BIGINT) AS codes,
    CAST(sum(len(drg)) AS BIGINT) AS drgs,
    count(*) FILTER (flagged) AS flags
FROM admissions GROUP BY ALL
"""
_ENDED_STAYS = """
SELECT hospital_id AS hospital, CAST(date_trunc('month', coalesce(discharge_date, admission_date)) AS DATE) AS month,
    count(*) AS rows
FROM admissions GROUP BY ALL
"""
_PATIENTS = "SELECT CAST(date_trunc('month', death_date) AS DATE) AS month, count(*) AS rows FROM patients GROUP BY ALL"


class Census(NamedTuple):
    """A delivery in brief, kept for the next run."""

    counts: pl.DataFrame
    """The `rows` of what is `counted` in each `table`, by `hospital` and `month` where those are known."""
    line_ends: dict[str, bool]
    """Whether each text file ends with a line end."""
    hospitals: HospitalCodes = NO_CODES


def _counts(table: str | pl.Expr, counted: str, frame: pl.DataFrame, rows: str = "rows") -> pl.DataFrame:
    keys = [pl.col(name) if name in frame.columns else pl.lit(None).alias(name) for name in ("hospital", "month")]
    table = pl.lit(table) if isinstance(table, str) else table
    named = frame.select(*keys, table=table, counted=pl.lit(counted), rows=rows)
    return named.select(*_SCHEMA).cast(pl.Schema(_SCHEMA)).group_by(*list(_SCHEMA)[:-1]).sum().sort(pl.all())


def extract_census(query: Callable[[str], pl.DataFrame], calendar: pl.DataFrame, rows: pl.DataFrame) -> pl.DataFrame:
    """Count an extract's records. `query` runs on the native tables, and `rows` is the account of each file."""
    stays, patients = query(_STAYS), query(_PATIENTS)
    months = calendar.with_columns(month=pl.col("day").dt.month_start())
    parts = [
        _counts("admissions", "rows", stays),
        *(_counts("admissions", name, stays.drop("hospital"), name) for name in ("codes", "drgs", "flags")),
        _counts("admissions", _DISCHARGES, query(_ENDED_STAYS)),
        _counts("er_visits", "rows", months.filter(column="visit_date")),
        _counts("dispensings", "rows", months.filter(column="dispensing_date")),
        _counts("patients", "rows", patients.drop("month")),
        _counts("patients", "deaths", patients.drop_nulls("month")),
        _counts(pl.col("table"), _ALL_ROWS, rows, "read"),
    ]
    return pl.concat(parts)


def table_census(patients: pl.DataFrame, events: str = "deaths") -> pl.DataFrame:
    """Count a ready table's rows, and its `events`. `patients` has its `group`, `admitted` and `event`."""
    rows = patients.select("event", hospital="group", month=pl.col("admitted").dt.month_start(), rows=1)
    return pl.concat([_counts("table", "rows", rows), _counts("table", events, rows.filter(event=1).drop("hospital"))])


def older_census(rows: pl.DataFrame, hospitals: pl.Series) -> Census:
    """Make a census for a run that kept none, from its rows by table and its cohort's hospitals."""
    cohort = pl.DataFrame({"hospital": hospitals}).with_columns(rows=1)
    return Census(
        pl.concat([_counts(pl.col("table"), _ALL_ROWS, rows, "read"), _counts("admissions", "rows", cohort)]), {}
    )


def losses(before: Census, now: Census, unread: set[str]) -> Iterator[RuleCount]:
    """Count what was lost. `unread` are the tables and the things counted that the study no longer reads."""
    # A file that was cut in its last cell has every cell, and only this shows it.
    if cut := [name for name, ended in now.line_ends.items() if before.line_ends.get(name) and not ended]:
        yield RuleCount("cut_file", "files", "", len(now.line_ends), len(cut), f"{cut[0]}, last row")
    by_month = before.counts["month"].is_not_null().any()
    renamed = successors(before.counts["hospital"].drop_nulls().unique(), before.hospitals, now.hospitals)
    counts = before.counts.with_columns(pl.col("hospital").replace(renamed))
    for (table, counted), old in counts.group_by("table", "counted", maintain_order=True):
        if {table, counted} & unread or counted == _DISCHARGES or (by_month and counted == _ALL_ROWS):
            continue
        new = now.counts.filter(table=table, counted=counted)
        both = _side_by_side(old, new)
        what = table if counted in ("rows", _ALL_ROWS) else f"{table}, {counted}"
        months = both.group_by("month").agg(pl.sum("before", "now")).sort("month")
        lost = int((months["before"] - months["now"]).clip(0).sum())
        yield RuleCount("lost_rows", table, counted, sum(months["before"]), lost if lost >= _LEAST_LOSS else 0, what)
        if (dated := months.drop_nulls("month")).height:
            thin = [f"{month:%Y-%m}" for month in dated.filter(_lost(_MONTH_LOSS))["month"]]
            yield RuleCount("lost_months", table, counted, dated.height, len(thin), listed(what, thin))
        if (named := both.drop_nulls("hospital")).height:
            wholes = named.group_by("hospital").agg(pl.sum("before", "now"))
            some = {*wholes.filter(_lost(_HOSPITAL_LOSS))["hospital"]}
            some |= {*named.filter(_lost(_HOSPITAL_MONTH_LOSS))["hospital"]}
            yield RuleCount("lost_hospitals", table, counted, wholes.height, len(some), listed(what, sorted(some)))
    yield from silent_hospitals(now.counts)


def lost_patients(before: pl.DataFrame, now: pl.DataFrame) -> Iterator[RuleCount]:
    """Count lost ids in a table without dates, where new rows can hide a loss. If most are new, it was renumbered."""
    ids = before["patient_id"].drop_nulls()
    gone = int((~ids.is_in(now["patient_id"].implode())).sum())
    if before["admitted"].is_null().all() and _LEAST_LOSS <= gone <= 0.75 * ids.len():
        yield RuleCount("lost_rows", "table", "patient_id", ids.len(), gone, "table, patient_id")


def silent_hospitals(counts: pl.DataFrame) -> Iterator[RuleCount]:
    """Count the hospitals that have under a fifth of their usual share of the last months, up to twelve.

    The usual share is that of the year before those months in the same delivery, so a resend gives the same answer.
    An extract's stays are counted by their discharge, since a hospital of long stays has not yet ended its latest ones.
    """
    table = "admissions" if _DISCHARGES in counts["counted"] else "table"
    counts = counts.filter(table=table, counted=_DISCHARGES if table == "admissions" else "rows")
    counts = counts.drop_nulls(["hospital", "month"])
    months = counts.filter(pl.col("rows").sum().over("month") >= _LEAST_LOSS)["month"].unique().sort()
    if months.len() < 2:
        return
    silent, month = set(), pl.col("month")
    for start in months[1:].tail(12):
        year = counts.filter(month < start, month >= pl.lit(start).dt.offset_by("-1y"))
        usual, recent = (
            dict(some.group_by("hospital").agg(pl.sum("rows")).rows()) for some in (year, counts.filter(month >= start))
        )
        due = {name: rows * sum(recent.values()) / sum(usual.values()) for name, rows in usual.items()}
        silent |= {name for name, rows in due.items() if rows >= 3 * _LEAST_LOSS and recent.get(name, 0) < rows / 5}
    yield RuleCount(
        "silent_hospitals", table, "rows", counts["hospital"].n_unique(), len(silent), listed(table, sorted(silent))
    )


def _lost(share: float) -> pl.Expr:
    lost = pl.col("before") - pl.col("now")
    return (lost >= _LEAST_LOSS) & (lost > share * pl.col("before"))


def _side_by_side(old: pl.DataFrame, new: pl.DataFrame) -> pl.DataFrame:
    """Pair the rows `before` and `now`, in each month that the last delivery had and that this one should have too."""
    if old["month"].is_null().all() or (new.height and new["month"].is_null().all()):
        old, new = (counts.with_columns(month=pl.lit(None, pl.Date)) for counts in (old, new))
    elif start := _new_start(old, new):
        old = old.filter(pl.col("month") > start)
    keys = ["hospital", "month"]
    sides = (counts.group_by(keys).agg(pl.sum("rows").alias(name)) for name, counts in (("before", old), ("now", new)))
    both = next(sides).join(next(sides), on=keys, how="full", nulls_equal=True, coalesce=True)
    return both.join(old, on="month", how="semi", nulls_equal=True).with_columns(pl.col("before", "now").fill_null(0))


def _new_start(old: pl.DataFrame, new: pl.DataFrame) -> date | None:
    """Find the first month of a rolling extract, whose start may move on as far as its end has, and no further.

    Months at the end are never excused, since a file in order of date loses just those when it is cut.
    """
    before, now = (dict(c.drop_nulls("month").group_by("month").agg(pl.sum("rows")).rows()) for c in (old, new))
    was, since = ([month for month, rows in some.items() if rows >= _LEAST_LOSS] for some in (before, now))
    if not was or not since or max(since) <= max(was) or now.get(min(was), 0) >= before[min(was)] * (1 - _MONTH_LOSS):
        return None
    months = sum(
        sign * (12 * month.year + month.month - 1) for sign, month in ((1, min(was)), (1, max(since)), (-1, max(was)))
    )
    return date(months // 12, months % 12 + 1, 1)
