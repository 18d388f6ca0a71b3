"""The release's table of parameters."""

from collections.abc import Iterator
from math import ceil
from typing import Any

import polars as pl

from ..disclosure import WITHHELD
from .cohort_tables import CohortTables

_LOWER_ENDS, _UPPER_ENDS = ("lower", "bootstrap_lower"), ("upper", "bootstrap_upper")


def parameter_table(parameters: pl.DataFrame, categorical: pl.DataFrame, cohort: CohortTables) -> pl.DataFrame:
    """Round the parameters. A probability gives a count away, and a standard error nearly gives a level's deaths."""
    shares = {(row["cluster"], f"{row['column']}[{row['level']}]"): row["share"] for row in categorical.to_dicts()}
    thin_pairs, thin_terms = cohort.clusters_with_small_pairs(), cohort.terms_with_small_deaths()
    numbers = [name for name, kind in parameters.schema.items() if kind == pl.Float64]
    step, whole = cohort.control.step, cohort.rounding["all"].patients.value

    def rows() -> Iterator[dict[str, Any]]:
        for row in parameters.iter_rows(named=True):
            cluster, block, name = row["cluster"], row["block"], row["parameter"]
            size, blank = cohort.size(cluster), row | dict.fromkeys(numbers)
            kind, _, column = name.removesuffix("]").partition("[")
            if block == "weight" and row["estimate"] < 1:  # a lone profile has everyone, which tells nothing
                yield blank | _as_share(row, size / whole, step / whole)
            elif block == "categorical" and (share := shares.get((str(cluster), name))) is not None:
                yield blank | _as_share(row, share, step / size)
            elif block == "categorical" or (block == "ising" and cluster in thin_pairs):
                yield blank | {"note": WITHHELD}
            elif block == "counts" and kind == "zeros":
                share = cohort.share_of_zeros(cluster, column)
                yield blank | ({"note": WITHHELD} if share is None else _as_share(row, share, step / size))
            elif block == "counts" and cohort.has_few_above_zero(cluster, column):
                yield blank | {"note": WITHHELD}
            elif block == "regression" and (cluster, name) in thin_terms and row["estimate"] is not None:
                kept = {key: row[key] for key in ("estimate", "hazard_ratio")}
                yield blank | kept | {"note": f"few {cohort.inputs.facts.words.events}: interval withheld"}
            else:
                yield row

    errors = [name for name in numbers if "se" in name.split("_") or name.endswith("p_value")]
    table = pl.DataFrame(list(rows()), parameters.schema)
    return table.with_columns(pl.col(name).round_sig_figs(2 if name in errors else 3) for name in numbers)


def _as_share(row: dict[str, Any], shown: float, grain: float) -> dict[str, float]:
    """Move the intervals to the share of the rounded counts, and widen them to whole steps of patients."""
    ends = {"estimate": shown}
    for names, side in ((_LOWER_ENDS, -1), (_UPPER_ENDS, 1)):
        for name in (name for name in names if row.get(name) is not None):
            steps = max(ceil(side * (row[name] - row["estimate"]) / grain), 1)
            ends[name] = min(max(shown + side * steps * grain, 0), 1)
    return ends
