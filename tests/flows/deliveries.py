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
        region.rng = np.random.default_rng(26)  # with these patients, its extra deaths are clear by April 2025
        self.records, self.worse = region.records(np.arange(8000) + 1, 8000), region.truth()["hospital"]
        (folder / "extract").mkdir(parents=True)
        self._name_hospitals(acute_region.hospitals_table())
        self.study.write_text(STUDY.format(through=through))

    def _name_hospitals(self, hospitals):
        self.hospitals = hospitals
        hospitals.write_csv(self.folder / "extract" / "hospitals.csv")

    def name_of(self, code):
        return self.hospitals.filter(hospital_id=code)["name"].item()

    def rename(self, old, new):
        self.worse = new if old == self.worse else self.worse
        self._name_hospitals(self.hospitals.with_columns(pl.col("name").replace(old, new)))

    def merge(self, code, into):
        successor = pl.when(hospital_id=code).then(pl.lit(into)).otherwise("merged_into")
        self._name_hospitals(self.hospitals.with_columns(merged_into=successor))

    def renumber(self):
        """Give every patient a new id, which also changes their order."""
        number = pl.col("patient_id").str.slice(1).cast(pl.Int64) * 7919 % 999_999_937
        new = pl.format("P{}", number.cast(pl.String).str.zfill(9))
        self.records = {name: self.records[name].with_columns(patient_id=new) for name in ("patients", "admissions")}
        self.records["admissions"] = self.records["admissions"].with_columns(admission_id=pl.row_index())

    def tables(self, day, deaths_to=None):
        known = pl.when(pl.col("death_date") <= (deaths_to or day)).then("death_date")
        return {
            "patients": self.records["patients"].with_columns(death_date=known),
            "admissions": self.records["admissions"].filter(pl.col("discharge_date") <= day),
        }

    def deliver(self, day, deaths_to=None, **changes):
        for name, table in self.tables(day, deaths_to).items():
            changes.get(name, lambda same: same)(table).write_csv(self.folder / "extract" / f"{name}.csv")
