"""The rest of an invented region: residents with ordinary records, who never enter the cohort."""

from datetime import date

import numpy as np
import polars as pl
from numpy.typing import NDArray

from .study_records import DIAGNOSIS_COLUMNS, FIRST_DAY, LAST_DAY, PLAIN_DIAGNOSES, PLAIN_DRUGS, SCHEMAS

_STAYS, _ER_VISITS, _DISPENSINGS = 1.0, 0.3, 10.0
"""Records a resident."""

_EPOCH = date(1970, 1, 1)
_FIRST, _LAST = (FIRST_DAY - _EPOCH).days, (LAST_DAY - _EPOCH).days
_HEART_FAILURE_SHARE = 0.02

# A few thousand well-formed codes, as a real region has. None is heart failure or COVID-19.
_DIAGNOSES = pl.Series(
    PLAIN_DIAGNOSES + [f"{c:03}{d}" for c in range(1, 1000) if c not in (402, 428, 480) for d in ("0", "1", "90")]
)
_DRUGS = pl.Series(
    PLAIN_DRUGS + [f"{g}{n:02}A{s}{k:02}" for g in "ABCHJLMNR" for n in range(1, 8) for s in "ABC" for k in range(1, 6)]
)


def residents(numbers: NDArray[np.int64], first_stay: int, rng: np.random.Generator) -> dict[str, pl.DataFrame]:
    """Make the four tables for these residents. Records come in order of date, as an office exports them."""
    size = len(numbers)
    ids = _ids("P", numbers)
    dies = rng.random(size) < 0.07
    end = np.where(dies, rng.integers(_FIRST + 30, _LAST + 1, size), _LAST)

    def records(rate: float) -> tuple[pl.Series, NDArray[np.int64], NDArray[np.int64]]:
        who = rng.integers(size, size=round(size * rate))
        day = rng.integers(_FIRST, end[who] + 1)
        order = np.argsort(day, kind="stable")
        return ids.gather(who[order]), day[order], end[who[order]]

    def codes(options: pl.Series, count: int, share: float = 1.0) -> pl.Series:
        """Draw codes for this share of the rows, with common ones far more often than rare ones."""
        drawn = options.gather((rng.random(count) ** 4 * len(options)).astype(np.int64))
        return drawn.scatter(np.flatnonzero(rng.random(count) >= share), None) if share < 1 else drawn

    patients = {
        "patient_id": ids,
        "sex": pl.Series(["F", "M"]).gather(rng.integers(2, size=size)),
        "birth_date": rng.integers(_FIRST - 90 * 365, _FIRST, size),
        "death_date": pl.Series(end).scatter(np.flatnonzero(~dies), None),
        "exit_date": None,
    }
    who, day, last = records(_STAYS)
    admissions = {
        "admission_id": _ids("B", first_stay + np.arange(len(who))),
        "patient_id": who,
        "hospital_id": pl.Series([f"H{number:02}" for number in range(1, 37)]).gather(rng.integers(36, size=len(who))),
        "admission_date": day,
        "discharge_date": np.minimum(day + rng.integers(15, size=len(who)), last),
        "drg": pl.Series([f"{drg:03}" for drg in range(1, 580) if drg != 127]).gather(rng.integers(578, size=len(who))),
        "covid": 0,
        "transfer": rng.random(len(who)) < 0.03,
        **{name: codes(_DIAGNOSES, len(who), 0.6**position) for position, name in enumerate(DIAGNOSIS_COLUMNS)},
    }
    admissions["dx2"] = admissions["dx2"].scatter(np.flatnonzero(rng.random(len(who)) < _HEART_FAILURE_SHARE), "4280")
    who, day, _ = records(_ER_VISITS)
    er_visits = {
        "patient_id": who,
        "visit_date": day,
        "drg": None,
        "dx1": codes(_DIAGNOSES, len(who)),
        "dx2": None,
        "dx3": None,
    }
    who, day, _ = records(_DISPENSINGS)
    dispensings = {"patient_id": who, "dispensing_date": day, "atc": codes(_DRUGS, len(who))}
    tables = zip(SCHEMAS.items(), (patients, admissions, er_visits, dispensings), strict=True)
    return {name: pl.DataFrame(columns).cast(pl.Schema(schema)) for (name, schema), columns in tables}


def _ids(prefix: str, numbers: NDArray[np.int64]) -> pl.Series:
    return prefix + pl.Series(numbers).cast(pl.String).str.zfill(9)
