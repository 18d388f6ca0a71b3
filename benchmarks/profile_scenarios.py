"""Cohorts with known kinds of patient, or with none. Only `paper` is drawn by frailmix's own sampler.

Each function takes a generator, and gives a table with a row for each patient. `kind` is the truth, counted from 0.
"""

from collections.abc import Callable

import numpy as np
import polars as pl
from scenarios import case_mix
from scipy import special, stats

from frailmix.model.mixture.sampling import draw_frailties, draw_patients
from frailmix.model.paper.published import DAYS_A_YEAR, LOMBARDY

PATIENTS, HOSPITALS = 8_000, 24
CONDITIONS = [f"c{number:02}" for number in range(1, 13)]

_WEIGHTS, _AGES, _AGE_SDS = np.array([0.40, 0.27, 0.18, 0.15]), np.array([64, 73, 70, 83]), np.array([11, 9, 9, 6])
_HAZARDS, _SHAPE, _THETA = np.array([0.04, 0.11, 0.14, 0.16]), 0.7, 0.1
"""Each kind's cumulative hazard by day 30 at the age of 70, the Weibull's shape, and the frailty's variance."""
_SHARES = np.array(
    [
        [0.08, 0.04, 0.03, 0.03, 0.05, 0.03, 0.02, 0.02, 0.01, 0.03, 0.02, 0.04],
        [0.62, 0.55, 0.50, 0.38, 0.14, 0.06, 0.04, 0.05, 0.04, 0.14, 0.08, 0.12],
        [0.16, 0.12, 0.08, 0.10, 0.70, 0.48, 0.36, 0.30, 0.03, 0.06, 0.06, 0.14],
        [0.20, 0.26, 0.20, 0.08, 0.10, 0.08, 0.03, 0.06, 0.62, 0.46, 0.42, 0.34],
    ]
)
"""The share of each kind with each condition."""

SMALL_CLUSTER_TRUTH = {
    (0, f"mean[{name}]"): mean
    for name, mean in zip(("age", "mcs"), LOMBARDY.blocks["gaussian"]["mean"][0], strict=True)
}
FOUR_KINDS_TRUTH = {
    (kind, name): value
    for kind in range(4)
    for name, value in (
        *zip(("weight", "mean[age]", "male", "theta"), (_WEIGHTS[kind], _AGES[kind], 0.2, _THETA), strict=True),
        *zip((f"{name}[1]" for name in CONDITIONS), _SHARES[kind], strict=True),
    )
}


def _with_outcome(rng: np.random.Generator, by_day_30: np.ndarray, columns: dict[str, np.ndarray]) -> pl.DataFrame:
    days = np.ceil(30 * (rng.exponential(size=len(by_day_30)) / by_day_30) ** (1 / _SHAPE))
    return pl.DataFrame({"time": np.minimum(days, 30), "status": (days <= 30).astype(int), **columns})


def four_kinds(rng: np.random.Generator, patients: int = PATIENTS, within: float = 0.0) -> pl.DataFrame:
    """Four kinds that overlap. `within` is the SD of a hidden factor in the log odds of all a patient's conditions.

    Without that factor, `best_guess` is the most probable kind under the true parameters and frailties.
    """
    kind, hospital = rng.choice(4, patients, p=_WEIGHTS), rng.integers(HOSPITALS, size=patients)
    age, male = rng.normal(_AGES[kind], _AGE_SDS[kind]).round(), rng.integers(2, size=patients)
    log_odds = special.logit(_SHARES[kind]) + within * rng.normal(size=(patients, 1))
    has = (rng.random(log_odds.shape) < special.expit(log_odds)).astype(int)
    frailty = rng.gamma(1 / _THETA, _THETA, (4, HOSPITALS))[:, hospital]
    by_day_30 = _HAZARDS[:, None] * frailty * np.exp(0.04 * (age - 70) + 0.2 * male)
    columns = {"hospital": hospital, "age": age, "male": male, **dict(zip(CONDITIONS, has.T, strict=True))}
    table = _with_outcome(rng, by_day_30[kind, np.arange(patients)], columns)

    scores = np.log(_WEIGHTS)[:, None] + stats.norm.logpdf(age, _AGES[:, None], _AGE_SDS[:, None])
    scores += np.log(_SHARES) @ has.T + np.log1p(-_SHARES) @ (1 - has.T)
    scores += table["status"].to_numpy() * np.log(by_day_30) - by_day_30 * (table["time"].to_numpy() / 30) ** _SHAPE
    return table.with_columns(kind=kind, **({} if within else {"best_guess": scores.argmax(axis=0)}))


def paper(rng: np.random.Generator) -> pl.DataFrame:
    """The paper's fitted model, with 3,086 patients. Times, ages and scores are rounded, and no score is reflected."""
    kind, hospital = rng.choice(3, 3086, p=LOMBARDY.weights), rng.integers(32, size=3086)
    margins = {name: {"values": [0, 1], "shares": [1 - p, p]} for name, p in (("pna", 0.24), ("rf", 0.19))}
    table = draw_patients(LOMBARDY, margins, kind, draw_frailties(LOMBARDY, 32, rng)[kind, hospital], rng)
    days = (pl.col("years") * DAYS_A_YEAR).ceil()
    outcome = {"time": days.clip(1, 90), "status": (days <= 90).cast(pl.Int64)}
    return table.with_columns(pl.col("age", "mcs").round(), **outcome, hospital=hospital, kind=kind)


def _one_population(rng: np.random.Generator, describe: Callable[[np.ndarray], dict[str, np.ndarray]]) -> pl.DataFrame:
    """Draw patients whose hazard rises with age, and let `describe` add columns, given their ages."""
    age, male = rng.normal(72, 10, PATIENTS).round(), rng.integers(2, size=PATIENTS)
    hospital, columns = rng.integers(HOSPITALS, size=PATIENTS), describe(age)
    risk = rng.gamma(1 / _THETA, _THETA, HOSPITALS)[hospital] * np.exp(0.04 * (age - 70) + 0.2 * male)
    columns |= {"hospital": hospital, "age": age, "male": male, "kind": np.zeros(PATIENTS, dtype=int)}
    return _with_outcome(rng, 0.09 * risk, columns)


def zero_heavy_score(rng: np.random.Generator) -> pl.DataFrame:
    """A score that is 0 in 45%, and otherwise a lognormal that is rounded up. It is not a negative binomial."""
    score = np.ceil(rng.lognormal(1.0, 0.6, PATIENTS)) * (rng.random(PATIENTS) > 0.45)
    return _one_population(rng, lambda _: {"score": score})


def summed_score(rng: np.random.Generator) -> pl.DataFrame:
    """A sum of the weights of independent conditions, as Charlson's index is. Its rare weight of 6 makes a bump."""
    weights, shares = [1, 1, 1, 1, 1, 1, 2, 2, 2, 6], [0.16, 0.12, 0.1, 0.08, 0.06, 0.04, 0.08, 0.06, 0.03, 0.02]
    return _one_population(rng, lambda _: {"score": (rng.random((PATIENTS, len(shares))) < shares) @ weights})


def _conditions(rng: np.random.Generator, shift: np.ndarray) -> dict[str, np.ndarray]:
    log_odds = special.logit(_WEIGHTS @ _SHARES) + shift[:, None]
    return dict(zip(CONDITIONS, (rng.random(log_odds.shape) < special.expit(log_odds)).astype(int).T, strict=True))


def graded_conditions(rng: np.random.Generator) -> pl.DataFrame:
    """Twelve conditions that all become commoner with age, and with a hidden degree of illness."""
    return _one_population(rng, lambda age: _conditions(rng, 0.04 * (age - 72) + rng.normal(0, 0.8, PATIENTS)))


def paired_conditions(rng: np.random.Generator) -> pl.DataFrame:
    """Twelve conditions that are independent, except that the second seldom comes without the first."""

    def describe(_: np.ndarray) -> dict[str, np.ndarray]:
        has = _conditions(rng, np.zeros(PATIENTS))
        return has | {"c02": (rng.random(PATIENTS) < np.where(has["c01"], 0.44, 0.03)).astype(int)}

    return _one_population(rng, describe)


def skewed_case_mix(rng: np.random.Generator) -> pl.DataFrame:
    """The population of the verdicts' benchmark, with a skewed score and two conditions that go together."""
    return case_mix(rng, np.ones(32)).with_columns(kind=0)
