"""Who joined a cohort between two runs, who left it and why, and whose outcome changed."""

from datetime import date
from typing import NamedTuple

import polars as pl

from ..common.hospital_codes import NO_CODES, HospitalCodes, successors

_RECORD = ["group", "admitted", "time", "event"]


class Roster(NamedTuple):
    patients: pl.DataFrame
    """Each fitted one's `patient_id`, `group`, `admitted`, `time`, `event` and `ended`. Ids and dates may be null."""
    passed_over: pl.DataFrame
    """The `patient_id` of those who were left out, and the `step` at which."""
    data_through: date | None
    hospitals: HospitalCodes = NO_CODES
    last_counted: float | None = None
    """The last time at which an event counts, if there is one."""
    index_rules: object = None
    """The settings that say whose records are looked for."""
    is_erased: bool = False
    """If this is true, `patients` is made from each hospital's counts, and has only `group` and `event`."""

    def renamed(self, later: "Roster") -> dict[str, str]:
        """Return the new name of each hospital that was renamed or merged before the later run."""
        return successors(self.patients["group"].unique().sort(), self.hospitals, later.hospitals)

    @property
    def has_ids(self) -> bool:
        ids = self.patients["patient_id"]
        return not ids.has_nulls() and ids.is_unique().all()


def _can_follow(before: Roster, after: Roster) -> bool:
    """Tell whether the ids match between the runs. Some offices give their patients new ids with each delivery."""
    old, new = before.patients["patient_id"], after.patients["patient_id"]
    return before.has_ids and after.has_ids and old.is_in(new.implode()).sum() >= min(old.len(), new.len()) / 4


def _with_later_names(before: Roster, after: Roster) -> Roster:
    return before._replace(patients=before.patients.with_columns(pl.col("group").replace(before.renamed(after))))


def turnover(before: Roster, after: Roster) -> pl.DataFrame | None:
    """List each `change` of a patient, with its `reason` and `date`. Return None if the ids cannot be followed."""
    if not _can_follow(before, after):
        return None
    before = _with_later_names(before, after)
    through = pl.lit(before.data_through, pl.Date)

    def rows(patients: pl.DataFrame, change: str, reason: pl.Expr, day: str) -> pl.DataFrame:
        return patients.select("patient_id", "group", change=pl.lit(change), reason=reason, date=day)

    def only_in(one: Roster, other: Roster) -> pl.DataFrame:
        alone = one.patients.join(other.patients, on="patient_id", how="anti")
        return alone.join(other.passed_over.unique("patient_id"), on="patient_id", how="left")

    joined, left = only_in(after, before), only_in(before, after)
    stayed = after.patients.join(before.patients, on="patient_id", suffix="_before")
    found, lost = ("late_record", "no_record") if before.index_rules == after.index_rules else ("other_rules",) * 2
    arrival = pl.when(pl.col("admitted") <= through).then(pl.lit(found)).otherwise(pl.lit("new_record"))
    death = pl.when(pl.col("time") > pl.lit(before.last_counted, pl.Float64)).then(pl.lit("longer_follow_up"))
    death = death.when(pl.col("ended") <= through).then(pl.lit("late")).otherwise(pl.lit("new"))
    revival = pl.when(pl.col("time_before") > pl.lit(after.last_counted, pl.Float64)).then(pl.lit("shorter_follow_up"))
    parts = [
        rows(joined, "joined", pl.coalesce("step", arrival), "admitted"),
        rows(left, "left", pl.coalesce("step", pl.lit(lost)), "admitted"),
        rows(stayed.filter(event=1, event_before=0), "died", death, "ended"),
        rows(joined.filter(event=1), "died", pl.lit("on_joining"), "ended"),
        rows(stayed.filter(event=0, event_before=1), "alive", revival.otherwise(pl.lit("corrected")), "ended_before"),
    ]
    return pl.concat(part.sort("reason", "patient_id") for part in parts)


def changed_patients(before: Roster, after: Roster) -> pl.Series:
    """Return the `group` of each patient who joined, left or changed. Without ids, assume the fewest changes."""
    before, record = _with_later_names(before, after), ["group", "event"] if before.is_erased else _RECORD
    if _can_follow(before, after):
        both = pl.concat([before.patients, after.patients]).select("patient_id", *_RECORD)
        return both.filter(both.is_unique()).unique("patient_id", keep="last")["group"]
    signed = [run.patients.select(*record, sign=pl.lit(sign)) for run, sign in ((before, -1), (after, 1))]
    gained = pl.concat(signed).group_by(record).agg(pl.sum("sign"))
    most = pl.max_horizontal(pl.col("sign").clip(0).sum(), (-pl.col("sign")).clip(0).sum())
    changed = gained.group_by("group").agg(patients=most).filter(pl.col("patients") > 0)
    return changed.select(pl.col("group").repeat_by("patients").explode())["group"]
