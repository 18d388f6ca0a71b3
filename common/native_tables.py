"""The native tables. Layouts map onto them, intake stages them, validation checks them and the cohort reads them."""

from datetime import date
from typing import Literal, NamedTuple

EARLIEST, LATEST = date(1800, 1, 1), date(2299, 12, 31)
"""The range of a date. It is wide enough for data whose dates are shifted to hide them."""

MAX_AGE = 120

Kind = Literal["id", "hospital", "date", "age", "sex", "flag", "drg", "diagnosis", "version", "atc"]


class NativeColumn(NamedTuple):
    kind: Kind
    needed: bool = False
    """A row is useless without a value here."""
    unique: bool = False
    absent_is_no: bool = False
    """A flag that is false where a file lacks its column. Any other column is NULL there."""
    blank_is_no: bool = True
    """Whether a blank cell of a flag is false. Otherwise it is NULL."""
    staged: bool = True
    """Otherwise intake uses the column up, and the cohort never sees it."""


_KEY, _ID = NativeColumn("id", needed=True, unique=True), NativeColumn("id", needed=True)
_DAY, _OPEN_DAY = NativeColumn("date", needed=True), NativeColumn("date")
_DIED, _LINK = NativeColumn("flag", staged=False), NativeColumn("id", staged=False)
_VERSION = NativeColumn("version", staged=False)
_DRG, _DIAGNOSES = NativeColumn("drg"), NativeColumn("diagnosis")

NATIVE_TABLES: dict[str, dict[str, NativeColumn]] = {
    "patients": {
        "patient_id": _KEY,
        "sex": NativeColumn("sex"),
        "birth_date": _OPEN_DAY,
        "death_date": _OPEN_DAY,
        "exit_date": _OPEN_DAY,
        "died": _DIED,
        "admission_id": _LINK,
    },
    "deaths": {"patient_id": _ID, "death_date": _OPEN_DAY, "exit_date": _OPEN_DAY, "died": _DIED},
    "exits": {"patient_id": _ID, "exit_date": _OPEN_DAY},
    "admissions": {
        "admission_id": _KEY,
        "patient_id": _ID,
        "hospital_id": NativeColumn("hospital", needed=True),
        "admission_date": _DAY,
        "discharge_date": _OPEN_DAY,
        "age": NativeColumn("age"),
        "drg": _DRG,
        "covid": NativeColumn("flag"),
        "transfer": NativeColumn("flag", absent_is_no=True),
        "non_acute": NativeColumn("flag", absent_is_no=True),
        "planned": NativeColumn("flag", blank_is_no=False),
        "against_advice": NativeColumn("flag", absent_is_no=True),
        "died": _DIED,
        "diagnoses": _DIAGNOSES,
        "icd_version": _VERSION,
    },
    "er_visits": {
        "visit_id": _LINK,
        "patient_id": _ID,
        "visit_date": _DAY,
        "drg": _DRG,
        "diagnoses": _DIAGNOSES,
        "icd_version": _VERSION,
    },
    "dispensings": {"patient_id": _ID, "dispensing_date": _DAY, "atc": NativeColumn("atc")},
    "diagnoses": {
        "admission_id": NativeColumn("id"),
        "diagnoses": _DIAGNOSES,
        "icd_version": _VERSION,
        "principal": NativeColumn("flag", staged=False),
    },
    "observations": {"admission_id": NativeColumn("id"), "diagnoses": _DIAGNOSES, "icd_version": _VERSION},
    "drgs": {"admission_id": NativeColumn("id"), "drg": _DRG},
    "concepts": {"concept_id": _ID, "vocabulary": _ID, "code": _ID},
    "ancestors": {"ancestor_id": _ID, "descendant_id": _ID},
    "hospitals": {"hospital_id": _ID, "name": _LINK, "merged_into": _LINK},
}
"""`deaths` and `exits` add to `patients`, whose `admission_id` names the patient of a stay that does not."""

OUTCOME_DATES = ("death_date", "exit_date")
"""In these columns a blank says that the patient is still alive and followed."""

READMISSION_FLAGS = ("planned", "against_advice")
"""A stay is kept even if one of these cannot be read, since it may itself be a readmission."""
LONG_TABLES = {"drgs": "drg", "diagnoses": "diagnoses", "observations": "diagnoses"}
"""Those with a row a code, and the list of a stay or an ER visit that each adds to."""

VOCABULARY_TABLES = ("concepts", "ancestors")
DESCRIPTIVE_TABLES = (*VOCABULARY_TABLES, "hospitals")
"""They describe codes, and hold no records."""

ICD10_MARK = "10:"
"""It comes before each staged ICD-10 code, since V100 and E871 are codes of ICD-9-CM too. The cohort's SQL knows it."""

STAGED_TABLES = {
    table: {name: column for name, column in NATIVE_TABLES[table].items() if column.staged}
    for table in ("patients", "admissions", "er_visits", "dispensings")
}
"""What the cohort's SQL reads, once the other tables are merged in."""

LIST_KINDS = ("drg", "diagnosis")
"""Staged as lists of codes."""
