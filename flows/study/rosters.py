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
from ...model.hospitals.isolated_days import is_isolated
from .loading import recorded_study
from .provenance import deciding_settings
from .study_file import Study

PASSED_OVER = "passed_over.parquet"
_OUTCOMES = {
    "patient_id": pl.String,
    "group": pl.String,
    "admitted": pl.Date,
    "time": pl.Float64,
    "event": pl.Int64,
    "ended": pl.Date,
}


def outcomes(study: Study, cohort: pl.DataFrame) -> pl.DataFrame:
    """Return the columns of `Roster.patients` for every row. Dates are null unless they are known as such."""
    names = study.column_names
    time, event, group, admitted = names.time, names.event, names.group, names.admitted
    day = pl.col(admitted) if admitted and cohort.schema[admitted] == pl.Date else pl.lit(None, pl.Date)
    if names.follow_up:
        is_later = pl.col(time) > names.follow_up
        died = pl.when(is_later).then(0).otherwise(pl.col(event).cast(pl.Int64))
        cohort = cohort.with_columns(died.alias(event), pl.col(time).cast(pl.Float64).clip(upper_bound=names.follow_up))
    days = (pl.col(time) * pl.lit(study.model.days_a_unit(time), pl.Float64)).round(6).ceil()
    return cohort.select(
        patient_id=pl.col("patient_id").cast(pl.String) if "patient_id" in cohort.columns else pl.lit(None, pl.String),
        group=pl.col(group).cast(pl.String) if group else pl.lit("all"),
        admitted=day,
        time=pl.col(time).cast(pl.Float64),
        event=pl.col(event).cast(pl.Int64),
        ended=day + pl.duration(days=days),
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
    unfitted = every.join(patients, on="patient_id", how="anti").select("patient_id", step=pl.lit("fitted"))
    left_out = unfitted if passed_over is None else pl.concat([passed_over, unfitted])
    last_day = patients.filter(~is_isolated(patients["ended"])).select(pl.max("ended")).item()
    known = Roster(patients, left_out, data_through or last_day, hospitals, study.column_names.follow_up)
    if study.table:
        return known
    rules = study.cohort
    return known._replace(
        last_counted=rules.follow_up_days if rules.count_last_day else rules.follow_up_days - 1,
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
        return Roster(counted_patients(run), pl.DataFrame(), data_through, stored_hospital_codes(run), is_erased=True)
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
