"""The code lists of a study, as one table."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from importlib import resources
from pathlib import Path
from typing import Literal, NamedTuple

import polars as pl

from ..common.user_errors import InputError
from .code_forms import SYSTEMS, code_range, drg_entry
from .preset_files import load_preset
from .settings import CohortSettings, Source

FIXED_COLUMNS = ("patient_id", "hospital", "index_date", "time", "status", "age", "sex")
SCORE_LABELS = {
    "mcs": "comorbidity score (points)",
    "charlson": "Charlson index (points)",
    "elixhauser": "Elixhauser score (points)",
}
ITEMISED_SCORES = ("charlson", "elixhauser")
"""Each of their conditions is a column too, such as charlson_dementia."""
_PLAINER_ITEMS = {
    "aids": "AIDS",
    "chronic_pulmonary_disease": "lung disease",
    "myocardial_infarction": "past heart attack",
    "renal_disease": "kidney disease",
    "renal_failure": "kidney failure",
}

Role = Literal["prior", "index", "exclusion", "condition", "score"]


class Entry(NamedTuple):
    role: Role
    list: str
    """The name of the prior or index condition, an exclusion's step, `conditions`, or a score."""
    condition: str
    system: str
    entry: str
    low: str
    high: str
    seventh: str | None
    exact: bool
    weight: int | None = None
    yields_to: str | None = None
    """A graver condition, beside which this one scores nothing."""


def list_files(settings: CohortSettings) -> dict[str, bytes]:
    """Read each file of codes that the study uses."""
    files = {}
    for name in ("conditions", *settings.scores):
        own = _own_file(settings, name)
        if own and not own.is_file():
            raise InputError(f"{own} does not exist. Correct {name}_file under [cohort].")
        files[name] = (own or resources.files(str(__package__)) / "codes" / f"{name}.csv").read_bytes()
    return files


def _own_file(settings: CohortSettings, name: str) -> Path | None:
    return {"conditions": settings.conditions_file, "mcs": settings.mcs_file}.get(name)


def code_lists(settings: CohortSettings) -> pl.DataFrame:
    files = list_files(settings)
    entries = [entry for name, content in files.items() for entry in _entries(name, content, _own_file(settings, name))]
    index, prior = settings.event, settings.prior
    if prior:
        named = [entry for entry in entries if (entry.role, entry.condition) == ("condition", prior.name)]
        if any(entry.system == "atc" for entry in named):
            raise InputError(f"{settings.conditions_file}: the prior condition {prior.name} cannot have atc codes.")
        entries = [
            entry._replace(role="prior", list=prior.name) if entry in named else entry
            for entry in entries
            if prior.codes is None or entry not in named
        ]
        entries += _written("prior", prior.name, prior.codes or {})
    entries += _written("index", index.name, index.codes)
    if prior:
        entries += [Entry("prior", prior.name, prior.name, "drg", *drg_entry(drg)) for drg in prior.drgs]
        if not any(entry.role == "prior" for entry in entries):
            raise InputError('[cohort.prior] has no codes. Add codes = { icd9cm = ["428"], icd10 = ["I50"] }, or drgs.')
    for exclusion in settings.exclude:
        entries += _written("exclusion", exclusion.step, exclusion.codes)
    schema = dict.fromkeys(Entry._fields, pl.String) | {"exact": pl.Boolean, "weight": pl.Int64}
    lists = pl.DataFrame(list(dict.fromkeys(entries)), schema, orient="row")
    is_column = pl.col("condition").is_in(list(condition_sources(settings, lists)))
    return lists.filter((pl.col("role") != "condition") | is_column)


def _written(role: Role, name: str, codes: Mapping[str, Sequence[str]]) -> list[Entry]:
    return [Entry(role, name, name, system, *code_range(code, system)) for system in codes for code in codes[system]]


def condition_sources(settings: CohortSettings, lists: pl.DataFrame) -> dict[str, Source]:
    """Return the conditions that become columns of the cohort, in order, and where each is looked for."""
    known = list(dict.fromkeys(lists.filter(role="condition")["condition"]))
    if unknown := [name for name in settings.conditions if name not in known]:
        raise InputError(
            f"[cohort] conditions: '{unknown[0]}' has no codes. Choose from {', '.join(known)}, or set conditions_file."
        )
    if taken := [name for name in known if name in settings.scores or is_score_item(settings, name)]:
        raise InputError(f"{settings.conditions_file}: '{taken[0]}' is the name of a score's column. Rename it.")
    sources: dict[str, Source] = load_preset(settings.preset).get("cohort", {}).get("conditions", {})
    sources |= {name: "history" for name in known if settings.conditions_file and name not in sources}
    return {name: source for name, source in (sources | settings.conditions).items() if name in known}


def is_score_item(settings: CohortSettings, column: str) -> bool:
    return any(column.startswith(f"{score}_") for score in settings.scores if score in ITEMISED_SCORES)


def item_labels(columns: Sequence[str]) -> dict[str, str]:
    """Give each of these columns that is a score's condition a plain label, unless two columns would then share it."""
    labels = {}
    for column in columns:
        score, _, item = column.partition("_")
        if item and score in ITEMISED_SCORES:
            labels[column] = _PLAINER_ITEMS.get(item, item.replace("_", " "))
    taken = [*labels.values(), *columns]
    return {column: label for column, label in labels.items() if taken.count(label) == 1}


def score_ranges(lists: pl.DataFrame) -> dict[str, tuple[int, int]]:
    """Work out the lowest and highest value of each score from its weights."""
    weight = pl.col("weight")
    items = lists.filter(role="score").unique(["list", "condition"])
    bounds = items.group_by("list").agg(low=weight.clip(None, 0).sum(), high=weight.clip(0).sum())
    return {name: (low, high) for name, low, high in bounds.rows()}


@lru_cache(maxsize=16)
def _entries(name: str, content: bytes, own: Path | None) -> tuple[Entry, ...]:
    text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter)
    header, is_score = [cell.strip().lower() for cell in next(reader, [])], name != "conditions"
    needed = ["condition", "system", "code", "weight"] if is_score else ["condition", "system", "code"]
    if missing := [column for column in needed if column not in header]:
        raise InputError(f"{own}: there is no column '{missing[0]}'. The first row must name {', '.join(needed)}.")
    entries: list[Entry] = []
    weights: dict[str, str] = {}
    for cells in reader:
        row = dict.fromkeys(needed, "") | dict(zip(header, map(str.strip, cells), strict=False))
        if not any(row.values()):
            continue

        def place(column: str) -> str:
            return f"{own}, column '{column}', row {reader.line_num}"

        condition, system, weight = row["condition"], row["system"].lower(), row.get("weight", "")
        if not condition or (not is_score and condition in FIXED_COLUMNS):
            raise InputError(f"{place('condition')}: give the condition a name other than {', '.join(FIXED_COLUMNS)}.")
        if system not in SYSTEMS:
            raise InputError(f"{place('system')}: the code system must be one of {', '.join(SYSTEMS)}.")
        if is_score and (not re.fullmatch("-?[0-9]{1,6}", weight) or weights.setdefault(condition, weight) != weight):
            raise InputError(
                f"{place('weight')}: the weight must be the same whole number in all the condition's rows."
            )
        try:
            codes = code_range(row["code"], system)
        except ValueError as error:
            raise InputError(f"{place('code')}: {error}.") from None
        if is_score:
            entries.append(Entry("score", name, condition, system, *codes, int(weight), row.get("yields_to") or None))
        else:
            entries.append(Entry("condition", name, condition, system, *codes))
    return tuple(entries)
