"""A study's patients under common names, for comparing one run with another."""

from contextlib import suppress
from datetime import date
from pathlib import Path

import polars as pl

from ...audit.diff import ComparedRun, stored_run
from ...audit.exact_tables import read_json, read_judged_rows, read_stored
from ...audit.manifest import Manifest, RunError
from ...audit.patient_files import erasure_of
from ...audit.turnover import Roster
from ...common.hospital_codes import HospitalCodes
from ...common.record_columns import DISCHARGE_DATE
from ...model.hospitals.isolated_days import is_isolated
from .loading import recorded_study
from .provenance import deciding_settings
from .study_file import Study

PASSED_OVER = "passed_over.parquet"
_OUTCOMES = {
    "patient_id": pl.String,
    "group": pl.String,
    "admitted": pl.Date,
    "started": pl.Date,
    "time": pl.Float64,
    "event": pl.Int64,
    "competing": pl.Int64,
    "ended": pl.Date,
}


def outcomes(study: Study, cohort: pl.DataFrame) -> pl.DataFrame:
    """Return the columns of `Roster.patients` for every row. Dates are null unless they are known as such."""
    names = study.column_names
    admitted, time, cause = names.admitted, pl.col(names.time).cast(pl.Float64), pl.col(names.event).cast(pl.Int64)
    day = pl.col(admitted) if admitted and cohort.schema[admitted] == pl.Date else pl.lit(None, pl.Date)
    started = pl.col(DISCHARGE_DATE) if study.cohort.of_readmission else day
    if names.follow_up:
        time, cause = time.clip(upper_bound=names.follow_up), pl.when(time > names.follow_up).then(0).otherwise(cause)
    days = (time * pl.lit(study.model.days_a_unit(names.time), pl.Float64)).round(6).ceil()
    return cohort.select(
        patient_id=pl.col("patient_id").cast(pl.String) if "patient_id" in cohort.columns else pl.lit(None, pl.String),
        group=pl.col(names.group).cast(pl.String) if names.group else pl.lit("all"),
        admitted=day,
        started=started,
        time=time,
        event=(cause == 1).cast(pl.Int64),
        competing=cause.eq_missing(pl.lit(names.competing or -1)).cast(pl.Int64),
        ended=started + pl.duration(days=days),
    )


def roster(
    study: Study,
    cohort: pl.DataFrame,
    rows: pl.Series,
    passed_over: pl.DataFrame | None,
    data_through: date | None,
    hospitals: HospitalCodes,
) -> Roster:
    """List the patients in the judged `rows`, counted from 1. `data_through` defaults to the last day of follow-up."""
    every = outcomes(study, cohort)
    patients = every[rows - 1]
    is_judged = pl.int_range(1, pl.len() + 1).is_in(rows.implode())
    unfitted = every.filter(~is_judged).select("patient_id", "admitted", step=pl.lit("fitted"))
    left_out = unfitted if passed_over is None else pl.concat([passed_over, unfitted], how="diagonal")
    last_day = patients.filter(~is_isolated(patients["ended"])).select(pl.max("ended")).item()
    names = study.column_names
    known = Roster(patients, left_out, data_through or last_day, hospitals, names.follow_up)
    known = known._replace(outcome=study.words.name, by_episode=bool(names.person and names.admitted))
    if study.table:
        return known
    rules = study.cohort
    return known._replace(
        last_counted=rules.follow_up_days if rules.count_last_day else rules.follow_up_days - 1,
        is_rolling=bool(rules.event.years),
        index_rules=[one and one.model_dump(exclude={"label", "name"}) for one in (rules.event, rules.prior)],
    )


def counted_patients(run: Path) -> pl.DataFrame:
    """Make a row for each patient from the counts of a run's hospitals. Only `group` and `event` are known."""
    counts = {name: column["values"] for name, column in read_json(run, "model.json")["tables"]["hospitals"].items()}
    rows = [
        {"group": group, "event": int(number < events)}
        for group, patients, events in zip(counts["group"], counts["patients"], counts["events"], strict=True)
        for number in range(patients)
    ]
    return pl.DataFrame(rows, _OUTCOMES)


def stored_hospital_codes(run: Path) -> HospitalCodes:
    with suppress(FileNotFoundError):
        return read_json(run, "input.json").get("hospitals", {})
    return {}


def stored_roster(run: Path, manifest: Manifest) -> Roster:
    """Read a run's roster. Before 0.4, a run kept no list of those left out, and only a stated `data_through`."""
    study = recorded_study(manifest.settings)
    through = read_json(run, "input.json").get("data_through")
    data_through = date.fromisoformat(through) if through else study.cohort.data_through
    if erasure_of(run):
        counted = Roster(counted_patients(run), pl.DataFrame(), data_through, stored_hospital_codes(run))
        return counted._replace(is_erased=True, outcome=study.words.name)
    return roster(
        study,
        read_stored(run, "cohort.parquet"),
        read_judged_rows(run),
        read_stored(run, PASSED_OVER) if (run / "restricted" / PASSED_OVER).is_file() else None,
        data_through,
        stored_hospital_codes(run),
    )


def compared_run(run: Path, manifest: Manifest) -> ComparedRun:
    if (erasure := erasure_of(run)) and erasure.already_missing:
        raise RunError(f"{run.name} cannot be compared, because its exact tables were removed before it was erased.")
    settings = deciding_settings(recorded_study(manifest.settings))
    return stored_run(run, manifest, settings, stored_roster(run, manifest))
