"""Reading the distinct values of every field of an extract, and refusing those that would be a guess."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from datetime import date
from functools import cache, partial

from ...common.native_tables import EARLIEST, LATEST, OUTCOME_DATES
from ...common.user_errors import InputError
from ..database import Database
from ..name_checks import check_names
from ..problems import Problems
from ..settings import InputSettings
from ..values.codes import read_diagnoses, read_drugs, read_icd10, read_version, was_a_number
from ..values.dates import OPEN_YEAR, numbers_are_years, orders_shown, read_date, rough_birth_date
from ..values.scalars import is_special_missing, read_age, read_drg, read_flag, read_hospital, read_sex
from .fields import EVENT_DATES, Field, count_values

Fields = dict[str, list[Field]]
"""By table. Ids are not among them."""

ROUGH_BIRTHS = "If a birth date has no month, July is used. If it has no day, the 15th is used"


def read_fields(db: Database, fields: Fields, settings: InputSettings, problems: Problems) -> None:
    """Read every field but the diagnoses, whose code system depends on the others."""
    readers = {
        "age": read_age,
        "sex": read_sex,
        "flag": read_flag,
        "drg": read_drg,
        "version": read_version,
        "atc": cache(read_drugs),
    }
    for some in fields.values():
        count_values(db, some, problems)
        for field in some:
            if field.role.kind == "hospital":
                field.read(partial(read_hospital, widths=field.column.widths))
            elif field.role.kind in readers:
                field.read(readers[field.role.kind])
    _read_dates(fields, settings.date_order, settings.date_origin, problems)
    with problems.noted():
        _refuse_split_hospitals([field for field in fields.get("admissions", []) if field.role.kind == "hospital"])


def read_diagnosis_fields(db: Database, fields: Fields, problems: Problems, side_by_side: bool) -> None:
    readers = {"icd9cm": cache(read_diagnoses), "icd10": cache(read_icd10)}
    for some in fields.values():
        count_values(db, some, problems, side_by_side)
        for field in some:
            field.read(readers[field.system])
    for some in by_file(fields):
        with problems.noted():
            _refuse_numeric_codes(some)


def in_icd9(fields: list[Field]) -> list[Field]:
    return [field for field in fields if field.role.kind == "diagnosis" and field.system == "icd9cm"]


def _read_dates(fields: Fields, stated: str | None, origin: date | None, problems: Problems) -> None:
    """Read the dates. Their order comes from the file's column, or that column in all files, or the whole extract."""
    dated = [(table, field) for table, some in fields.items() for field in some if field.role.kind == "date"]
    own = [set() if field.is_date else orders_shown(filter(None, field.texts.values())) for _, field in dated]
    columns: dict[tuple[str, str], set[str]] = defaultdict(set)
    for (table, field), shown in zip(dated, own, strict=True):
        columns[table, field.name] |= shown
    last = EARLIEST
    # Births come last, since their century depends on the last day of the extract.
    for (table, field), shown in sorted(zip(dated, own, strict=True), key=lambda pair: pair[0][1].name == "birth_date"):
        with problems.noted():
            if len(shown) > 1 and not stated:
                raws = [raw for raw, text in field.texts.items() if text and orders_shown([text]) == {"mdy"}]
                raise InputError(
                    f"{field.place(raws)}: the month comes first here, but the day comes first in other rows. Correct "
                    "the file, or set date_order under [extract]. Dates that do not fit that order are then set aside."
                )
            evidence = shown or columns[table, field.name] or set().union(*own)
            order = stated or (min(evidence) if len(evidence) == 1 else None)
            born_by = (last if last > EARLIEST else LATEST) if field.name == "birth_date" else None
            if field.is_date and not field.column.values:
                field.values = _typed_dates(field.counts)
            else:
                _read_written_dates(
                    field, partial(read_date, order=order, stated=bool(stated), born_by=born_by), origin
                )
            if field.name in EVENT_DATES:
                last = max([last, *filter(None, field.values.values())])


def _read_written_dates(field: Field, read: Callable[..., date | None], origin: date | None) -> None:
    """Read a column of dates as text. Only a birth may be given as a year or a month."""
    as_years = numbers_are_years(filter(None, field.texts.values()), origin)
    rough = {}
    if field.name == "birth_date":
        rough = {text: day for text in field.texts.values() if text and (day := rough_birth_date(text, as_years))}
        field.source.notes += [ROUGH_BIRTHS] if rough else []

    def read_one(text: str | None) -> date | None:
        if field.name in OUTCOME_DATES and is_special_missing(text):
            raise ValueError
        return rough.get(text or "") or read(text, origin=None if as_years else origin)

    field.read(read_one)


def _typed_dates(raws: Iterable[str | None]) -> dict[str | None, date | None]:
    """Give what `read_date` would, for dates that DuckDB has written in ISO form."""
    first, last = EARLIEST.isoformat(), LATEST.isoformat()
    values: dict[str | None, date | None] = {}
    for raw in raws:
        if raw is None or raw >= str(OPEN_YEAR):
            values[raw] = None
        elif first <= raw <= last and len(raw) == len(first):
            values[raw] = date.fromisoformat(raw)
    return values


def by_file(fields: Fields) -> list[list[Field]]:
    files = defaultdict(list)
    for table, some in fields.items():
        for field in some:
            files[table, field.source.label].append(field)
    return list(files.values())


def is_dotted(fields: list[Field]) -> bool:
    """Tell whether the file writes codes as 428.0. One that also has 4280 does not."""
    coded = [field.values for field in in_icd9(fields)]
    undotted = any(raw and raw.strip().isdecimal() and len(raw.strip()) > 3 for values in coded for raw in values)
    return not undotted and any(codes.dotted for values in coded for codes in values.values())


def _refuse_numeric_codes(fields: list[Field]) -> None:
    for field in in_icd9(fields):
        filled = field.filled()
        # A stray one is a slip, and is counted as malformed. Many show that the column was numeric.
        formatted = [raw for raw, codes in field.values.items() if codes.malformed and was_a_number(field.texts[raw])]
        stored = filled and field.stored_as_number and not is_dotted(fields)
        if stored or (formatted and field.rows(formatted) > field.rows(filled) / 10):
            raise InputError(
                f"{field.place(formatted or filled)}: codes without a dot are stored as numbers, so their leading "
                "zeros are lost. For example, 1882 may be 018.82 or 188.2. Export the column again as text."
            )


def _refuse_split_hospitals(fields: list[Field]) -> None:
    places = {name: (field, raw) for field in reversed(fields) for raw, name in field.values.items() if name}
    labels = [field.labels for field in fields]
    check_names(sorted(places), labels, "hospitals", lambda name: places[name][0].place([places[name][1]]))
