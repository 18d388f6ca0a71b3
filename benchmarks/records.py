"""How often a hospital is named for its records, and how often a worse one hides behind them.

python benchmarks/records.py [DRAWS] [WORD]     100 a row by default; 5 is a quick look

A word chooses the rows that have it in their name. Each draw is judged by `compare_hospitals`.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
import record_scenarios as scenarios
from record_scenarios import ADJUST, Draw, Region

from common import show
from frailmix import FitWarning, compare_hospitals
from frailmix.model.numerics.workers import Runner


class Row(NamedTuple):
    name: str
    draw: Callable[[Region], Draw] = scenarios.sound
    cause: str = ""
    """Words by which a warning names the cause."""
    worse: int = 0
    ratio: float = 1.5
    spread: float = 0
    region: Callable[[np.random.Generator], Region] = Region


EQUAL_CARE = [
    Row("Nothing"),
    Row("Coding", scenarios.shallow_coding, "depth of coding"),
    Row("Transfers, from raw stays", scenarios.transfers_from_stays),
    Row("Transfers, charged to the hubs", scenarios.transfers_charged_to_hubs, "transferred in"),
    Row("Missing values", scenarios.missing_values, "missing value"),
    Row("Length of stay", scenarios.lengths_of_stay, "Only deaths in hospital are known"),
    Row("Non-residents, unmarked", scenarios.non_residents, "follow-up after discharge"),
    Row("Non-residents, marked", scenarios.marked_non_residents, "follow-up after discharge"),
    Row("Non-residents, left out", scenarios.residents_only),
    Row("A true spread", spread=0.1, region=partial(Region, hospitals=150, patients=200_000)),
    Row("True comorbidity, by three times as much", region=partial(Region, comorbidity_sd=0.3)),
]
SOME_WORSE = [
    Row("Sound records", worse=2),
    Row("The worse leave blanks", scenarios.missing_in_worse, "missing value", worse=2),
    Row("The worse code deeply", scenarios.deep_coding_in_worse, "depth of coding", worse=2),
    Row("The worse has a category of its own", scenarios.own_category, "rare kind of patient", worse=1),
    Row("A third are worse", cause="differ widely", worse=13),
    Row("45% die, and the hazard is doubled", worse=2, ratio=2, region=partial(Region, log_odds=-0.3)),
    Row("2% die, in 4,000 patients", worse=2, region=partial(Region, patients=4_000, log_odds=-4.6)),
]


def judged(row: Row, seed: int, number: int) -> pl.DataFrame:
    """Return a row for each hospital of a draw, with its verdict and the truth about it."""
    region = row.region(rng := np.random.default_rng([25, seed, number]))
    worse = region.hospitals[: row.worse]
    region.ratios = np.exp(rng.normal(0, row.spread, len(region.hospitals)))
    region.ratios[worse] = row.ratio
    draw = row.draw(region)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        found = compare_hospitals(draw.table, **{"adjust": ADJUST, "comorbidity": ["score"]} | draw.options)
    index = found.hospitals["group"].cast(pl.Int64).to_numpy()
    return found.hospitals.with_columns(
        draw=number,
        worse=np.isin(index, worse),
        affected=np.isin(index, draw.affected),
        truth=np.bincount(region.hospital, region.typical_risk)[index],
        warned=any(row.cause in text for text in found.warnings) if row.cause else pl.lit(None, pl.Boolean),
    )


def share(frame: pl.DataFrame, condition: pl.Expr) -> str:
    found = frame.select(condition.mean()).item()
    return "" if found is None else f"{found:.1%}"


FLAGGED, CAUTIONED = pl.col("flag") != "none", pl.col("caution").is_not_null()


def of_reports(found: pl.DataFrame, condition: pl.Expr) -> str:
    return share(found.group_by("draw").agg(any=(condition & ~pl.col("worse")).any()), pl.col("any"))


def about_cautions(found: pl.DataFrame) -> list[str]:
    cautioned = [share(found.filter(affected=affected), CAUTIONED) for affected in (True, False)]
    return [*cautioned, share(found, pl.col("warned"))]


def under_equal_care(found: pl.DataFrame) -> list[str]:
    conditions = FLAGGED, FLAGGED & ~CAUTIONED, pl.col("unusual") & ~CAUTIONED
    return [*(of_reports(found, condition) for condition in conditions), *about_cautions(found)]


def with_some_worse(found: pl.DataFrame) -> list[str]:
    worse, higher = found.filter("worse"), pl.col("flag") == "higher"
    error = worse["typical_events"].sum() / worse["truth"].sum() - 1
    assert (found["typical_events"] <= found["patients"]).all()
    return [
        f"{found['events'].sum() / found['patients'].sum():.0%}",
        share(worse, higher),
        share(worse, higher | CAUTIONED),
        of_reports(found, FLAGGED & ~CAUTIONED),
        *about_cautions(found),
        f"{error:+.1%}",
        f"{found['detectable_ratio'].fill_null(np.inf).median():.2f}",
    ]


def main(draws: int = 100, word: str = "") -> None:
    def results(rows: list[Row], summary: Callable[[pl.DataFrame], list[str]]) -> Iterator[list[str]]:
        for row in (row for row in rows if word in row.name):
            tasks = [partial(judged, row, [*EQUAL_CARE, *SOME_WORSE].index(row), number) for number in range(draws)]
            yield [row.name, *summary(pl.concat(Runner(jobs=0).run("", tasks)))]

    cautions = ["Affected hospitals cautioned", "Others cautioned", "Reports naming the cause"]
    print(f"{draws} draws a row.\n")
    header = ["Hospitals differ in", "Reports with a flag", "A flag without a caution", "Unusual without a caution"]
    show([*header, *cautions], results(EQUAL_CARE, under_equal_care))
    header = ["Scenario", "Died", "Worse flagged", "Flagged or cautioned", "Reports flagging another without a caution"]
    last = ["Error of the worse's expected deaths", "Median detectable ratio"]
    show([*header, *cautions, *last], results(SOME_WORSE, with_some_worse))


if __name__ == "__main__":
    main(*(int(one) if one.isdecimal() else one for one in sys.argv[1:]))
