"""Monthly deliveries of the synthetic heart-attack region, each with the records that existed by its day."""

from datetime import date, timedelta

import numpy as np
import polars as pl

from frailmix.cohort.synthetic import acute_region

STUDY = """name = "test"
[extract]
path = "extract"
[cohort]
preset = "ami"
index.from = 2023-01-01
{through}
[model]
clusters = 1
baseline = "weibull"
frailty = "none"
continuous = []
sensitivity = false
jobs = 1
"""


def month_end(year, month):
    return date(year + month // 12, month % 12 + 1, 1) - timedelta(1)


class Office:
    def __init__(self, folder, through="lag_days = 30"):
        self.folder, self.study, self.runs = folder, folder / "study.toml", folder / "outputs" / "test"
        region = acute_region.Region("ami", np.random.default_rng(0))
        region.worse = region.hubs[0]  # a small hospital might give no signal within the year
        self.records, self.worse = region.records(np.arange(8000) + 1, 8000), region.truth()["hospital"]
        (folder / "extract").mkdir(parents=True)
        (folder / "extract" / "hospitals.csv").write_text(acute_region.hospitals_table().write_csv())
        self.study.write_text(STUDY.format(through=through))

    def tables(self, day, deaths_to=None):
        known = pl.when(pl.col("death_date") <= (deaths_to or day)).then("death_date")
        return {
            "patients": self.records["patients"].with_columns(death_date=known),
            "admissions": self.records["admissions"].filter(pl.col("discharge_date") <= day),
        }

    def deliver(self, day, deaths_to=None, **changes):
        for name, table in self.tables(day, deaths_to).items():
            changes.get(name, lambda same: same)(table).write_csv(self.folder / "extract" / f"{name}.csv")
