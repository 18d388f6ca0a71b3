"""False signals a year over all hospitals, and the delay to detect a doubled hazard.

python benchmarks/monitoring.py [REGIONS]     200 by default

A region has 32 hospitals of 50 to 500 patients a year, which differ in their patients' age, and four years with
winters. The risk model is fitted to it, and does not have the form that the deaths are drawn from.
"""

import sys
from datetime import date, timedelta

import numpy as np
import polars as pl
from joblib import Parallel, delayed

from common import show
from frailmix.model.data.patients import CheckedTable
from frailmix.model.hospitals.analysis import HospitalAnalysis
from frailmix.model.hospitals.monitoring import monitor
from frailmix.model.hospitals.settings import ComparisonSettings, MonitoringSettings
from frailmix.model.numerics.workers import Runner, one_thread
from frailmix.model.options import ColumnNames

FIRST, DAYS, FOLLOW_UP, WORSE_FROM = date(2022, 1, 1), 1461, 30, 365
VOLUMES = np.geomspace(50, 500, 32)
WORSE = 0, 15, 31
MONTH = 30.44


def region(rng: np.random.Generator, worse: tuple[int, ...], hidden_sd: float) -> pl.DataFrame:
    hospital = np.arange(len(VOLUMES)).repeat(rng.poisson(VOLUMES * DAYS / 365.25))
    day, size = rng.integers(DAYS, size=len(hospital)), len(hospital)
    age, frail = rng.normal(72 + rng.normal(0, 3, len(VOLUMES))[hospital], 11).round(), rng.random(size) < 0.25
    log_odds = -2.7 + 0.06 * (age - 72) + frail * (1 - 0.02 * (age - 72)) + 0.15 * np.cos(2 * np.pi * day / 365.25)
    log_odds += rng.normal(0, hidden_sd, len(VOLUMES))[hospital]
    ratio = np.where(np.isin(hospital, worse) & (day >= WORSE_FROM), 2, 1)
    odds = np.expm1(rng.exponential(size=size) / ratio)  # the odds of death are proportional, and the hazards are not
    death = np.ceil(FOLLOW_UP * np.minimum(odds / np.exp(log_odds), 2) ** (1 / 0.6))
    followed = np.minimum(FOLLOW_UP, DAYS - day)
    columns = {"time": np.minimum(death, followed), "event": (death <= followed).astype(int), "age": age}
    return pl.DataFrame(
        columns | {"frail": frail.astype(int), "group": hospital, "admitted": np.datetime64(FIRST) + day}
    )


def signals(patients: pl.DataFrame) -> pl.DataFrame:
    settings = ComparisonSettings(adjust=("age", "frail"))
    uses = settings.column_uses(ColumnNames(event="event", group="group", admitted="admitted"))
    risks = HospitalAnalysis(CheckedTable(patients, uses, settings).everyone(), settings, Runner()).risks
    patients = patients.with_columns(started="admitted", competing=0)
    return monitor(patients, risks, 1, FOLLOW_UP, FIRST + timedelta(DAYS), MonitoringSettings()).signals


def draw(seed: int) -> list[float]:
    """False signals without and with hidden case mix, then each worse hospital's delay in months."""
    rng, start = np.random.default_rng(seed), FIRST + timedelta(WORSE_FROM)
    with one_thread():
        false = [signals(region(rng, (), hidden_sd)).height for hidden_sd in (0, 0.15)]
        found = signals(region(rng, WORSE, 0)).filter(pl.col("date") >= start)
    firsts = (found.filter(group=str(hospital))["date"].min() for hospital in WORSE)
    return [*false, *((first - start).days / MONTH if first else np.inf for first in firsts)]


if __name__ == "__main__":
    regions, years = int(sys.argv[1]) if len(sys.argv) > 1 else 200, DAYS / 365.25
    found = np.array(Parallel(-1)(delayed(draw)(seed) for seed in range(regions))).T
    show(
        ["Hospitals", "False signals a year, over all 32", "Standard error"],
        (
            [name, f"{counts.mean() / years:.3f}", f"{counts.std() / np.sqrt(regions) / years:.3f}"]
            for name, counts in zip(("Alike", "With hidden case mix"), found[:2], strict=True)
        ),
    )
    show(
        ["Patients a year", "Median delay, months", "Found within a year", "Within three"],
        (
            [f"{VOLUMES[j]:.0f}", f"{np.median(d):.1f}", f"{(d <= 12).mean():.0%}", f"{np.isfinite(d).mean():.0%}"]
            for j, d in zip(WORSE, found[2:], strict=True)
        ),
    )
