"""The stage that follows each hospital in time."""

from dataclasses import replace
from datetime import date, timedelta

import polars as pl

from ....audit.exact_tables import read_json
from ....common.hospital_codes import successors
from ....model.hospitals.monitoring import Monitoring, monitor
from ....report.csv_files import write_csv
from ...study.rosters import stored_hospital_codes
from ..fit_model import Fit
from ..read_input import UNSTATED_LAG
from ..run_setup import RunSetup
from ..study_cohort import StudyCohort
from .compare_runs import Changes

_TOLD = "signals_told.json"
_RECENT = timedelta(90)
_SAME_SIGNAL_DAYS = 180


def follow_hospitals(run: RunSetup, cohort: StudyCohort, fit: Fit, changes: Changes) -> Monitoring | None:
    """Chart each hospital. Return None without dates of admission or a known unit of time, and with late entry."""
    study, patients, through = run.study, changes.roster.patients, changes.roster.data_through
    if (
        through is None
        or study.column_names.entry
        or (unit := study.model.days_a_unit(study.column_names.time)) is None
    ):
        return None
    end, to_the_end = fit.results.mixture.schema.follow_up
    if to_the_end:
        patients = patients.with_columns(time=pl.when(event=1).then("time").otherwise(end))
    complete = cohort.complete_through or through - UNSTATED_LAG
    complete = min(complete, through - timedelta(changes.registration_delay))
    assert fit.results.comparison
    dependence, rate = fit.results.comparison.dependence, study.model.false_discovery_rate
    monitoring = monitor(patients, fit.risks, unit, fit.results.horizon, complete, study.monitoring, dependence, rate)
    monitoring = replace(monitoring, signals=_with_news(run, cohort, monitoring.signals, through))
    write_csv(monitoring.signals, run.restricted / "signals.csv")
    write_csv(monitoring.hospitals, run.restricted / "monitoring.csv")
    years = monitoring.years
    ratios = fit.results.comparison.estimates(years["events"].to_numpy(), years["expected"].to_numpy())
    monitoring = replace(monitoring, years=years.hstack(ratios.select("ratio", "ratio_lower", "ratio_upper")))
    write_csv(monitoring.years, run.restricted / "years.csv")
    return monitoring


def _with_news(run: RunSetup, cohort: StudyCohort, signals: pl.DataFrame, through: date) -> pl.DataFrame:
    """Mark the `new` signals. Each run fits the risk model afresh, so an old one may move, or go and come back.

    A signal is new if its hospital never had so many. It is also new if it came after the last run's data, unless the
    hospital's last signal may just have moved there. If there is no earlier run, only a recent signal is new.

    Under a rolling window, old signals leave and the others creep forward. A signal is then also new if it lies more
    than half a year after the last one that was announced.
    """
    keeper = run.newest_with(_TOLD)
    told = read_json(keeper, _TOLD) if keeper else {"through": (through - _RECENT).isoformat(), "hospitals": {}}
    renamed = successors(told["hospitals"], stored_hospital_codes(keeper), cohort.hospital_codes) if keeper else {}
    news, known, is_rolling = [], {}, bool(run.study.extract and run.study.cohort.event.years)
    for name, (most, last) in told["hospitals"].items():
        others, their_last = known.get(name := renamed.get(name, name), (0, ""))
        known[name] = most + others, max(last, their_last)
    for (group,), own in signals.group_by("group", maintain_order=True):
        most, last = known.get(group, (0, date.min.isoformat()))
        for number, day in enumerate(own["date"], 1):
            is_recent = day.isoformat() > told["through"] or (is_rolling and most > 0)
            is_apart = (day - date.fromisoformat(last)).days > _SAME_SIGNAL_DAYS
            news.append((is_recent and is_apart) or (keeper is not None and number > most))
        if not is_rolling or not most or any(news[-own.height :]):
            last = max(own["date"][-1].isoformat(), last)
        known[group] = max(own.height, most), last
    run.write_json(_TOLD, {"through": through.isoformat(), "hospitals": known})
    return signals.with_columns(new=pl.Series(news, dtype=pl.Boolean))
