"""Invented records from which the default study builds a given cohort, with people who fall at every step."""

from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import Any

import numpy as np
import polars as pl

from ...common.native_tables import STAGED_TABLES
from ..code_lists import code_lists
from ..preset_files import with_preset
from ..settings import CohortSettings

FIRST_DAY, LAST_DAY = date(2015, 1, 1), date(2021, 9, 30)
_SMALL_HOSPITALS = ["H33", "H34", "H35", "H36"]
DIAGNOSIS_COLUMNS = [f"dx{number}" for number in range(1, 7)]

# These match no entry of any list.
PLAIN_DIAGNOSES = ["4019", "2724", "5990", "71536", "5409", "36616", "V5861", "82021", "0389", "55090", "7862", "E8889"]
PLAIN_DRUGS = ["C10AA05", "C09AA05", "C07AB07", "J01CR02", "N02BE01", "A11CC05", "B01AC06", "C08CA01"]


def _file_schema(table: str) -> dict[str, Any]:
    """Return a native table's columns as a file holds them: flags as 0 and 1, and diagnoses in numbered columns."""
    schema: dict[str, Any] = {}
    for name, column in STAGED_TABLES[table].items():
        if column.kind == "diagnosis":
            schema |= dict.fromkeys(DIAGNOSIS_COLUMNS if table == "admissions" else DIAGNOSIS_COLUMNS[:3], pl.String)
        elif name not in ("age", "non_acute", "planned", "against_advice"):  # the paper's study does not ask for them
            schema[name] = {"date": pl.Date, "flag": pl.Int8}.get(column.kind, pl.String)
    return schema


SCHEMAS = {table: _file_schema(table) for table in STAGED_TABLES}

MIN_AGE = 60

# How many people, besides the cohort, leave at each step.
LEAVERS = {
    "covid_admission": 900,
    "heart_failure_first": 140,
    "consistent": 24,
    "old_enough": 35,
    "not_transferred": 260,
    "single_infection": 45,
    "large_hospital": 120,
}


def patient_id(number: int) -> str:
    return f"P{number:09}"


class _Comorbidities:
    """Codes that each score one MCS condition and nothing else, so that a set of them adds up to a chosen score."""

    def __init__(self) -> None:
        entries = code_lists(CohortSettings(**with_preset({}, {})))
        entries = entries.filter(pl.col("system").is_in(["icd9cm", "atc"])).rows(named=True)
        self.codes: dict[str, list[tuple[str, str]]] = {}
        self.weights: dict[str, int] = {}
        for entry in (entry for entry in entries if entry["list"] == "mcs"):
            system, low = entry["system"], entry["low"]
            code = low + "A01AA01"[len(low) :] if system == "atc" else low.ljust(4, "0")
            hits = [e for e in entries if e["system"] == system and e["low"] <= code[: len(e["low"])] <= e["high"]]
            if {(hit["list"], hit["condition"]) for hit in hits} == {("mcs", entry["condition"])}:
                self.codes.setdefault(entry["condition"], []).append((system, code))
                self.weights[entry["condition"]] = entry["weight"]
        del self.codes["heart_failure"]  # scored, or not, by the record that brings the patient in

    def adding_up_to(self, score: int, rng: np.random.Generator) -> list[tuple[str, str]]:
        names = list(self.codes)
        while True:
            left, chosen = score, []
            for index in rng.permutation(len(names)):
                if self.weights[names[index]] <= left:
                    left -= self.weights[names[index]]
                    options = self.codes[names[index]]
                    chosen.append(options[rng.integers(len(options))])
            if not left:
                return chosen


@dataclass
class _Records:
    rng: np.random.Generator
    rows: dict[str, list[tuple[Any, ...]]] = field(default_factory=lambda: {table: [] for table in SCHEMAS})
    comorbidities: _Comorbidities = field(default_factory=_Comorbidities)

    def day(self, first: date, last: date) -> date:
        return first + self.days(0, (last - first).days)

    def days(self, least: int, most: int) -> timedelta:
        return timedelta(days=int(self.rng.integers(least, most + 1)))

    def stay(
        self,
        who: str,
        hospital: str,
        start: date,
        end: date,
        codes: list[str],
        drg: str = "468",
        covid: int = 0,
        transfer: int = 0,
    ) -> None:
        number = f"A{len(self.rows['admissions']) + 1:09}"
        self.rows["admissions"].append(
            (number, who, hospital, start, end, drg, covid, transfer, *[*codes, *[None] * 6][:6])
        )

    def person(self, who: str, row: dict[str, Any], leaves_at: str | None) -> None:
        """Add one person's records. They give exactly `row` in the cohort, unless `leaves_at` names a step."""
        rng = self.rng
        hospital = (
            _SMALL_HOSPITALS[len(self.rows["patients"]) % 4] if leaves_at == "large_hospital" else row["hospital"]
        )
        waves = [
            (date(2020, 2, 24), date(2020, 5, 15)),
            (date(2020, 10, 10), date(2020, 12, 31)),
            (date(2020, 2, 24), date(2021, 6, 18)),
        ]
        index = self.day(*waves[rng.choice(3, p=[0.3, 0.25, 0.45])])
        age = MIN_AGE - 10 if leaves_at == "old_enough" else row["age"]
        birth = index.replace(day=min(index.day, 28), year=index.year - age) - self.days(0, 355)
        death = index + timedelta(days=row["time"]) if row["status"] and leaves_at in (None, "large_hospital") else None
        self.rows["patients"].append((who, row["sex"], None if leaves_at == "consistent" else birth, death, None))

        score, seen = row["mcs"], self.day(date(2018, 1, 1), min(index - timedelta(days=30), date(2020, 12, 31)))
        if leaves_at == "heart_failure_first":
            index = self.day(date(2020, 3, 1), date(2020, 9, 30))
            seen = index + self.days(40, 80)
        if score >= 4 and rng.random() < 0.8:
            self.stay(who, hospital, seen, seen + self.days(2, 14), ["4280", "4019"], drg="127")
            score -= 4
        elif rng.random() < 0.5:
            self.stay(who, hospital, seen, seen + self.days(2, 14), ["40201"], drg="127")
        else:
            self.rows["er_visits"].append((who, seen, None, "4281", "7862", None))
        self._history(who, hospital, index, row, score)

        if leaves_at != "covid_admission":
            end = min(index + self.days(5, 25), death or LAST_DAY)
            # The young are transferred too, so the cohort is the same with or without the age limit.
            flagged = leaves_at == "old_enough" or (leaves_at == "not_transferred" and rng.random() < 0.6)
            codes = ["07889", *(code for code, name in (("48041", "pna"), ("51881", "rf")) if row[name])]
            self.stay(who, hospital, index, end, codes, drg="421", covid=1, transfer=int(flagged))
            if leaves_at == "not_transferred" and not flagged:
                self.stay(who, _SMALL_HOSPITALS[0], end, end + self.days(3, 20), codes, drg="421", covid=1)
            if leaves_at == "single_infection":
                again = self.day(index + timedelta(days=90), LAST_DAY)
                self.stay(who, hospital, again, min(again + self.days(3, 20), LAST_DAY), codes, drg="421", covid=1)

    def _history(self, who: str, hospital: str, index: date, row: dict[str, Any], score: int) -> None:
        found = self.comorbidities.adding_up_to(score, self.rng)
        diagnoses = [code for system, code in found if system == "icd9cm"]
        diagnoses += {(0, 0): [], (1, 0): ["496"], (0, 1): ["4660"], (1, 1): ["49121"]}[row["copd"], row["brh"]]
        for start in range(0, len(diagnoses), 4):
            day = index - self.days(30, 1800)
            self.stay(who, hospital, day, day + self.days(1, 12), diagnoses[start : start + 4])
        plain = [PLAIN_DRUGS[choice] for choice in self.rng.integers(len(PLAIN_DRUGS), size=3)]
        for drug in [code for system, code in found if system == "atc"] * 2 + plain:
            self.rows["dispensings"].append((who, index - self.days(1, 1800), drug))


def study_records(cohort: pl.DataFrame, ids: list[str], rng: np.random.Generator) -> dict[str, pl.DataFrame]:
    """Make the four tables for the cohort, who take the first ids, and for the `LEAVERS`, who take the rest."""
    rows, records = cohort.rows(named=True), _Records(rng)
    people = [(row, None) for row in rows]
    people += [(rows[rng.integers(len(rows))], step) for step, count in LEAVERS.items() for _ in range(count)]
    for who, (row, leaves_at) in zip(ids, people, strict=True):
        records.person(who, row, leaves_at)
    return {table: pl.DataFrame(records.rows[table], schema, orient="row") for table, schema in SCHEMAS.items()}
