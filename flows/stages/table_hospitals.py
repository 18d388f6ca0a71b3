"""Codes for the hospitals of a ready table, which has only names, so that they can be followed from run to run."""

from collections.abc import Iterator

import polars as pl

from ...common.hospital_codes import HospitalCodes
from ...common.suggestions import plain
from ...intake.settings import TableSettings
from .last_delivery import last_delivery
from .run_setup import RunSetup

_SAME_PATIENTS = 0.9


def table_hospitals(run: RunSetup, patients: pl.DataFrame) -> HospitalCodes:
    """Take a hospital's first name for its code, and add the codes of those that it has replaced."""
    assert run.study.table
    last = last_delivery(run)
    known = last.census.hospitals if last else {}
    taken = {code for some in known.values() for code in some}
    former = {}
    for name in patients["group"].drop_nulls().unique().sort():
        was_anothers = name in taken and name not in known
        former[name] = [f"{name} since {run.created:%Y-%m-%d}" if was_anothers else name]
    for old, new in _declared(run.study.table):
        if new in former and old not in former:
            former[new].append(old)
    if last and last.patients is not None:
        for old, new in _renamed(last.patients, patients):
            former[new].insert(0, old)

    codes = {}
    for name, names in former.items():
        names.sort(key=lambda one: one not in known)  # a name that the last run knew gives the hospital's own code
        codes[name] = list(dict.fromkeys(code for one in names for code in known.get(one, [one])))
    return codes


def _declared(table: TableSettings) -> Iterator[tuple[str, str]]:
    """Yield each hospital's name that the study's `values` replace, with its replacement."""
    for column, replacements in table.values.items():
        if plain(column) == plain(table.group):
            yield from replacements.items()


def _renamed(before: pl.DataFrame, now: pl.DataFrame) -> list[tuple[str, str]]:
    """Pair each name that has gone with the new name under which nearly all of its patients now are."""
    gone, new = (one.join(other, on="group", how="anti") for one, other in ((before, now), (now, before)))
    if gone.is_empty() or new.is_empty():
        return []
    # An id alone proves nothing, since some offices number the rows afresh in each delivery.
    by_id = ["patient_id", "time", "event"]
    if before.join(now, on=by_id, how="semi").height > before.height / 2:
        pairs = _shared(gone, new, by_id).filter(pl.col("shared") >= _SAME_PATIENTS * pl.col("old_size"))
    else:
        # A large hospital has the dates and outcomes of nearly any small one, so the match must hold both ways.
        earlier = new.filter(pl.col("admitted") <= pl.lit(before["admitted"].max(), pl.Date))
        pairs = _shared(gone, earlier, ["admitted", "time", "event"])
        pairs = pairs.filter(pl.col("shared") >= _SAME_PATIENTS * pl.max_horizontal("old_size", "new_size"))
    return sorted(pairs.filter(pl.col("old").is_unique()).select("old", "new").rows())


def _shared(gone: pl.DataFrame, new: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    """Count the patients that each `old` and `new` name have in common, and all those of either."""

    def counted(patients: pl.DataFrame, side: str) -> pl.DataFrame:
        sized = patients.select(*keys, pl.col("group").alias(side), pl.len().over("group").alias(f"{side}_size"))
        return sized.group_by(sized.columns).len(f"{side}_rows")

    both = counted(gone, "old").join(counted(new, "new"), on=keys)
    return both.group_by("old", "new", "old_size", "new_size").agg(
        shared=pl.min_horizontal("old_rows", "new_rows").sum()
    )
