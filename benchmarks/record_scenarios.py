"""Regions whose hospitals give the same care, but keep their records in different ways.

Risk depends on age, sex, severity, ten conditions and a hidden factor. The outcome is drawn from a proportional-odds
model, which the risk model does not contain. The hospitals' patients differ in all but the hidden factor.
"""

import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from scipy import special

DAYS = 30
ADJUST = ["age", "female", "severity", "score"]
_WEIGHTS = np.array([1, 1, 1, 1, 1, 1, 2, 2, 2, 3])
_PREVALENCE = np.array([0.3, 0.25, 0.22, 0.2, 0.15, 0.12, 0.2, 0.12, 0.1, 0.05])
_STUDY = """name = "transfers"
[extract]
path = "."
code_system = "icd10"
[cohort]
preset = "ami"
data_through = 2025-03-31
[resources]
threads = 1
"""


@dataclass
class Draw:
    table: pl.DataFrame
    affected: np.ndarray = field(default_factory=lambda: np.array([], dtype=int))
    """The hospitals whose records are out of line."""
    options: dict[str, Any] = field(default_factory=dict)


class Region:
    """By default, 40 hospitals of about 230 to 3,300 patients, of whom 13% die by day 30."""

    def __init__(
        self,
        rng: np.random.Generator,
        hospitals: int = 40,
        patients: int = 48_000,
        log_odds: float = -2.33,
        comorbidity_sd: float = 0.1,
    ) -> None:
        self.rng, self.size = rng, patients
        sizes = np.geomspace(1, 14, hospitals)
        self.hospital = rng.choice(hospitals, patients, p=sizes / sizes.sum())
        self.hospitals = rng.permutation(hospitals)
        """In a random order, so that any first few are a random choice."""

        def by_hospital(sd: float) -> np.ndarray:
            return rng.normal(0, sd, hospitals)[self.hospital]

        self.age = rng.normal(72 + by_hospital(3), 11).round()
        self.female = rng.random(patients) < 0.45
        self.severity = rng.normal(by_hospital(0.2), 1).round(1)
        illness = 0.03 * (self.age - 72) + by_hospital(comorbidity_sd) + rng.normal(0, 0.5, patients)
        self.conditions = rng.random((patients, 10)) < special.expit(special.logit(_PREVALENCE) + illness[:, None])
        self.log_odds = log_odds + 0.045 * (self.age - 72) - 0.15 * self.female + 0.6 * self.severity
        self.log_odds += 0.2 * (self.conditions @ _WEIGHTS - 2.3) + rng.normal(0, 0.7, patients)
        self.ratios = np.ones(hospitals)
        """Each hospital's true hazard ratio."""

    def within(self, hospitals: np.ndarray) -> np.ndarray:
        return np.isin(self.hospital, hospitals)

    @property
    def typical_risk(self) -> np.ndarray:
        return special.expit(self.log_odds)

    def days_to_death(self) -> np.ndarray:
        odds = np.expm1(self.rng.exponential(size=self.size) / self.ratios[self.hospital])
        return np.ceil(DAYS * (odds / np.exp(self.log_odds)) ** (1 / 0.7))

    def table(self, depth: np.ndarray | float = 0.85, days: np.ndarray | None = None) -> pl.DataFrame:
        """`depth` is the share of a patient's conditions that is recorded."""
        days = self.days_to_death() if days is None else days
        recorded = self.conditions & (self.rng.random(self.conditions.shape) < np.reshape(depth, (-1, 1)))
        columns = {"time": days.clip(max=DAYS), "status": (days <= DAYS).astype(int), "hospital": self.hospital}
        columns |= {"age": self.age, "female": self.female.astype(int), "severity": self.severity}
        return pl.DataFrame(columns | {"score": recorded @ _WEIGHTS})

    def sent_to_hubs(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the sickest 15% of the smaller half's patients, and for everyone one of the three largest."""
        small = self.hospital < len(self.hospitals) // 2
        sent = small & (self.log_odds > np.quantile(self.log_odds[small], 0.85))
        return sent, len(self.hospitals) - 1 - self.rng.integers(3, size=self.size)


def sound(region: Region) -> Draw:
    return Draw(region.table())


def shallow_coding(region: Region) -> Draw:
    four = region.hospitals[-4:]
    return Draw(region.table(np.where(region.within(four), 0.4, 0.85)), four)


def deep_coding_in_worse(region: Region) -> Draw:
    worse = np.flatnonzero(region.ratios > 1)
    return Draw(region.table(np.where(region.within(worse), 1, 0.55)), worse)


def _blanks(region: Region, hospitals: np.ndarray) -> Draw:
    table = region.table()
    early = (table["time"] <= 7).to_numpy() & (table["status"] == 1).to_numpy()
    blank = early & region.within(hospitals) & (region.rng.random(region.size) < 0.7)
    return Draw(table.with_columns(severity=pl.when(pl.Series(~blank)).then("severity")), hospitals)


def missing_values(region: Region) -> Draw:
    return _blanks(region, region.hospitals[-4:])


def missing_in_worse(region: Region) -> Draw:
    return _blanks(region, np.flatnonzero(region.ratios > 1))


def transfers_from_stays(region: Region) -> Draw:
    """Write every stay to files, and let `frailmix cohort` find each patient's hospital and outcome."""
    rng, days = region.rng, region.days_to_death()
    table, (sent, hub) = region.table(days=days), region.sent_to_hubs()
    start = np.datetime64("2024-01-01") + rng.integers(365, size=region.size)
    lived, moved_after = days.clip(max=999).astype(int), rng.integers(3, size=region.size)
    sent &= moved_after < lived
    end = start + np.minimum(rng.integers(3, 14, region.size), lived)
    ids = np.arange(region.size)
    people = {"patient_id": ids, "sex": np.where(region.female, "F", "M")}
    people["birth_date"] = start - (region.age.clip(20, 105) * 365.25 + 100).astype(int)
    people["death_date"] = np.where(days <= 80, start + lived, np.datetime64("NaT"))
    # Half of the senders record angina, and only half of them mark the transfer.
    first = {"hospital_id": region.hospital, "admission_date": start}
    first["discharge_date"] = np.where(sent, start + moved_after, end)
    first["dx1"] = np.where(sent & (rng.random(region.size) < 0.5), "I20.0", "I21.0")
    first["transfer"] = (sent & (rng.random(region.size) < 0.5)).astype(int)
    second = {"hospital_id": hub, "admission_date": start + moved_after, "discharge_date": end}
    second |= {"dx1": np.full(region.size, "I21.0"), "transfer": np.zeros(region.size, dtype=int)}
    stays = [pl.DataFrame({"patient_id": ids} | first), pl.DataFrame({"patient_id": ids} | second).filter(sent)]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "study.toml").write_text(_STUDY)
        pl.DataFrame(people).write_csv(folder / "patients.csv")
        pl.concat(stays).with_row_index("admission_id", 1).write_csv(folder / "admissions.csv")
        program = shutil.which("frailmix", path=Path(sys.executable).parent)
        subprocess.run([program, "cohort", folder, "--out", folder / "out"], check=True, capture_output=True)
        cohort = pl.read_csv(folder / "out" / "cohort.csv").select("patient_id", "hospital", "time", "status")
        facts = pl.read_csv(folder / "out" / "index_stays.csv", schema_overrides={"transferred_to": pl.Int64})
    assert cohort.height == region.size
    return Draw(cohort.join(facts, "patient_id").join(table[ADJUST].with_columns(patient_id=ids), "patient_id"))


def transfers_charged_to_hubs(region: Region) -> Draw:
    """A ready table that charges the hubs, and marks the patients who were transferred in."""
    sent, hub = region.sent_to_hubs()
    charged = pl.Series(np.where(sent, hub, region.hospital))
    return Draw(region.table().with_columns(hospital=charged, transferred_in=sent.astype(int)), np.unique(hub))


def lengths_of_stay(region: Region) -> Draw:
    """Only deaths in hospital are known, and the hospitals' log lengths of stay have an SD of 0.25."""
    habit, days = region.rng.normal(0, 0.25, len(region.hospitals)), region.days_to_death()
    stay = np.ceil(region.rng.gamma(3, 3 * np.exp(habit[region.hospital]))).clip(max=DAYS)
    table = region.table(days=days).with_columns(time=np.minimum(days, stay), status=(days <= stay).astype(int))
    # Every hospital has habits of its own, so none is counted as sound.
    return Draw(table, region.hospitals, {"censoring": "discharge", "follow_up": DAYS})


def non_residents(region: Region) -> Draw:
    """In four hospitals, 40% of the patients seem to survive once they are discharged. No column marks them."""
    four, days = region.hospitals[-4:], region.days_to_death()
    away = region.within(four) & (region.rng.random(region.size) < 0.4)
    stay = np.ceil(region.rng.gamma(3, 3, region.size))
    table = region.table(days=np.where(away & (days > stay), np.inf, days))
    return Draw(table.with_columns(away=away.astype(int), length_of_stay=np.minimum(stay, days)), four)


def marked_non_residents(region: Region) -> Draw:
    draw = non_residents(region)
    return Draw(draw.table.rename({"away": "not_followed"}), draw.affected)


def residents_only(region: Region) -> Draw:
    return Draw(non_residents(region).table.filter(away=0))


def own_category(region: Region) -> Draw:
    """The first worse hospital has 90% of its patients in a category that is 0.2% elsewhere, and has no effect."""
    worse = np.flatnonzero(region.ratios > 1)[:1]
    rare = region.rng.random(region.size) < np.where(region.within(worse), 0.9, 0.002)
    table = region.table().with_columns(kind=np.where(rare, "rare", "usual"))
    return Draw(table, worse, {"adjust": [*ADJUST, "kind"]})
