"""A study's patients, a row each, and the files in which a run keeps them for later runs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import polars as pl

from ...audit.exact_tables import read_json, read_stored, read_table
from ...audit.manifest import Cached
from ...common.hospital_codes import HospitalCodes
from ...common.outcome_words import ANY_READMISSION
from ...common.rule_count import RuleCount
from ...intake.ready.chosen_rows import ChosenRows
from ...model.options import ColumnNames
from ...report.csv_files import write_csv
from ..study.provenance import content_key
from ..study.rosters import PASSED_OVER
from ..study.study_file import Study
from .hash_inputs import HashedInputs
from .input_account import InputAccount
from .last_delivery import CENSUS, stored_census
from .run_setup import RunSetup

_INDEX_STAYS = "index_stays.parquet"
CACHED_FILES = [
    "cohort.csv",
    "cohort.parquet",
    "index_stays.csv",
    _INDEX_STAYS,
    "attrition.csv",
    "code_counts.csv",
    "rejected.csv",
    "rows.csv",
    "left_out.csv",
    "input.json",
    CENSUS,
    PASSED_OVER,
]
_NAMES = {"list": pl.String, "condition": pl.String}


def _place_in_cohort(column: str, row: int) -> str:
    return f"cohort.csv, column '{column}', row {row + 2}"


@dataclass(frozen=True)
class StudyCohort:
    """Built from an extract, or read from a ready table, which has no attrition or codes of its own."""

    patients: pl.DataFrame
    account: InputAccount
    attrition: pl.DataFrame | None = None
    code_counts: pl.DataFrame | None = None
    code_change: pl.DataFrame | None = None
    passed_over: pl.DataFrame | None = None
    data_through: date | None = None
    complete_through: date | None = None
    """The day up to which an extract's deaths can be taken as all registered."""
    index_stays: pl.DataFrame | None = None
    """Facts about the index stay of each row of `patients`, in the same order."""
    in_hospital_only: bool = False
    """The extract has no source of deaths after discharge, so those who were discharged count as alive."""
    any_readmission: bool = False
    """The outcome is readmission, and the extract does not say which stays were planned."""
    place: Callable[[str, int], str] = _place_in_cohort
    """Where the user finds the value of a column and row."""
    cached: Cached | None = None
    chosen: ChosenRows | None = None
    """Which rows of a ready table its `where` kept."""

    def column_names(self, study: Study) -> ColumnNames:
        """Return the study's column names, with the outcome named for what the records can tell."""
        return replace(study.column_names, outcome=ANY_READMISSION.name) if self.any_readmission else study.column_names

    def input_rows(self, rows: pl.Series) -> pl.Series:
        """Turn numbers of the cohort's rows into those by which the user finds the patients. Both count from 1."""
        return self.chosen.input_rows(rows) if self.chosen else rows

    @property
    def with_stays(self) -> pl.DataFrame:
        """The patients, with what is known of their index stays."""
        if self.index_stays is None:
            return self.patients
        return self.patients.hstack(self.index_stays.drop(self.patients.columns, strict=False))

    @property
    def hospital_codes(self) -> HospitalCodes:
        return self.account.census.hospitals if self.account.census else {}

    @property
    def emptied_at(self) -> str | None:
        steps = [] if self.attrition is None else self.attrition.rows()
        return next((step for step, patients in steps if patients == 0), None)

    def write_tables(self, folder: Path) -> None:
        for name, table in {"cohort.csv": self.patients, "index_stays.csv": self.index_stays}.items():
            if table is not None:
                (folder / name).touch(mode=0o600)
                write_csv(table, folder / name)
        for name in ("attrition", "code_counts", "code_change"):
            if (table := getattr(self, name)) is not None:
                write_csv(table, folder / f"{name}.csv")

    def store(self, run: RunSetup) -> None:
        self.write_tables(run.restricted)
        counts, line_ends, hospitals = self.account.census or (None, {}, {})
        tables = {
            "cohort.parquet": self.patients,
            _INDEX_STAYS: self.index_stays,
            CENSUS: counts,
            PASSED_OVER: self.passed_over,
        }
        for name, table in tables.items():
            if table is not None:
                run.write_parquet(name, table)
        record = {
            "rows": self.account.rows_by_file,
            "caveats": self.account.caveats,
            "counts": [count._asdict() for count in self.account.counts],
            "line_ends": line_ends,
            "hospitals": hospitals,
            "data_through": self.data_through and self.data_through.isoformat(),
            "complete_through": self.complete_through and self.complete_through.isoformat(),
            "in_hospital_only": self.in_hospital_only,
            "any_readmission": self.any_readmission,
        }
        run.write_json("input.json", record)


def cohort_key(run: RunSetup, inputs: HashedInputs) -> str:
    code = {
        name: value for name, value in run.code.items() if name not in ("source/model", "source/plots", "source/report")
    }
    encoding = run.study.source.stated_encoding  # naming the default one ends a warning that is kept with the cohort
    return content_key(inputs.hashes, run.settings["extract"], encoding, run.settings["cohort"], code)


def earlier_cohort(run: RunSetup, inputs: HashedInputs) -> StudyCohort | None:
    """Copy and return the cohort of an earlier run with the same inputs and rules, if there is one."""
    if (cached := run.take_over("cohort", cohort_key(run, inputs))) is None:
        return None
    stored = read_json(run.folder, "input.json")
    counts = tuple(RuleCount(**count) for count in stored["counts"])
    return StudyCohort(
        patients=read_stored(run.folder, "cohort.parquet"),
        account=InputAccount(stored["rows"], counts, tuple(stored["caveats"]), census=stored_census(run)),
        attrition=read_table(run.folder, "attrition").cast({"patients": pl.Int64}),
        code_counts=read_table(run.folder, "code_counts").cast({"weight": pl.Int64, "patients": pl.Int64}),
        code_change=pl.read_csv((run.restricted / "code_change.csv").read_bytes(), schema_overrides=_NAMES)
        if "code_change.csv" in cached.files
        else None,
        passed_over=read_stored(run.folder, PASSED_OVER),
        data_through=date.fromisoformat(stored["data_through"]),
        complete_through=date.fromisoformat(stored["complete_through"]),
        index_stays=read_stored(run.folder, _INDEX_STAYS),
        in_hospital_only=stored["in_hospital_only"],
        any_readmission=stored["any_readmission"],
        cached=cached,
    )
