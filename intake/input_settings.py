"""Where the input is and how to read it."""

import codecs
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field


def _known_encoding(name: str) -> str:
    try:
        "".encode(name)
        return codecs.lookup(name).name
    except LookupError:
        raise ValueError("is not a known encoding; try 'cp1250' or 'iso-8859-2'") from None


Encoding = Annotated[str, AfterValidator(_known_encoding)]
DateOrder = Literal["dmy", "mdy", "ymd"]
_ENCODING = "The code page of text files that are neither UTF-8 nor UTF-16"


class ExtractSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    path: Path = Field(description="The folder that holds the tables")
    layout: str = Field(
        default="native", description="`native`, `sdo`, `omop`, `mimic3`, `synpuf`, or a layout file of your own"
    )
    date_order: DateOrder | None = Field(default=None, description="`dmy`, `mdy` or `ymd`, for dates that do not tell")
    encoding: Encoding = Field(default="cp1252", description=_ENCODING)
    tables: dict[str, dict[str, Any]] = Field(default={}, description="Lines of the layout to override, table by table")


class TableSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    path: Path = Field(description="A file with a row a patient, or a folder of such files")
    time: str = Field(default="time", description="The column of times to death or censoring")
    event: str = Field(default="status", description="The column that is 1 for a death")
    group: str = Field(default="hospital", description="The column of hospitals")
    admitted: str | None = Field(
        default=None, description="The column of admission dates, for which hospitals are adjusted"
    )
    decimal: Literal[".", ","] | None = Field(
        default=None, description="The decimal mark, for numbers that do not tell"
    )
    encoding: Encoding = Field(default="cp1252", description=_ENCODING)


class DatabaseSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    memory_limit: str | None = Field(
        default=None,
        pattern=r"(?i)^\d+(\.\d+)? ?[MGT]i?B$",
        description="DuckDB's memory, such as `4GB`; by default 80% of the machine's",
    )
    threads: int | None = Field(default=None, ge=1, le=1024, description="DuckDB's threads; by default one a core")
    spill_folder: Path | None = Field(
        default=None, description="Where records spill to disk; by default inside the output's restricted folder"
    )
