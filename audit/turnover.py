"""Who joined a cohort between two runs, who left it and why, and whose outcome changed."""

from datetime import date
from typing import NamedTuple

import polars as pl

_RECORD = ["group", "admitted", "time", "event"]


class Roster(NamedTuple):
    patients: pl.DataFrame
    """Each fitted one's `patient_id`, `group`, `admitted`, `time`, `event` and `ended`. Ids and dates may be null."""
    passed_over: pl.DataFrame
    """The `patient_id` of those who were left out, and the `step` at which."""
    data_through: date | None

    @property
    def has_ids(self) -> bool:
        ids = self.patients["patient_id"]
        return not ids.has_nulls() and ids.is_unique().all()


def _can_follow(before: Roster, after: Roster) -> bool:
    """Tell whether the ids match between the runs. Some offices give their patients new ids with each delivery."""
    old, new = before.patients["patient_id"], after.patients["patient_id"]
    return before.has_ids and after.has_ids and old.is_in(new.implode()).sum() >= min(old.len(), new.len()) / 4


def turnover(before: Roster, after: Roster) -> pl.DataFrame | None:
    """List each `change` of a patient, with its `reason` and `date`. Return None if the ids cannot be followed."""
    if not _can_follow(before, after):
        return None
    through = pl.lit(before.data_through, pl.Date)

    def rows(patients: pl.DataFrame, change: str, reason: pl.Expr, day: str) -> pl.DataFrame:
        return patients.select("patient_id", "group", change=pl.lit(change), reason=reason, date=day)

    def only_in(one: Roster, other: Roster) -> pl.DataFrame:
        alone = one.patients.join(other.patients, on="patient_id", how="anti")
        return alone.join(other.passed_over.unique("patient_id"), on="patient_id", how="left")

    joined, left = only_in(after, before), only_in(before, after)
    stayed = after.patients.join(before.patients, on="patient_id", suffix="_before")
    arrival = pl.when(pl.col("admitted") <= through).then(pl.lit("late_record")).otherwise(pl.lit("new_record"))
    death = pl.when(pl.col("ended") <= through).then(pl.lit("late")).otherwise(pl.lit("new"))
    parts = [
        rows(joined, "joined", pl.coalesce("step", arrival), "admitted"),
        rows(left, "left", pl.coalesce("step", pl.lit("no_record")), "admitted"),
        rows(stayed.filter(event=1, event_before=0), "died", death, "ended"),
        rows(joined.filter(event=1), "died", pl.lit("on_joining"), "ended"),
        rows(stayed.filter(event=0, event_before=1), "alive", pl.lit("corrected"), "ended_before"),
    ]
    return pl.concat(part.sort("reason", "patient_id") for part in parts)


def changed_patients(before: Roster, after: Roster) -> pl.Series:
    """Return the `group` of each patient who joined, left or changed. Without ids, assume the fewest changes."""
    if _can_follow(before, after):
        both = pl.concat([before.patients, after.patients]).select("patient_id", *_RECORD)
        return both.filter(both.is_unique()).unique("patient_id", keep="last")["group"]
    signed = [run.patients.select(*_RECORD, sign=pl.lit(sign)) for run, sign in ((before, -1), (after, 1))]
    gained = pl.concat(signed).group_by(_RECORD).agg(pl.sum("sign"))
    most = pl.max_horizontal(pl.col("sign").clip(0).sum(), (-pl.col("sign")).clip(0).sum())
    changed = gained.group_by("group").agg(patients=most).filter(pl.col("patients") > 0)
    return changed.select(pl.col("group").repeat_by("patients").explode())["group"]
