"""Checks that catch a wrong extract whose rows are each fine. They remove nothing."""

from collections.abc import Callable, Iterator
from datetime import date, timedelta
from math import log
from typing import Any, NamedTuple

import polars as pl

from ..common.rule_count import RuleCount, listed

_EVENTS = {"admission_date": "admissions", "visit_date": "er_visits", "dispensing_date": "dispensings"}
_USUAL_ROWS = 5  # an empty month means nothing in a table thinner than this
_THIN_MONTH = 0.1
_DEATHS_SLACK = timedelta(days=31)
_CLEAR = 7.0
_PLACEHOLDER_USERS = 10  # fewer may be slips, and those patients leave at the step `consistent`


class Period(NamedTuple):
    """The days that a study needs."""

    history_from: date
    index_to: date
    data_through: date


def last_event(calendar: pl.DataFrame) -> date | None:
    return calendar.select(pl.col("day").max()).item()


def rolling_end(calendar: pl.DataFrame) -> date | None:
    """Return the last day that both the stays and the deaths reach, so that a late registry holds the study back."""
    ends = calendar.filter(pl.col("column").is_in(["admission_date", "death_date"])).group_by("column").max()
    return min(ends["day"], default=None)


def deaths_end(calendar: pl.DataFrame, data_through: date) -> date | None:
    """Find the day from which deaths are too few. The last death may come some days before it by chance."""
    days = calendar.filter(column="death_date")["day"].tail(50)
    if not days.len():
        return None
    return min(days[-1] + 5 * (days[-1] - days[0]) // days.len(), _thinning(calendar, data_through) or date.max)


def _thinning(calendar: pl.DataFrame, data_through: date) -> date | None:
    """Find the day in the last year from which deaths have clearly been half their usual ratio to stays, or less."""
    recent = calendar.filter(pl.col("day").is_between(data_through - timedelta(730), data_through))
    days = recent.group_by("day").agg(
        deaths=pl.col("rows").filter(pl.col("column") == "death_date").sum(),
        stays=pl.col("rows").filter(pl.col("column") == "admission_date").sum(),
    )
    months = days.group_by(pl.col("day").dt.month_start()).agg(pl.sum("deaths", "stays")).filter(pl.col("stays") > 0)
    # The lower quartile, so that the end of an epidemic does not pass for a late registry.
    usual = months.select((pl.col("deaths") / pl.col("stays")).quantile(0.25)).item() or 0
    since = days.filter(pl.col("day") > data_through - timedelta(365)).sort("day", descending=True)
    since = since.select("day", observed=pl.col("deaths").cum_sum(), due=usual * pl.col("stays").cum_sum())
    evidence = pl.col("due") / 2 - log(2) * pl.col("observed")  # the log likelihood ratio of half the usual rate
    best = since.filter(evidence == evidence.max(), evidence > _CLEAR, pl.col("observed") < 0.6 * pl.col("due"))
    return best["day"][0] if best.height else None


def stale_end(calendar: pl.DataFrame, data_through: date, needed_through: date | None) -> RuleCount:
    """Check for stays long after `data_through`. `needed_through` is the end of a closed study's follow-up."""
    later = calendar.filter(pl.col("day") > data_through + _DEATHS_SLACK, column="admission_date")
    stale = later["rows"].sum() >= _USUAL_ROWS and (needed_through is None or needed_through > data_through)
    first = f"admissions, up to {later['day'][-1]:%Y-%m}" if stale else ""
    return RuleCount("stale_data_through", "admissions", "admission_date", 1, int(stale), first)


def extract_counts(calendar: pl.DataFrame, value: Callable[[str], Any], period: Period) -> Iterator[RuleCount]:
    """Count the doubtful dates. `calendar` has each day's rows, and `value` answers a query on the native tables."""
    for column, table in _EVENTS.items():
        if (days := calendar.filter(column=column)).height:
            yield _missing_months(table, column, days, period)
            if table != "er_visits":
                yield _short_history(table, column, days["day"][0], period)

    deaths = calendar.filter(column="death_date")["day"]
    if deaths.len():
        stopped = deaths[-1] < period.data_through - _DEATHS_SLACK
        first = f"no death after {deaths[-1]:%Y-%m}" if stopped else ""
        if not stopped and (thin := _thinning(calendar, period.data_through)):
            stopped, first = True, f"few deaths from {thin:%Y-%m}"
        yield RuleCount("deaths_stop_early", "patients", "death_date", 1, int(stopped), first)
    elif not value("SELECT count(death_date) FROM patients"):
        yield RuleCount("deaths_stop_early", "patients", "death_date", 1, 1, "no death at all")

    yield from (_placeholders(column, value) for column in ("death_date", "exit_date"))

    stays = calendar.filter(column="admission_date").select(pl.sum("rows")).item()
    late = value(
        "SELECT count(*) FROM admissions JOIN (FROM patients WHERE death_date IS NOT NULL) USING (patient_id) "
        "WHERE admission_date > death_date"
    )
    yield RuleCount("stays_after_death", "admissions", "admission_date", stays, late)


def _placeholders(column: str, value: Callable[[str], Any]) -> RuleCount:
    """Count dates such as 1900-01-01 that some systems write for the living, who would all leave the cohort."""
    filled, failed, day = value(
        f"""SELECT (coalesce(sum(n), 0), coalesce(sum(n) FILTER (shared), 0), min(day) FILTER (shared)) FROM (
            SELECT {column} AS day, count(*) AS n, countif({column} < birth_date) >= {_PLACEHOLDER_USERS} AS shared
            FROM patients WHERE {column} IS NOT NULL GROUP BY 1)"""
    )
    return RuleCount(
        "placeholder_dates", "patients", column, filled, failed, f"patients, {column} {day}" if day else ""
    )


def _missing_months(table: str, column: str, days: pl.DataFrame, period: Period) -> RuleCount:
    """Count the months that the study needs, from the table's first on, that have under a tenth of the usual rows."""
    rows = dict(days.group_by(pl.col("day").dt.month_start()).agg(pl.sum("rows")).rows())
    start, end = max(days["day"][0], period.history_from), min(period.index_to, period.data_through)
    months = pl.date_range(start.replace(day=1), end, "1mo", eager=True).to_list()
    filled = sorted(rows[month] for month in months if month in rows)
    usual = filled[len(filled) // 2] if filled else 0
    # The last month may have only begun.
    thin = [
        m for m in months if usual >= _USUAL_ROWS and rows.get(m, 0) < _THIN_MONTH * usual * min((end - m).days / 30, 1)
    ]
    return RuleCount(
        "missing_month", table, column, len(months), len(thin), listed(table, [f"{m:%Y-%m}" for m in thin])
    )


def _short_history(table: str, column: str, first: date, period: Period) -> RuleCount:
    def months(end: date) -> int:
        return max((end.year - period.history_from.year) * 12 + end.month - period.history_from.month, 0)

    needed = months(period.index_to) + 1
    missing = min(months(first - timedelta(days=7)), needed)
    return RuleCount("short_history", table, column, needed, missing, f"{table} from {first:%Y-%m}" if missing else "")
