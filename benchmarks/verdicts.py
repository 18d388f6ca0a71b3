"""How often the verdicts name an ordinary hospital, and find a worse one.

python benchmarks/verdicts.py [DRAWS]     200 a row by default; 10 is a quick look

Each draw is fitted by `FrailtyCWM`, at a fixed number of clusters.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import scenarios

from common import COLUMNS, PUBLIC_DATA, show
from frailmix import FitWarning, FrailtyCWM
from frailmix.model.mixture.sampling import draw_frailties
from frailmix.model.numerics.workers import Runner
from frailmix.model.paper.published import LOMBARDY

STROKE_COLUMNS = {"continuous": "age,sbp", "categorical": "female,drowsy", "regressors": "aspirin,heparin"}
PROFILES_CHECKED = 50
"""In so many draws of a row, the profiles are checked too."""


class Scenario(NamedTuple):
    name: str
    draw: Callable[[np.random.Generator, np.ndarray], pl.DataFrame]
    settings: dict[str, Any]
    admitted: str | None = None
    hospitals: int = scenarios.HOSPITALS


def true_ratios(effect: str, hospitals: int, rng: np.random.Generator) -> np.ndarray:
    if effect == "its own frailties":
        return draw_frailties(LOMBARDY, hospitals, rng)
    ratios = np.ones((3, hospitals) if effect == "one profile" else hospitals)
    if effect == "doubled":
        ratios[rng.choice(hospitals, 2, replace=False)] = 2
    elif effect == "one profile":
        ratios[2, rng.integers(hospitals)] = 2
    return ratios


def one(scenario: Scenario, effect: str, row: int, number: int) -> pl.DataFrame:
    """A row for each hospital of a draw, with its verdicts and its true ratio."""
    rng = np.random.default_rng([20, row, number])
    ratios = true_ratios(effect, scenario.hospitals, rng)
    model = FrailtyCWM(**scenario.settings, admitted=scenario.admitted, horizon=89, starts=1, seed=number)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        model.fit(scenario.draw(rng, ratios))
    differ = None
    if effect != "doubled" and number < PROFILES_CHECKED:
        differ = model.profile_checks_.filter(question="hospital_effects_differ")["answer"].item()
    within = model.profile_verdicts_.group_by("group").agg(
        named_within=(pl.col("flag") != "none").any(), higher_within=(pl.col("flag") == "higher").any()
    )
    hospitals = model.hospitals_.join(within, on="group")
    return hospitals.with_columns(
        draw=number,
        truth=np.atleast_2d(ratios).max(axis=0)[[int(name[1:]) - 1 for name in hospitals["group"]]],
        effects_differ=pl.lit(differ, pl.Boolean),
    )


def share(frame: pl.DataFrame, condition: pl.Expr) -> str:
    found = frame.select(condition.mean()).item()
    return "" if found is None else f"{found:.1%}"


def summary(found: pl.DataFrame, effect: str) -> list[str]:
    named, higher = (pl.col("flag") != "none") | pl.col("named_within"), pl.col("flag") == "higher"
    worse = found.filter(truth=2)
    reports = (
        found.filter(truth=1)
        .group_by("draw")
        .agg(
            pl.col("unusual").any(),
            pl.col("effects_differ").first(),
            named=named.any(),
            flag=(pl.col("flag") != "none").any(),
            within=pl.col("named_within").any(),
        )
    )
    covered = pl.col("truth").is_between("ratio_lower", "ratio_upper")
    return [
        *(share(reports, pl.col(name)) for name in ("named", "flag", "unusual", "within")),
        share(worse, higher | pl.col("higher_within")),
        share(worse, higher),
        share(worse, pl.col("unusual")),
        share(found.filter(truth=1), covered),
        share(worse, covered) if effect == "doubled" else "",
        share(reports, pl.col("effects_differ")),
        share(found, pl.col("caution").is_not_null()),
    ]


def main(draws: int) -> None:
    weibull, lognormal = (COLUMNS | {"clusters": 3, "baseline": name} for name in ("weibull", "lognormal"))
    both = ("none", "doubled")
    plan = [
        (Scenario("Case mix", scenarios.case_mix, weibull, "index_date"), both),
        (Scenario("The paper's", scenarios.paper, lognormal), (*both, "one profile")),
        (Scenario("Unmeasured case mix", scenarios.unmeasured_case_mix, weibull, "index_date"), both),
    ]
    if PUBLIC_DATA.is_dir():
        patients = scenarios.stroke_patients(PUBLIC_DATA)
        settings = STROKE_COLUMNS | {"clusters": 2, "baseline": "lognormal"}
        draw, hospitals = partial(scenarios.real_patients, patients), patients["hospital"].n_unique()
        plan.append((Scenario("Real patients", draw, settings, None, hospitals), both))
    else:
        print("The scenario of real patients is not run: set FRAILMIX_PUBLIC_DATA.")

    def result(row: int, scenario: Scenario, effect: str) -> list[str]:
        tasks = [partial(one, scenario, effect, row, number) for number in range(draws)]
        return [scenario.name, effect, *summary(pl.concat(Runner(jobs=0).run("", tasks)), effect)]

    rows = [(scenario, effect) for scenario, effects in plan for effect in effects]
    header = ["Scenario", "Effect", "Reports naming an ordinary hospital", "by `flag`", "as `unusual`", "within"]
    header += ["Worse hospitals found", "by `flag`", "as `unusual`", "Coverage, ordinary", "Coverage, worse"]
    print(f"{draws} draws a row.\n")
    header += ["Effects differ", "Hospitals cautioned"]
    show(header, (result(row, *pair) for row, pair in enumerate(rows)))
    numbers = range(min(draws, PROFILES_CHECKED))
    tasks = [partial(one, plan[1][0], "its own frailties", 99, number) for number in numbers]
    found = pl.concat(Runner(jobs=0).run("", tasks))
    print(f"In the paper's model with its own frailties, effects differ in {share(found, pl.col('effects_differ'))}.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
