"""An invented region for the presets of an acute admission.

Age, comorbidity and season affect death. A patient's kind matters only through the first two. Hospitals differ in their
patients, only one in its care, and another in how much it records. Some patients are transferred, and some go on to a
rehabilitation clinic. The codes change to ICD-10 on the way, and two hospital codes merge.

After discharge some patients return, as planned or not. One hospital readmits more. Another readmits at the usual
rate, but many of its patients die before they can return. It keeps them for about a month first, so those deaths are
too late to count in a study of 30-day mortality.
"""

from datetime import date
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from .patient_kinds import CHRONIC, KINDS, draw_conditions, draw_kinds

FIRST_DAY, INDEX_FROM, ICD10_FROM, LAST_DAY = date(2018, 1, 1), date(2023, 1, 1), date(2026, 1, 1), date(2026, 9, 30)
PATIENTS = 8_000
WORSE_FROM, WORSE_BY = date(2024, 7, 1), 2.5
READMITS_BY = 1.8
_DEATHS_A_POINT, _RETURNS_A_POINT = 0.11, 0.18
"""What a point of Charlson's index adds to the log hazards of death and of readmission."""
_LONGER_STAY, _DAYS_TO_LATE_DEATH = 20, 25
"""For the hospital whose patients die after discharge: the days that it adds to a stay, and their mean time left."""

Numbers, Flags = NDArray[np.int64], NDArray[np.bool_]


class Condition(NamedTuple):
    mean_age: int
    women: float
    mortality: float
    """Within 30 days, for a patient of that age with no comorbidity."""
    readmission: float
    """Within 30 days of discharge, for such a patient who does not die."""
    codes: tuple[tuple[str, str], ...]
    """In ICD-9-CM and ICD-10, as all pairs below."""


CONDITIONS = {
    "ami": Condition(70, 0.35, 0.06, 0.09, (("41071", "I214"), ("41011", "I210"), ("41041", "I211"))),
    "stroke": Condition(76, 0.5, 0.08, 0.06, (("43491", "I639"), ("43411", "I634"), ("43311", "I632"))),
    "hip-fracture": Condition(83, 0.74, 0.05, 0.06, (("82009", "S720"), ("82021", "S721"), ("82022", "S722"))),
    "heart-failure": Condition(80, 0.5, 0.08, 0.11, (("4280", "I500"), ("4281", "I501"), ("40291", "I110"))),
}
_PLAIN = (("5990", "N390"), ("71536", "M171"), ("486", "J189"), ("57400", "K800"), ("55090", "K409"), ("0389", "A419"))
_NAMES = (
    "Alder Ash Aspen Beech Birch Cedar Cherry Chestnut Cypress Elm Fir Hawthorn "
    "Hazel Holly Juniper Larch Laurel Linden Maple Oak Olive Pine Poplar Willow Yew"
)
_HOSPITALS = [f"H{number:02}" for number in range(1, len(_NAMES.split()) + 1)]
_CLINIC = len(_HOSPITALS) - 1
"""The last hospital gives only rehabilitation."""
_OLD_CODE = "H90"
"""The first hospital's, until the index window's second year."""
_STAYS_A_YEAR, _SECONDARY = 0.3, 5
_USUAL_DEPTH, _SHALLOW_DEPTH = 0.8, 0.35
"""The share of a patient's conditions that a stay records."""
_PLANNED_STAYS, _PLANNED_RETURNS, _AGAINST_ADVICE = 0.35, 0.04, 0.01
"""The first is a share of the ordinary stays, the second of the patients, and the third of all the discharges."""
_HISTORY_DAYS = 1826
_DAYS_AT_RISK = 60
"""For so long after admission, a patient's deaths depend on the condition."""


def _day(day: date) -> int:
    return (day - date(1970, 1, 1)).days


def hospitals_table() -> pl.DataFrame:
    rows = [(code, name, None) for code, name in zip(_HOSPITALS, _NAMES.split(), strict=True)]
    return pl.DataFrame([*rows, (_OLD_CODE, None, _HOSPITALS[0])], ["hospital_id", "name", "merged_into"], orient="row")


def _hospital_sizes(rng: np.random.Generator) -> NDArray[np.float64]:
    return rng.permutation(np.geomspace(1, 5, _CLINIC))


def every_condition(rng: np.random.Generator) -> dict[str, "Region"]:
    """Draw one region for all the conditions. Each has its own worse hospital, and its own that readmits more.

    Those two are among the larger half, so that a run is likely to find them. Deaths rise with a calendar year.
    """
    sizes = _hospital_sizes(rng)
    regions = {preset: Region(preset, rng, sizes) for preset in CONDITIONS}
    larger = rng.permutation(np.argsort(-sizes)[4 : _CLINIC // 2])  # the four largest are the shallow coder and hubs
    smaller = rng.permutation(np.argsort(-sizes)[_CLINIC // 2 :])
    for number, region in enumerate(regions.values()):
        region.worse, region.readmitting, region.dying = larger[2 * number], larger[2 * number + 1], smaller[number]
        region.worse_from = WORSE_FROM.replace(month=1)
    return regions


class _Stays(NamedTuple):
    who: Numbers
    day: Numbers
    end: Numbers
    hospital: Numbers
    is_event: Flags
    transfer: Flags
    planned: Flags
    coded: Flags
    """(stays, chronic conditions)."""


class Region:
    """The hospitals, and how they treat one condition."""

    def __init__(self, preset: str, rng: np.random.Generator, sizes: NDArray[np.float64] | None = None) -> None:
        self.condition, self.rng, count = CONDITIONS[preset], rng, _CLINIC
        sizes = _hospital_sizes(rng) if sizes is None else sizes
        self.shallow, *self.hubs = np.argsort(-sizes)[:4]
        self.worse = rng.choice(np.delete(np.arange(count), self.shallow))
        self.worse_from = WORSE_FROM
        self.shares = sizes / sizes.sum()
        self.older, self.sicker = rng.normal(0, 3, count), rng.normal(0, 0.08, count)
        self.returns_rng = rng.spawn(1)[0]
        ordinary = np.setdiff1d(np.arange(count), [self.worse, self.shallow, *self.hubs])
        self.readmitting, self.dying = self.returns_rng.permutation(ordinary[sizes[ordinary] >= np.median(sizes)])[:2]

    def truth(self) -> dict[str, str | float | date]:
        """Name each hospital that differs, with how much and from when."""
        differing = self.worse, self.shallow, self.readmitting, self.dying
        worse, shallow, readmitting, dying = (_NAMES.split()[number] for number in differing)
        of_deaths = {"hospital": worse, "hazard_ratio": WORSE_BY, "from": self.worse_from, "shallow_coder": shallow}
        return of_deaths | {"readmits_more": readmitting, "readmission_ratio": READMITS_BY, "dies_first": dying}

    def records(self, numbers: Numbers, patients: int) -> dict[str, pl.DataFrame]:
        """Make the tables of these residents, of whom the first `patients` are admitted with the condition.

        The table `kinds` is not part of an extract. It has the true kind of each of those patients.
        """
        rng, size = self.rng, len(numbers)
        home = rng.choice(len(self.shares), size, p=self.shares)
        age_sd = min(12, (104 - self.condition.mean_age) / 3)
        age = rng.normal(self.condition.mean_age + self.older[home], age_sd).clip(30, 104)
        kind = draw_kinds(rng, (age - self.condition.mean_age) / age_sd)
        chronic = draw_conditions(rng, kind, self.sicker[home])
        index = rng.integers(_day(INDEX_FROM), _day(LAST_DAY) + 1, size)  # for the others, only the day of their age

        stays = partial(self._stays, rng, chronic)

        who = np.repeat(np.arange(size), rng.poisson(_STAYS_A_YEAR * (LAST_DAY - FIRST_DAY).days / 365, size))
        day, cases = rng.integers(_day(FIRST_DAY), _day(LAST_DAY) + 1, len(who)), np.arange(patients)
        # Patients of the three sicker kinds have one more stay in their history, which can record their conditions.
        ill = cases[kind[cases] > 0]
        who, day = np.r_[who, ill], np.r_[day, index[ill] - rng.integers(30, _HISTORY_DAYS, len(ill))]
        usual = stays(who, day, home[who], False)
        # Others die at any time, and a patient who survives the days at risk at any time after them.
        safe_until = np.where(np.arange(size) < patients, index + _DAYS_AT_RISK + 1, _day(FIRST_DAY) + 30)
        death, score = safe_until + rng.exponential(30 * 365, size), self._scores(usual, index)[cases]
        days = self._days_to_death(age[cases], score, index[cases], home[cases])
        death[cases] = np.where(days <= _DAYS_AT_RISK, index[cases] + days, death[cases])

        ids, death = "P" + pl.Series(numbers).cast(pl.String).str.zfill(9), death.astype(np.int64)
        last = death.clip(max=_day(LAST_DAY))

        again = cases[rng.random(patients) < 0.06]
        # These have the condition's code in the clinic without an acute stay for it, as after surgery.
        others = patients + np.flatnonzero(rng.random(size - patients) < 0.01)
        first, in_hubs, in_clinic = self._onward(chronic, stays(cases, index[cases], home[cases], True), last)
        kept = (first.hospital == self.dying) & ~first.transfer & ~np.isin(cases, in_clinic.who)
        first.end[kept] += _LONGER_STAY
        late = index[cases[kept]] + 31 + self.returns_rng.exponential(_DAYS_TO_LATE_DEATH, kept.sum()).astype(np.int64)
        death[cases[kept]] = np.minimum(death[cases[kept]], late)
        last = death.clip(max=_day(LAST_DAY))
        parts = [
            usual._replace(planned=self.returns_rng.random(len(who)) < _PLANNED_STAYS),
            first,
            in_hubs,
            in_clinic,
            self._returns(chronic, first, in_hubs, age[cases], score),
            stays(again, index[again] + rng.integers(20, 300, len(again)), home[again], True),
            stays(others, index[others], np.full(len(others), _CLINIC), True),
        ]
        people = {
            "patient_id": ids,
            "sex": np.where(rng.random(size) < self.condition.women + 0.006 * (age - age.mean()), "F", "M"),
            "birth_date": pl.Series(index - (age * 365.25).astype(np.int64)).cast(pl.Date),
            "death_date": pl.Series(death).scatter(np.flatnonzero(death > _day(LAST_DAY)), None).cast(pl.Date),
            "exit_date": pl.Series([None] * size, dtype=pl.Date),
        }
        every = _Stays(*map(np.concatenate, zip(*parts, strict=True)))
        # The shallow coder overlooks the same conditions in each of a patient's stays. They still affect death.
        overlooked = rng.random(chronic.shape) >= _SHALLOW_DEPTH / _USUAL_DEPTH
        every.coded[overlooked[every.who] & (every.hospital == self.shallow)[:, None]] = False
        kinds = {"patient_id": ids[:patients], "true_kind": pl.Series([one.name for one in KINDS]).gather(kind[cases])}
        admissions = self._admissions(every, ids, last)
        return {"patients": pl.DataFrame(people), "admissions": admissions, "kinds": pl.DataFrame(kinds)}

    @staticmethod
    def _stays(
        rng: np.random.Generator, chronic: Flags, who: Numbers, day: Numbers, hospital: Numbers, is_event: bool
    ) -> _Stays:
        count = len(who)
        coded = chronic[who] & (rng.random(chronic[who].shape) < _USUAL_DEPTH)
        coded &= coded.cumsum(axis=1) <= _SECONDARY
        end, no = day + rng.integers(2, 14, count), np.zeros(count, dtype=bool)
        return _Stays(who, day, end, hospital, np.full(count, is_event), no, no, coded)

    def _onward(self, chronic: Flags, first: _Stays, last: Numbers) -> list[_Stays]:
        """Send some patients to a hub within two days, and some others to the clinic. Return all their stays."""
        rng, count = self.rng, len(first.who)
        day, hub = first.day + rng.integers(3, size=count), rng.choice(self.hubs, count)
        moved = (rng.random(count) < 0.1) & (hub != first.hospital) & (day <= last[first.who])
        unrecognised = moved & (rng.random(count) < 1 / 3)
        recovering = ~moved & (rng.random(count) < 0.1) & (first.end < last[first.who])
        return [
            first._replace(end=np.where(moved, day, first.end), is_event=~unrecognised, transfer=moved),
            self._stays(rng, chronic, first.who[moved], day[moved], hub[moved], True),
            self._stays(
                rng, chronic, first.who[recovering], first.end[recovering], np.full(sum(recovering), _CLINIC), True
            ),
        ]

    def _returns(
        self, chronic: Flags, first: _Stays, in_hubs: _Stays, age: NDArray[np.float64], score: Numbers
    ) -> _Stays:
        """Draw each patient's first return within two months of discharge. Half of the unplanned ones are relapses."""
        rng, discharge, hospital = self.returns_rng, first.end.copy(), first.hospital.copy()
        discharge[in_hubs.who], hospital[in_hubs.who] = in_hubs.end, in_hubs.hospital
        risk = np.exp(0.03 * (age - self.condition.mean_age) + _RETURNS_A_POINT * score) * READMITS_BY ** (
            hospital == self.readmitting
        )
        by_day_30 = -np.log1p(-self.condition.readmission) * risk
        unplanned = np.ceil(30 * (rng.exponential(size=len(age)) / by_day_30) ** (1 / 0.8))
        planned = np.where(rng.random(len(age)) < _PLANNED_RETURNS, rng.integers(7, 31, len(age)), np.inf)
        days = np.minimum(unplanned, planned)
        who = np.flatnonzero(days <= _DAYS_AT_RISK)
        # A stay in another hospital on the next day would be a transfer.
        elsewhere = (rng.random(len(who)) < 0.2) & (days[who] > 1)
        place = np.where(elsewhere, rng.choice(len(self.shares), len(who), p=self.shares), hospital[who])
        stays = self._stays(rng, chronic, who, discharge[who] + days[who].astype(np.int64), place, False)
        is_planned = (planned < unplanned)[who]
        return stays._replace(planned=is_planned, is_event=~is_planned & (rng.random(len(who)) < 0.5))

    @staticmethod
    def _scores(stays: _Stays, index: Numbers) -> Numbers:
        """Score the five years before the index day, so that death depends on what records of the usual depth show."""
        recorded = np.zeros((len(index), len(CHRONIC)), dtype=bool)
        counts = (stays.day < index[stays.who]) & (stays.day >= index[stays.who] - _HISTORY_DAYS)
        np.logical_or.at(recorded, stays.who[counts], stays.coded[counts])
        return recorded @ np.array([one.weight for one in CHRONIC.values()])

    def _days_to_death(self, age: NDArray[np.float64], score: Numbers, day: Numbers, hospital: Numbers) -> Numbers:
        """Draw Weibull times, with most deaths in the first days."""
        winter = np.cos(2 * np.pi * (day - 15) / 365.25)
        worse = (hospital == self.worse) & (day >= _day(self.worse_from))
        risk = (
            np.exp(0.06 * (age - self.condition.mean_age) + _DEATHS_A_POINT * score + 0.15 * winter) * WORSE_BY**worse
        )
        by_day_30 = -np.log1p(-self.condition.mortality) * risk
        return np.ceil(30 * (self.rng.exponential(size=len(age)) / by_day_30) ** (1 / 0.6)).astype(np.int64)

    def _admissions(self, stays: _Stays, ids: pl.Series, last: Numbers) -> pl.DataFrame:
        order = np.argsort(stays.day, kind="stable")
        stays = _Stays._make(column[order[(stays.day <= last[stays.who])[order]]] for column in stays)
        rng, count = self.rng, len(stays.who)
        end = np.minimum(stays.end, last[stays.who])
        system = (end >= _day(ICD10_FROM)).astype(np.int64)
        events, plain = (
            np.array(pairs)[rng.integers(len(pairs), size=count), system] for pairs in (self.condition.codes, _PLAIN)
        )
        chronic = np.where(stays.coded, np.array([one.codes for one in CHRONIC.values()]).T[system], "")
        secondary = np.take_along_axis(chronic, np.argsort(~stays.coded, axis=1, kind="stable"), axis=1)
        went_home = ~stays.transfer & (end < last[stays.who])
        has_old_code = (stays.hospital == 0) & (stays.day < _day(INDEX_FROM) + 365)
        columns = {
            "patient_id": ids.gather(stays.who),
            "hospital_id": np.where(has_old_code, _OLD_CODE, np.array(_HOSPITALS)[stays.hospital]),
            "admission_date": pl.Series(stays.day).cast(pl.Date),
            "discharge_date": pl.Series(end).cast(pl.Date),
            "transfer": stays.transfer.astype(np.int8),
            "non_acute": (stays.hospital == _CLINIC).astype(np.int8),
            "planned": stays.planned.astype(np.int8),
            "against_advice": (went_home & (self.returns_rng.random(count) < _AGAINST_ADVICE)).astype(np.int8),
            "dx1": np.where(stays.is_event, events, plain),
            **{f"dx{place + 2}": pl.Series(secondary[:, place]).replace("", None) for place in range(_SECONDARY)},
        }
        stay_number = pl.int_range(pl.len()).over("patient_id")
        return pl.DataFrame(columns).select(
            pl.format("{}-{}", "patient_id", stay_number).alias("admission_id"), pl.all()
        )
