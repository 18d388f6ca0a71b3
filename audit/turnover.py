"""Who joined a cohort between two runs, who left it and why, and whose outcome changed."""

from datetime import date
from typing import NamedTuple

import polars as pl

from ..common.hospital_codes import NO_CODES, HospitalCodes, successors
from ..common.outcome_words import DEATH, event_changes

_RECORD = ["group", "admitted", "time", "event", "competing"]


class Roster(NamedTuple):
    patients: pl.DataFrame
    """Each fitted one's `patient_id`, `group`, `time`, `event` and `competing` event, and the days on which they were
    `admitted` and on which their follow-up `started` and `ended`. Ids and dates may be null."""
    passed_over: pl.DataFrame
    """The `patient_id` and `admitted` of those who were left out, and the `step` at which."""
    data_through: date | None
    hospitals: HospitalCodes = NO_CODES
    last_counted: float | None = None
    """The last time at which an event counts, if there is one."""
    index_rules: object = None
    """The settings that say whose records are looked for."""
    is_erased: bool = False
    """If this is true, `patients` is made from each hospital's counts, and has only `group` and `event`."""
    outcome: str = DEATH.name
    by_episode: bool = False
    """Whether a person may have several rows."""
    is_rolling: bool = False
    """Whether the window of admissions moves on with the data."""

    def renamed(self, later: "Roster") -> dict[str, str]:
        """Return the new name of each hospital that was renamed or merged before the later run."""
        return successors(self.patients["group"].unique().sort(), self.hospitals, later.hospitals)


def _keys(before: Roster, after: Roster) -> list[str] | None:
    """Name the columns that tell the same row in both runs. Return None if the rows cannot be followed.

    Some offices give their patients new ids with each delivery. Under a rolling window, a person may leave with one
    episode and join with another.
    """
    by_episode = any(run.by_episode or run.is_rolling for run in (before, after))
    keys = ["patient_id", "admitted"] if by_episode else ["patient_id"]
    old, new = (run.patients.select(keys) for run in (before, after))
    if before.outcome != after.outcome or any(one.drop_nulls().n_unique() < one.height for one in (old, new)):
        return None
    return keys if old.join(new, on=keys, how="semi").height >= min(old.height, new.height) / 4 else None


def _with_later_names(before: Roster, after: Roster) -> Roster:
    return before._replace(patients=before.patients.with_columns(pl.col("group").replace(before.renamed(after))))


def turnover(before: Roster, after: Roster) -> pl.DataFrame | None:
    """List each `change` of a patient, with its `reason` and `date`. Return None if the ids cannot be followed."""
    if (keys := _keys(before, after)) is None:
        return None
    before = _with_later_names(before, after)
    through, (gained, undone) = pl.lit(before.data_through, pl.Date), event_changes(after.outcome)

    def rows(patients: pl.DataFrame, change: str, reason: pl.Expr, day: str) -> pl.DataFrame:
        return patients.select("patient_id", "group", change=pl.lit(change), reason=reason, date=day)

    def only_in(one: Roster, other: Roster) -> pl.DataFrame:
        alone = one.patients.join(other.patients, on=keys, how="anti")
        # A ready table's `where`, and a run before 0.8, list those who were left out without their dates.
        known = [key for key in keys if not other.passed_over[key].has_nulls()] or keys
        return alone.join(other.passed_over.select(*known, "step").unique(known), on=known, how="left")

    joined, left = only_in(after, before), only_in(before, after)
    stayed = after.patients.join(before.patients, on=keys, suffix="_before")
    found, lost = ("late_record", "no_record") if before.index_rules == after.index_rules else ("other_rules",) * 2
    arrival = pl.when(pl.col("started") <= through).then(pl.lit(found)).otherwise(pl.lit("new_record"))
    is_too_old = pl.lit(after.is_rolling) & (pl.col("admitted") < pl.lit(after.patients["admitted"].min(), pl.Date))
    departure = pl.when(is_too_old).then(pl.lit("before_window")).otherwise(pl.lit(lost))
    news = pl.when(pl.col("time") > pl.lit(before.last_counted, pl.Float64)).then(pl.lit("longer_follow_up"))
    news = news.when(pl.col("ended") <= through).then(pl.lit("late")).otherwise(pl.lit("new"))
    undoing = pl.when(pl.col("time_before") > pl.lit(after.last_counted, pl.Float64)).then(pl.lit("shorter_follow_up"))
    parts = [
        rows(joined, "joined", pl.coalesce("step", arrival), "admitted"),
        rows(left, "left", pl.coalesce("step", departure), "admitted"),
        rows(stayed.filter(event=1, event_before=0), gained, news, "ended"),
        rows(joined.filter(event=1), gained, pl.lit("on_joining"), "ended"),
        rows(stayed.filter(event=0, event_before=1), undone, undoing.otherwise(pl.lit("corrected")), "ended_before"),
        rows(stayed.filter(competing=1, competing_before=0), "competing", pl.lit("added"), "ended"),
        rows(joined.filter(competing=1), "competing", pl.lit("added"), "ended"),
        rows(stayed.filter(competing=0, competing_before=1), "competing", pl.lit("removed"), "ended_before"),
    ]
    return pl.concat(part.sort("reason", "patient_id", "date") for part in parts)


def changed_patients(before: Roster, after: Roster) -> pl.Series:
    """Return the `group` of each patient who joined, left or changed. Without ids, assume the fewest changes."""
    before, record = _with_later_names(before, after), ["group", "event"] if before.is_erased else _RECORD
    if keys := _keys(before, after):
        both = pl.concat([before.patients, after.patients]).select("patient_id", *_RECORD)
        return both.filter(both.is_unique()).unique(keys, keep="last")["group"]
    signed = [run.patients.select(*record, sign=pl.lit(sign)) for run, sign in ((before, -1), (after, 1))]
    gained = pl.concat(signed).group_by(record).agg(pl.sum("sign"))
    most = pl.max_horizontal(pl.col("sign").clip(0).sum(), (-pl.col("sign")).clip(0).sum())
    changed = gained.group_by("group").agg(patients=most).filter(pl.col("patients") > 0)
    return changed.select(pl.col("group").repeat_by("patients").explode())["group"]
