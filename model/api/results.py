"""Everything that a fit gives, and its JSON form."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import polars as pl

from ..errors import ModelError, Notice
from ..hospitals.comparison import Comparison
from ..mixture.fitted import Margins, Mixture, Support
from ..mixture.settings import ModelSettings

FORMAT_VERSION = 3

_TYPES = {"Int64": pl.Int64, "Float64": pl.Float64, "String": pl.String, "Boolean": pl.Boolean}


@dataclass(frozen=True)
class Results:
    """Aggregates only. The patients' assignments travel beside it."""

    settings: ModelSettings
    mixture: Mixture
    margins: Margins
    horizon: float
    least_time: float
    """What a time of 0 becomes."""
    attrition: dict[str, int]
    notices: list[Notice]
    bootstrap_failed: float | None
    tables: dict[str, pl.DataFrame]
    comparison: Comparison | None = None
    """None in a model of format 1, whose flags were not adjusted for case mix."""
    support: Support | None = None
    """None in a model of format 1."""
    ranges: dict[str, list[float]] | None = None
    """Of each numeric column, widened to whole SDs. None before format 3."""

    @property
    def selected(self) -> dict[str, Any]:
        """The selected row of the grid."""
        return self.tables["grid"].row(by_predicate=pl.col("selected"), named=True)

    @property
    def headline(self) -> dict[str, Any]:
        size = {"patients": int(self.mixture.patients.sum()), "hospitals": len(self.mixture.schema.groups)}
        return size | {key: self.selected[key] for key in ("clusters", "baseline", "frailty", "bic")}

    @property
    def supported_values(self) -> Support:
        """`support`, or for format 1, which did not record it: no value of a regressor that is not estimable."""
        if self.support is not None:
            return self.support
        schema, missing = self.mixture.schema, self.tables["parameters"].filter(pl.col("estimate").is_null())
        lost = set(missing.filter(block="regression").select("cluster", "parameter").rows())
        return [
            {name: [] for name in schema.regressors if any((g, term) in lost for term in schema.terms_of(name))}
            for g in range(1, len(self.mixture.weights) + 1)
        ]

    @property
    def time_unit(self) -> str:
        return time_unit(self.settings, self.mixture.schema.time)

    def to_json(self) -> bytes:
        stored = {
            "format_version": FORMAT_VERSION,
            "settings": self.settings.model_dump(mode="json", exclude={"jobs"}),
            "mixture": self.mixture.to_json(),
            **{name: getattr(self, name) for name in _PLAIN},
            "comparison": self.comparison and asdict(self.comparison),
            "support": self.support,
            "ranges": self.ranges,
            "notices": [asdict(notice) for notice in self.notices],
            "tables": {name: table_to_json(table) for name, table in self.tables.items()},
        }
        return json.dumps(stored, ensure_ascii=False, allow_nan=False).encode() + b"\n"

    @classmethod
    def from_json(cls, content: bytes, origin: object) -> Self:
        """`origin` says in messages where the content is from."""
        try:
            stored = json.loads(content)
            if (version := stored["format_version"]) > FORMAT_VERSION:
                raise ModelError(f"{origin} has format version {version}. Upgrade frailmix to open it.")
            return cls(
                settings=ModelSettings(**stored["settings"]),
                mixture=Mixture.from_json(stored["mixture"]),
                comparison=Comparison(**stored["comparison"]) if stored.get("comparison") else None,
                support=stored.get("support"),
                ranges=stored.get("ranges"),
                notices=[Notice(**notice) for notice in stored["notices"]],
                tables={name: table_from_json(table) for name, table in stored["tables"].items()},
                **{name: stored[name] for name in _PLAIN},
            )
        except ModelError:
            raise
        except (ValueError, KeyError, TypeError) as error:
            raise ModelError(
                f"{origin} is not a whole frailmix model. Name the model.json of a fit or a run."
            ) from error

    def save(self, path: Path) -> None:
        path.write_bytes(self.to_json())

    @classmethod
    def load(cls, path: Path) -> Self:
        return cls.from_json(path.read_bytes(), path)


def table_to_json(table: pl.DataFrame) -> dict[str, Any]:
    return {column.name: {"type": str(column.dtype), "values": column.to_list()} for column in table}


def table_from_json(stored: dict[str, Any]) -> pl.DataFrame:
    return pl.DataFrame([pl.Series(name, column["values"], _TYPES[column["type"]]) for name, column in stored.items()])


_PLAIN = ("margins", "horizon", "least_time", "attrition", "bootstrap_failed")


def known_time_unit(settings: ModelSettings, column: str) -> str | None:
    """The stated unit, or else the column's name where that is a unit."""
    return settings.time_unit or (column if column.lower() in ("hours", "days", "weeks", "months", "years") else None)


def time_unit(settings: ModelSettings, column: str) -> str:
    """For labels: the unit, or a reference to the column where that is not known."""
    return known_time_unit(settings, column) or f"[{column}]"


def days_a_unit(settings: ModelSettings, column: str) -> float | None:
    """None where the unit of time is not known."""
    unit = (known_time_unit(settings, column) or "").lower().removesuffix("s")
    return {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}.get(unit)
