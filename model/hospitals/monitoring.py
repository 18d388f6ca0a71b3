"""Hospitals in calendar time: a CUSUM for each, and the periods of admission that a trend is drawn over."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import polars as pl

from .cusum import DOUBLED, by_day, chart, signal_limit, with_restarts
from .isolated_days import is_isolated
from .risk_model import PatientRisks
from .settings import MonitoringSettings, Period
from .verdicts import LEAST_TESTED
from .years import yearly_level, yearly_verdicts

_DEATHS_A_PERIOD = 10
"""If the median hospital expects fewer deaths in a period, the hospitals' trends are drawn by year."""
_SLACK = 1e-9  # a time in weeks or years is seldom a whole number of days exactly


@dataclass(frozen=True)
class Monitoring:
    patients: pl.DataFrame
    """Each patient's `period` of admission, whether its deaths are `complete`, the `own_period` in their hospital's
    trend and their `year` if so, and their `died`, summed hazard (`expected`) and `typical` risk by the horizon.
    A patient without a date has no period."""
    hospitals: pl.DataFrame
    """For each `group` that is followed: `expected_per_year`, `limit`, the chart's `value` now, and its `signals`."""
    signals: pl.DataFrame
    """The `group`, `date` and `period` of each signal."""
    charts: dict[str, pl.DataFrame]
    """By `date`, the evidence of a `doubled` hazard, and of a `halved` one as far as deaths are complete."""
    complete_through: date
    stray_patients: int
    """The number of patients who are in no chart, because their dates lie far from all the others."""
    years: pl.DataFrame
    """The verdict on each `group` in each year, which is its `period`. Only complete periods count towards a year."""
    months: dict[str, tuple[date, date]]
    """The first and the last month of admission that count towards each year."""
    admitted: tuple[date, date]
    """The first and the last month of admission of all."""


def monitor(
    patients: pl.DataFrame,
    risks: PatientRisks,
    days_a_unit: float,
    horizon: float,
    complete_through: date,
    settings: MonitoringSettings,
    dependence: float = 1.0,
    false_discovery_rate: float = 0.05,
) -> Monitoring:
    """Chart each hospital over time. `dependence` is as in the verdicts, and raises the limits.

    For those in `risks`, `patients` has the day on which each was `admitted`, the day on which their clock `started`,
    their `time`, and whether it ended in the `event` or in the `competing` one.
    """
    patients = patients.select("admitted", "started", "time", "event", "competing")
    patients = patients.hstack(risks.patients.select("group", "relative_risk"))
    followed = (patients["time"] * days_a_unit - _SLACK).ceil().clip(1).cast(pl.Int64).alias("followed")
    ended = patients.select(pl.col("started") + pl.duration(days=pl.lit(followed))).to_series()
    stray = is_isolated(patients["admitted"]) | is_isolated(ended)
    charted = patients.with_columns(followed).filter(~stray).drop_nulls("admitted")
    hospitals, signals, charts = _charts(charted, risks, days_a_unit, complete_through, settings, dependence)
    last_complete = complete_through - timedelta(int(np.ceil(horizon * days_a_unit - _SLACK)))
    until_horizon = np.minimum(patients["time"].to_numpy(), horizon)
    could_be_followed = np.where((patients["event"] + patients["competing"]).to_numpy() > 0, horizon, until_horizon)
    periods = patients.select(
        "group",
        "started",
        month=pl.when(~stray).then(pl.col("admitted").dt.month_start()),
        period=period_of(pl.col("admitted"), settings.period),
        died=(pl.col("event") == 1) & (pl.col("time") <= horizon),
        expected=pl.col("relative_risk") * risks.hazard.cumulative(until_horizon),
        typical=pl.Series(risks.by(could_be_followed)),
    ).with_columns(complete=pl.max("started").over("period") <= last_complete)
    periods = periods.with_columns(year=pl.when("complete").then(period_of(pl.col("month"), "year")))
    level = yearly_level(periods)
    periods = periods.with_columns(pl.col("expected") * level, typical=1 - (1 - pl.col("typical")) ** level)
    months = periods.drop_nulls("year").group_by("year").agg(first=pl.min("month"), last=pl.max("month")).sort("year")
    return Monitoring(
        periods.select("period", "complete", "year", "died", "expected", "typical", own_period=_own_period(periods)),
        hospitals,
        signals.with_columns(period=period_of(pl.col("date"), settings.period)),
        charts,
        complete_through,
        int(stray.sum()),
        yearly_verdicts(periods, false_discovery_rate, dependence),
        {year: (first, last) for year, first, last in months.rows()},
        periods.select(first=pl.min("month"), last=pl.max("month")).row(0),
    )


def period_of(day: pl.Expr, period: Period) -> pl.Expr:
    """Return a label for the period that sorts in time, and that a spreadsheet does not take for a date."""
    return day.dt.strftime({"month": "%Y M%m", "quarter": "%Y Q%q", "year": "%Y"}[period])


def _own_period(periods: pl.DataFrame) -> pl.Expr:
    """Label the periods of a hospital's trend. If they are years, an incomplete one says where it ends."""
    expected = periods.filter("complete").group_by("group", "period").agg(pl.sum("expected"))["expected"].to_numpy()
    period, year = pl.when("complete").then("period"), pl.col("period").str.head(4)
    if not len(expected) or np.median(expected) >= _DEATHS_A_PERIOD:
        return period
    part = pl.format("{} to {}", year, period.max().over(year).str.slice(5))
    return pl.when("complete").then(pl.when(pl.col("complete").all().over(year)).then(year).otherwise(part))


def _charts(
    patients: pl.DataFrame,
    risks: PatientRisks,
    days_a_unit: float,
    complete_through: date,
    settings: MonitoringSettings,
    dependence: float,
) -> tuple[pl.DataFrame, pl.DataFrame, dict[str, pl.DataFrame]]:
    first = patients.select(pl.min("started")).item()
    patients = patients.with_columns(entry=(pl.col("started") - first).dt.total_days())
    # Months without admissions cannot give a signal, so they do not count towards the allowed false ones.
    years = patients["admitted"].dt.month_start().n_unique() / 12
    longest, length = patients.select(pl.max("followed"), end=(pl.col("entry") + pl.col("followed")).max() + 1).row(0)
    baseline = np.concatenate([[0], risks.hazard.cumulative((np.arange(longest) + 1 + _SLACK) / days_a_unit)])
    calendar = pl.date_range(first, first + timedelta(length - 1), eager=True)
    followed = [own for own in patients.sort("group").partition_by("group") if own.height >= LEAST_TESTED]

    rows, signals, charts = [], [], {}
    for own in followed if patients["group"].n_unique() > 1 else []:
        entry, span, event, risk = (own[name].to_numpy() for name in ("entry", "followed", "event", "relative_risk"))
        group = own["group"][0]
        days = by_day(entry, span, event == 1, risk, baseline, length)
        limit = dependence * signal_limit(days.expected, settings.false_signals_per_year * years / len(followed))
        doubled, signal_days = with_restarts(days, limit)
        rows.append((group, days.expected.sum() / years, limit, doubled[-1], len(signal_days)))
        signals += [(group, calendar[day]) for day in signal_days]
        charts[group] = pl.DataFrame({"date": calendar, "doubled": doubled}).with_columns(
            halved=pl.when(pl.col("date") <= complete_through).then(pl.Series(chart(days, -DOUBLED).after))
        )
    schema = {"group": str, "expected_per_year": float, "limit": float, "value": float, "signals": int}
    hospitals = pl.DataFrame(rows, schema, orient="row")
    return hospitals, pl.DataFrame(signals, {"group": pl.String, "date": pl.Date}, orient="row"), charts
