"""How often a comparison of readmission names a hospital that readmits at the usual rate, and finds one that does not.

python benchmarks/readmission.py [DRAWS]     500 a row by default; 20 is a quick look

Hospitals differ in their patients and in their mortality. Times are whole days, and their hazards are not proportional.
"""

import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import stats

from common import show
from frailmix import FitWarning, compare_hospitals
from frailmix.flows.commands.check import check_input
from frailmix.flows.commands.synthesise import synthesise, true_hospitals
from frailmix.flows.study.loading import load_study
from frailmix.model.hospitals.verdicts import q_values
from frailmix.model.numerics.workers import Runner

VOLUMES = np.geomspace(100, 900, 24).astype(int)
DAYS, RATIO, MOST_EPISODES = 30, 1.5, 12


class Scenario(NamedTuple):
    name: str
    hidden_sd: float = 0.0
    """The SD, in log odds, of a person's own risk. No record shows it, and it acts on both events."""
    every_episode: bool = False
    person: str | None = None


SCENARIOS = [
    Scenario("First episodes"),
    Scenario("First episodes, with an unrecorded risk of both events", hidden_sd=0.7),
    Scenario("Every episode, with that risk", hidden_sd=0.7, every_episode=True, person="person"),
    Scenario("The same, without `person`", hidden_sd=0.7, every_episode=True),
]


def _days(rng: np.random.Generator, log_odds: np.ndarray, shape: float, ratio: np.ndarray) -> np.ndarray:
    """Draw log-logistic times with these odds by the last day, and with their hazard multiplied by `ratio`."""
    odds = np.expm1(np.minimum(rng.exponential(size=len(log_odds)) / ratio, 50))
    return np.ceil(DAYS * (odds / np.exp(log_odds)) ** (1 / shape))


def region(rng: np.random.Generator, scenario: Scenario, worse: int | None) -> pl.DataFrame:
    """Draw a region. Hospitals' mortality spreads from about half to twice the usual, and one has four times it."""
    hospital = np.arange(len(VOLUMES)).repeat(VOLUMES)
    older, sicker, mortality = rng.normal(0, [[3], [0.25], [0.35]], (3, len(VOLUMES)))
    mortality[rng.integers(len(VOLUMES))] = np.log(4)
    age = rng.normal(79 + older[hospital], 8).round()
    score = rng.poisson(1.3 * np.exp(sicker[hospital] + 0.02 * (age - 79)))
    hidden = rng.normal(0, scenario.hidden_sd, len(hospital))
    returning = -1.9 + 0.02 * (age - 79) + 0.25 * score + hidden
    dying = -3.3 + 0.06 * (age - 79) + 0.25 * score + hidden

    people, episodes = np.arange(len(hospital)), []
    for _ in range(MOST_EPISODES if scenario.every_episode else 1):
        at = hospital[people]
        returns = _days(rng, returning[people], 0.85, np.where(at == worse, RATIO, 1))
        dies = _days(rng, dying[people], 0.7, np.exp(mortality[at]))
        planned = np.where(rng.random(len(people)) < 0.05, rng.integers(7, DAYS + 1, len(people)), DAYS)
        time = np.minimum.reduce([returns, dies, planned])
        status = np.select([returns == time, dies == time], [1, 2])
        columns = {"time": time, "status": status, "hospital": at, "age": age[people], "score": score[people]}
        episodes.append(pl.DataFrame(columns | {"person": people}))
        # Most readmissions are a new episode, and some other patients come back later.
        people = people[rng.random(len(people)) < np.array([0.3, 0.8, 0])[status]]
    return pl.concat(episodes)


def _named_by_shares(patients: pl.DataFrame) -> pl.Series:
    """Name hospitals as a logistic model does, which counts a death as no readmission. Return their numbers."""
    from sklearn.linear_model import LogisticRegression

    columns, returned = patients.select("age", "score").to_numpy(), (patients["status"] == 1).to_numpy()
    risk = LogisticRegression(C=1e6, solver="newton-cholesky").fit(columns, returned).predict_proba(columns)[:, 1]
    excess, variance = (np.bincount(patients["hospital"], one) for one in (returned - risk, risk * (1 - risk)))
    return pl.Series(np.flatnonzero(q_values(2 * stats.norm.sf(np.abs(excess) / np.sqrt(variance))) <= 0.05))


def one(row: int, has_worse: bool, number: int) -> dict[str, object]:
    rng, scenario = np.random.default_rng([28, row, has_worse, number]), SCENARIOS[row]
    worse = int(rng.integers(len(VOLUMES))) if has_worse else None
    patients = region(rng, scenario, worse)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        found = compare_hospitals(patients, adjust="age,score", competing=2, person=scenario.person, follow_up=DAYS)
    flags = dict(found.hospitals.filter(pl.col("flag") != "none")["group", "flag"].rows())
    return {
        "volume": VOLUMES[worse or 0],
        "found": flags.pop(str(worse), None) == "higher",
        "falsely": bool(flags),
        "by_shares": not has_worse and _named_by_shares(patients).len() > 0,
    }


def share(values: pl.Series) -> str:
    mean = values.mean()
    return f"{100 * mean:.1f} ± {100 * np.sqrt(mean * (1 - mean) / values.len()):.1f}" if values.len() else ""


def figures(row: int, draws: int) -> list[str]:
    equal, unequal = (
        pl.DataFrame(Runner(0).run("", [partial(one, row, has_worse, number) for number in range(draws)]))
        for has_worse in (False, True)
    )
    is_large = unequal["volume"] >= 300
    powers = (share(unequal.filter(some)["found"]) for some in (is_large | ~is_large, ~is_large, is_large))
    return [SCENARIOS[row].name, share(equal["falsely"]), share(equal["by_shares"]), *powers]


def synthetic_region(seed: int) -> tuple[bool, ...]:
    """Build the cohort of one of `frailmix synth`'s regions, and compare its hospitals."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore", category=FitWarning):
        study = load_study(synthesise(Path(folder), 8000, seed, "parquet", "heart-failure", outcome="readmission"))
        patients, truth = check_input(study, None).cohort.with_stays, true_hospitals(Path(folder))
        found = compare_hospitals(patients, adjust="age,sex,charlson", admitted="index_date", competing=2).hospitals
    flags = dict(found.filter(pl.col("flag") != "none", pl.col("caution").is_null())["group", "flag"].rows())
    dying = found.row(by_predicate=pl.col("group") == truth["dies_first"], named=True)
    is_named = flags.pop(truth["readmits_more"], None) == "higher"
    return is_named, truth["dies_first"] in flags, bool(flags), dying["ratio"]


if __name__ == "__main__":
    draws = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    header = ["Scenario", "Reports that name a hospital, %", "The same by a logistic model, %"]
    header += [f"A ratio of {RATIO} is found, %", "Under 300 people, %", "From 300 people, %"]
    show(header, (figures(row, draws) for row in range(len(SCENARIOS))))

    regions = np.array([synthetic_region(seed) for seed in range(1, draws // 10 + 1)])
    header = ["Regions", "The one that readmits more is named", "The one with more deaths is", "Any but the first is"]
    totals = [len(regions), *regions[:, :3].sum(axis=0).astype(int), f"{regions[:, 3].mean():.2f}"]
    show([*header, "Mean ratio of the one with more deaths"], [totals])
