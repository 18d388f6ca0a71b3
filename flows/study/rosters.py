"""A study's patients under common names, for comparing one run with another."""

from datetime import date
from pathlib import Path

import polars as pl

from ...audit.diff import ComparedRun, stored_run
from ...audit.exact_tables import read_json, read_judged_rows, read_stored
from ...audit.manifest import Manifest
from ...audit.turnover import Roster
from ...model.hospitals.isolated_days import is_isolated
from .loading import recorded_study
from .provenance import deciding_settings
from .study_file import Study

PASSED_OVER = "passed_over.parquet"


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
    study: Study, cohort: pl.DataFrame, rows: pl.Series, passed_over: pl.DataFrame | None, data_through: date | None
) -> Roster:
    """List the patients in the judged `rows`, counted from 1. `data_through` defaults to the last day of follow-up."""
    every = outcomes(study, cohort)
    patients = every[rows - 1]
    unfitted = every.join(patients, on="patient_id", how="anti").select("patient_id", step=pl.lit("fitted"))
    left_out = unfitted if passed_over is None else pl.concat([passed_over, unfitted])
    last_day = patients.filter(~is_isolated(patients["ended"])).select(pl.max("ended")).item()
    return Roster(patients, left_out, data_through or last_day)


def stored_roster(run: Path, manifest: Manifest) -> Roster:
    """Read a run's roster. Before 0.4, a run kept no list of those left out, and only a stated `data_through`."""
    study = recorded_study(manifest.settings)
    through = read_json(run, "input.json").get("data_through")
    return roster(
        study,
        read_stored(run, "cohort.parquet"),
        read_judged_rows(run),
        read_stored(run, PASSED_OVER) if (run / "restricted" / PASSED_OVER).is_file() else None,
        date.fromisoformat(through) if through else study.cohort.data_through,
    )


def compared_run(run: Path, manifest: Manifest) -> ComparedRun:
    settings = deciding_settings(recorded_study(manifest.settings))
    return stored_run(run, manifest, settings, stored_roster(run, manifest))
