"""The code lists of a study, as one table."""

import csv
import io
import re
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import polars as pl

from ..common.user_errors import InputError
from .cohort_settings import DEFAULT_SOURCES, CohortSettings, Source

FIXED_COLUMNS = ("patient_id", "hospital", "index_date", "time", "status", "age", "sex", "mcs")

_FORMS = {
    "icd9cm": re.compile(r"[0-9]{3}(\.?[0-9]{1,2})?|V[0-9]{2}(\.?[0-9]{1,2})?|E[0-9]{3}(\.?[0-9])?"),
    "atc": re.compile(r"[A-Z]([0-9]{2}([A-Z]([A-Z]([0-9]{2})?)?)?)?"),
}


class Entry(NamedTuple):
    list: str
    """`heart_failure`, `covid`, `conditions` or `mcs`."""
    condition: str
    weight: int | None
    system: str
    entry: str
    low: str
    high: str


def list_bytes(name: str, own: Path | None) -> bytes:
    if own and not own.is_file():
        raise InputError(f"{own} does not exist. Correct {name}_file under [cohort].")
    return (own or resources.files(str(__package__)) / "codes" / f"{name}.csv").read_bytes()


def code_lists(settings: CohortSettings) -> pl.DataFrame:
    entries = [*_read("conditions", settings.conditions_file), *_read("mcs", settings.mcs_file)]
    if settings.heart_failure_codes is not None:
        entries = [entry for entry in entries if entry.list != "heart_failure"]
    for name, codes in (("heart_failure", settings.heart_failure_codes or ()), ("covid", settings.covid_codes)):
        entries += [
            Entry(name, name, None, "icd9cm", *_range(code, "icd9cm", f"[cohort] {name}_codes")) for code in codes
        ]
    for drg in settings.heart_failure_drgs:
        plain = re.sub(r"(^|:)0+(?=.)", r"\1", drg.strip().upper())
        if not re.fullmatch(r"(\w+:)?\w+", plain):
            raise InputError(f'[cohort] heart_failure_drgs: \'{drg}\' is not one DRG. List each, as in ["291", "292"].')
        entries.append(Entry("heart_failure", "heart_failure", None, "drg", plain, plain, plain))
    schema = dict.fromkeys(Entry._fields, pl.String) | {"weight": pl.Int64}
    return pl.DataFrame(list(dict.fromkeys(entries)), schema, orient="row")


def condition_sources(settings: CohortSettings, lists: pl.DataFrame) -> dict[str, Source]:
    """The conditions that become columns of the cohort, in order, and where each is looked for."""
    names = lists.filter(list="conditions")["condition"].unique(maintain_order=True).to_list()
    if unknown := [name for name in settings.conditions if name not in names]:
        raise InputError(
            f"[cohort] conditions: '{unknown[0]}' has no codes. Choose from {', '.join(names)}, or set conditions_file."
        )
    sources = DEFAULT_SOURCES | {name: "history" for name in names if name not in DEFAULT_SOURCES} | settings.conditions
    return {name: source for name, source in sources.items() if name in names}  # pyright: ignore[reportReturnType]


def _read(name: str, own: Path | None) -> Iterator[Entry]:
    content = list_bytes(name, own)
    text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter)
    header = [cell.strip().lower() for cell in next(reader, [])]
    needed = ["condition", "system", "code", *(["weight"] if name == "mcs" else [])]
    if missing := [column for column in needed if column not in header]:
        raise InputError(f"{own}: there is no column '{missing[0]}'. The first row must name {', '.join(needed)}.")
    weights: dict[str, str] = {}
    for cells in reader:
        row = dict.fromkeys(needed, "") | dict(zip(header, map(str.strip, cells), strict=False))
        if not any(row.values()):
            continue

        def place(column: str) -> str:
            return f"{own}, column '{column}', row {reader.line_num}"

        condition, system, weight = row["condition"], row["system"].lower(), row.get("weight", "")
        if not condition or (name == "conditions" and condition in FIXED_COLUMNS):
            raise InputError(f"{place('condition')}: give a name other than {', '.join(FIXED_COLUMNS)}.")
        if system not in _FORMS or (name, condition, system) == ("conditions", "heart_failure", "atc"):
            raise InputError(f"{place('system')}: write icd9cm, or atc for a condition other than heart_failure.")
        if name == "mcs" and (
            not re.fullmatch("[0-9]{1,6}", weight) or weights.setdefault(condition, weight) != weight
        ):
            raise InputError(f"{place('weight')}: write a whole number, the same on every row of the condition.")
        owner = "heart_failure" if (name, condition) == ("conditions", "heart_failure") else name
        yield Entry(
            owner,
            condition,
            int(weight) if name == "mcs" else None,
            system,
            *_range(row["code"], system, place("code")),
        )


def _range(text: str, system: str, place: str) -> tuple[str, str, str]:
    """An entry without dots, and its two ends. An empty code is refused: as a prefix it would match everything."""
    ends = [end.strip() for end in text.upper().split("-")]
    if len(ends) > 2 or not all(_FORMS[system].fullmatch(end) for end in ends):
        raise InputError(
            f"{place}: '{text}' is not an {system} code or range. Write it like 428, 018.82 or 480-486, with its zeros."
        )
    low, high = ends[0].replace(".", ""), ends[-1].replace(".", "")
    if len(low) != len(high) or low > high:
        raise InputError(f"{place}: the range '{text}' needs ends of equal length, the lower first.")
    return low if low == high else f"{low}-{high}", low, high
