"""Everything that a fit gives, and its JSON form."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import polars as pl

from ...common.outcome_words import outcome_words
from ..errors import ModelError, Notice
from ..hospitals.comparison import Comparison
from ..legacy import support_of_format_1
from ..mixture.fitted import Mixture, Predictor
from ..mixture.settings import ModelSettings

FORMAT_VERSION = 6

_TYPES = {"Int64": pl.Int64, "Float64": pl.Float64, "String": pl.String, "Boolean": pl.Boolean}
_PLAIN = ("margins", "horizon", "least_time", "attrition", "bootstrap_failed")


@dataclass(frozen=True, kw_only=True)
class Results(Predictor):
    """A fitted model with all its tables. It holds no patient's row, so the assignments travel beside it."""

    attrition: dict[str, int]
    notices: list[Notice]
    bootstrap_failed: float | None
    tables: dict[str, pl.DataFrame]
    comparison: Comparison | None = None
    """None in a model of format 1, whose flags were not adjusted for case mix."""

    def table(self, name: str) -> pl.DataFrame | None:
        return self.tables.get(name)

    @property
    def selected(self) -> dict[str, Any]:
        """The selected row of the grid."""
        return self.tables["grid"].row(by_predicate=pl.col("selected"), named=True)

    @property
    def headline(self) -> dict[str, Any]:
        size = {
            "patients": int(self.tables["hospitals"]["patients"].sum()),
            "hospitals": self.tables["hospitals"].height,
        }
        return size | {key: self.selected[key] for key in ("clusters", "baseline", "frailty", "bic")}

    @property
    def compares_within_profiles(self) -> bool:
        """Whether the verdicts within profiles are tests of their own, and do not just repeat the whole hospitals'."""
        return self.tables["profile_verdicts"].filter(pl.col("patients") > 0)["group"].is_duplicated().any()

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
        """Read a model of any format. Messages use `origin` to say where the content is from."""
        try:
            stored = json.loads(content)
            if (version := stored["format_version"]) > FORMAT_VERSION:
                raise ModelError(f"{origin} has format version {version}. Upgrade frailmix to open it.")
            mixture = Mixture.from_json(stored["mixture"])
            tables = {name: table_from_json(table) for name, table in stored["tables"].items()}
            comparison = Comparison(**stored["comparison"]) if stored.get("comparison") else None
            in_hospital = bool(comparison and comparison.in_hospital)
            return cls(
                settings=ModelSettings(**stored["settings"]),
                mixture=mixture,
                comparison=comparison,
                words=outcome_words(mixture.schema.outcome, mixture.schema.competing is not None, in_hospital),
                support=stored.get("support") or support_of_format_1(mixture, tables),
                ranges=stored.get("ranges"),
                notices=[Notice(**notice) for notice in stored["notices"]],
                tables=tables,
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
