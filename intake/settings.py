"""Where the input is and how to read it."""

import codecs
import re
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import available_timezones

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from ..common.suggestions import plain
from ..common.user_errors import iso_date

PASSWORD_VARIABLE = "FRAILMIX_DATABASE_PASSWORD"
USUAL_CODE_PAGE = "cp1252"
_ORIGINS = {"sas": date(1960, 1, 1), "stata": date(1960, 1, 1), "r": date(1970, 1, 1), "excel": date(1899, 12, 30)}


def _known_encoding(name: str) -> str:
    try:
        "".encode(name)
        return codecs.lookup(name).name
    except LookupError:
        raise ValueError("this is not a known encoding. Write a name such as 'cp1250' or 'iso-8859-2'") from None


def _known_zone(name: str) -> str:
    if name not in available_timezones():
        raise ValueError("this is not a known time zone. Write a name such as 'Europe/Rome'")
    return name


def _origin(value: Any) -> Any:
    if isinstance(value, date) or (isinstance(value, str) and value[4:5] == "-"):
        return value
    if str(value).lower() not in _ORIGINS:
        raise ValueError(f"write the date of day 0, such as 1960-01-01, or one of {', '.join(_ORIGINS)}")
    return _ORIGINS[str(value).lower()]


def _no_url(path: Path) -> Path:
    if any(re.fullmatch(r"[a-z][a-z0-9+]{2,}:", part) for part in path.parts):
        raise ValueError("this is an address, not a file. To read a database, use url in place of path in a study file")
    return path


def _no_password(url: str) -> str:
    if not re.match(r"[a-z][a-z0-9_+]*://", url):
        raise ValueError("write it like postgresql://user@host/database, sqlite:///file.db or duckdb:///file.duckdb")
    if re.search(r"(?i)://[^/:]*:.*@|(password|passwd|pwd|secret|token)\w*\s*(=|%3D)", url):
        raise ValueError(
            f"it holds a password, which would be stored. Move the password to the variable {PASSWORD_VARIABLE}"
        )
    return url


def _as_texts(value: Any) -> list[str]:
    return [str(one) for one in (value if isinstance(value, list | tuple) else [value])]


def _in_order(span: tuple[int, int]) -> tuple[int, int]:
    if not 1 <= span[0] <= span[1] <= 1_000_000:
        raise ValueError("give the positions of the first and last characters, counting from 1, as in [17, 24]")
    return span


Texts = Annotated[tuple[str, ...], BeforeValidator(_as_texts)]
Replacements = dict[str, Annotated[str, BeforeValidator(str)]]
Positions = dict[str, Annotated[tuple[int, int], AfterValidator(_in_order)]]
InputPath = Annotated[Path, AfterValidator(_no_url)]


class InputSettings(BaseModel):
    """What an extract and a ready table have in common."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    path: InputPath | None = None
    url: Annotated[str, AfterValidator(_no_password)] | None = Field(
        default=None, description="A database to read in place of `path`, such as `postgresql://user@host/database`"
    )
    db_schema: str | None = Field(default=None, description="The schema to read. By default it is the user's own")
    encoding: Annotated[str, AfterValidator(_known_encoding)] = Field(
        default=USUAL_CODE_PAGE, description="The code page of any text that is neither UTF-8 nor UTF-16"
    )
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        default=None, description="The order of day, month and year if the dates do not show it: `dmy`, `mdy` or `ymd`"
    )
    date_origin: Annotated[date, BeforeValidator(_origin)] | None = Field(
        default=None,
        description="The day that is number 0, if dates are numbers: a date, `sas`, `stata`, `r` or `excel`",
    )
    timezone: Annotated[str, AfterValidator(_known_zone)] | None = Field(
        default=None, description="The time zone, such as `Europe/Rome`, that decides on which date a time falls"
    )

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if (self.path is None) == (self.url is None):
            raise ValueError("give either path, to read files, or url, to read a database")
        if self.db_schema and not self.url:
            raise ValueError("db_schema applies only to a database. Remove it, or use url in place of path")
        return self

    @property
    def stated_encoding(self) -> str | None:
        """Return the code page if the user named one. The default is only a guess, so its use gives a warning."""
        return self.encoding if "encoding" in self.model_fields_set else None

    @property
    def name(self) -> str:
        """Return the name by which messages call the input."""
        return self.path.name if self.path else "The database"


class ExtractSettings(InputSettings):
    path: InputPath | None = Field(default=None, description="The folder or zip archive that holds the tables")
    layout: str = Field(
        default="native", description="The layout: `native`, `sdo`, `omop`, `mimic3`, `synpuf`, or a file of your own"
    )
    code_system: Literal["icd9cm", "icd10"] | None = Field(
        default=None,
        description="The code system, `icd9cm` or `icd10`, where neither `icd_version` nor `icd10_from` gives it",
    )
    icd10_from: Annotated[date, BeforeValidator(iso_date)] | None = Field(
        default=None, description="Stays that end on or after this day, and ER visits from this day on, use ICD-10"
    )
    tables: dict[str, dict[str, Any]] = Field(default={}, description="Your changes to the layout, for each table")


class TableSettings(InputSettings):
    path: InputPath | None = Field(
        default=None, description="A file with a row for each patient, or a folder of such files"
    )
    db_table: str | None = Field(default=None, description="The database's table or view, with a row for each patient")
    time: str = Field(default="time", description="The column of times to the event or to censoring")
    event: str = Field(default="status", description="The column that is 1 for the event")
    competing: int | None = Field(
        default=None,
        description="The value, such as 2, that this column has for a competing event, such as death before a return",
    )
    outcome: Literal["death", "readmission"] | None = Field(
        default=None,
        description="What to call the event: `death` or `readmission`. By default it is death, or with `competing` "
        "just the event",
    )
    person: str | None = Field(
        default=None,
        description="The column that tells which rows are episodes of one person. Without it, each row is another "
        "person",
    )
    group: str = Field(default="hospital", description="The column of hospitals")
    admitted: str | None = Field(
        default=None, description="The column of admission dates. Hospitals are compared after adjusting for it"
    )
    ended: str | None = Field(
        default=None,
        description="The column of dates of the event or of censoring, in place of `time`. The time is then the "
        "days from `admitted` to it",
    )
    entry: str | None = Field(
        default=None, description="The column of times at which patients came under observation, for left truncation"
    )
    follow_up: float | None = Field(
        default=None,
        gt=0,
        allow_inf_nan=False,
        description="Follow-up is cut at this time, so a later event does not count",
    )
    censoring: Literal["independent", "discharge"] | None = Field(
        default=None,
        description="With `discharge`, survivors' times are lengths of stay, and the outcome is death in hospital. "
        "`independent` says that they are not, and silences the warning about it",
    )
    decimal: Literal[".", ","] | None = Field(
        default=None, description="The decimal mark, which is needed if the numbers do not show it"
    )
    values: dict[str, Replacements] = Field(
        default={}, description="The values to replace in each column, such as `{ status = { 1 = 0, 2 = 1 } }`"
    )
    missing: dict[str, Texts] = Field(
        default={}, description="The codes for a missing value in each column, such as `{ age = [999] }`"
    )
    where: dict[str, Texts] = Field(
        default={}, description='The values that a row must have to be kept, such as `{ ward = ["acute"] }`'
    )
    codes: Texts = Field(default=(), description="Columns of numeric codes. Each code gets its own effect")
    quantities: Texts = Field(default=(), description="Columns that hold quantities, although they look like codes")
    positions: Positions = Field(default={}, description="For fixed-width text, each column's first and last character")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.url is None) != (self.db_table is None):
            raise ValueError("a database needs both url and db_table. Give both, or give only path")
        if both := set(self.codes) & set(self.quantities):
            raise ValueError(f"'{min(both)}' is listed in both codes and quantities. Remove it from one of them")
        return self

    @model_validator(mode="after")
    def _time_from_one_place(self) -> Self:
        if self.ended is None:
            return self
        if self.admitted is None:
            raise ValueError("'ended' needs 'admitted', because the time is counted from that date. Give both")
        if self.time != "time":
            raise ValueError("give either 'time' or 'ended', and not both")
        if plain(self.ended) == plain(self.admitted):
            raise ValueError("'ended' and 'admitted' must be two different columns. Check their names")
        return self

    @model_validator(mode="after")
    def _values_to_keep(self) -> Self:
        if empty := [name for name, values in self.where.items() if not values]:
            raise ValueError(f"'where' has no value for '{empty[0]}'. List the values that a row may have")
        return self

    @property
    def name(self) -> str:
        return self.db_table or super().name


class DatabaseSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    memory_limit: str | None = Field(
        default=None,
        pattern=r"(?i)^\d+(\.\d+)? ?[MGT]i?B$",
        description="The memory that DuckDB may use, such as `4GB`. By default it is 80% of the machine's",
    )
    threads: int | None = Field(
        default=None, ge=1, le=1024, description="The number of threads that DuckDB uses. By default each core has one"
    )
    spill_folder: Path | None = Field(
        default=None, description="The folder for temporary records. By default it is in the output's restricted folder"
    )
