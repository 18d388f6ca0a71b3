"""Cohorts whose hospitals have known effects. Only `paper` is drawn from a model that frailmix fits.

Each function takes a generator and every hospital's true ratio, and gives a table with a row a patient.
"""

from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
from scipy import special

from frailmix.model.paper.published import draw_lombardy

HOSPITALS, PATIENTS = 32, 3086
_WAVES = {"effect": [0.35, -0.15, -0.4], "peak": [50, 285, 420], "spread": [16, 22, 24]}


def case_mix(rng: np.random.Generator, ratios: np.ndarray, hidden_sd: float = 0.0) -> pl.DataFrame:
    """One population, whose hospitals differ in their patients' age, comorbidity and epidemic wave.

    With `hidden_sd`, a risk factor that no column records has hospital means of that SD, in log hazard.
    """
    sizes = 50 + rng.multinomial(PATIENTS - 50 * HOSPITALS, rng.dirichlet([1.5] * HOSPITALS))
    hospital = np.arange(HOSPITALS).repeat(sizes)
    age = (81 + rng.normal(0, 3, HOSPITALS)[hospital] + rng.normal(0, 7.7, PATIENTS)).round()
    mean_score = 11 * np.exp(rng.normal(0, 0.25, HOSPITALS))[hospital]
    mcs = rng.negative_binomial(3, 3 / (3 + mean_score))
    wave = np.concatenate([rng.choice(3, size, p=rng.dirichlet([2.4, 2.4, 1.2])) for size in sizes])
    effect, peak, spread = (np.array(values)[wave] for values in _WAVES.values())
    male, copd = rng.random(PATIENTS) < 0.55, rng.random(PATIENTS) < 0.36
    log_hazard = 0.06 * (age - 81) + 0.35 * np.log((mcs + 2) / 11) + 0.3 * male + effect
    if hidden_sd:
        log_hazard += rng.normal(0, hidden_sd, HOSPITALS)[hospital] + rng.normal(0, 0.3, PATIENTS)
    # A Weibull with a falling hazard, under which about half die within 90 days.
    days = np.ceil(90 * (rng.exponential(size=PATIENTS) / (0.6 * np.exp(log_hazard) * ratios[hospital])) ** (1 / 0.75))
    columns = {
        "hospital": [f"H{number + 1:02}" for number in hospital],
        "time": np.minimum(days, 90),
        "status": (days < 90).astype(int),
        "age": age,
        "mcs": mcs,
        "sex": np.where(male, "M", "F"),
        "copd": copd.astype(int),
        "brh": (rng.random(PATIENTS) < np.where(copd, 0.44, 0.03)).astype(int),
        "pna": (rng.random(PATIENTS) < 0.24).astype(int),
        "rf": (rng.random(PATIENTS) < 0.19).astype(int),
        "index_date": np.datetime64(date(2020, 2, 1)) + rng.normal(peak, spread).round().astype(int),
    }
    return pl.DataFrame(columns)


def unmeasured_case_mix(rng: np.random.Generator, ratios: np.ndarray) -> pl.DataFrame:
    return case_mix(rng, ratios, hidden_sd=0.15)


def paper(rng: np.random.Generator, ratios: np.ndarray) -> pl.DataFrame:
    """The paper's fitted model. `ratios` may have a row for each of its three clusters."""
    return draw_lombardy(rng, frailties=np.broadcast_to(ratios, (3, HOSPITALS)))


def stroke_patients(public_data: Path) -> pl.DataFrame:
    """The stroke trial's hospitals of at least 50 patients, named H01 onwards."""
    patients = pl.read_csv(public_data / "survival" / "ist.csv").filter(pl.len().over("hospital") >= 50)
    return patients.with_columns(hospital="H" + pl.col("hospital").rank("dense").cast(pl.String).str.zfill(2))


def real_patients(patients: pl.DataFrame, rng: np.random.Generator, ratios: np.ndarray) -> pl.DataFrame:
    """New outcomes for real patients, by a model that the risk model does not contain.

    The odds of death are proportional, and the hazards are not. Age matters less among the drowsy, who also die sooner,
    and blood pressure has a kink.
    """
    age, sbp, female, drowsy = patients.select("age", "sbp", "female", "drowsy").to_numpy().T
    log_odds = -2.05 + 0.065 * (age - 72) + 1.9 * drowsy - 0.025 * (age - 72) * drowsy - 0.1 * female
    log_odds += 0.015 * np.maximum(140 - sbp, 0) + 0.003 * np.maximum(sbp - 180, 0)
    ratio = ratios[patients["hospital"].str.slice(1).cast(pl.Int64).to_numpy() - 1]
    share_dead = -np.expm1(-rng.exponential(size=len(age)) / ratio)
    days = np.ceil(90 * np.exp(np.minimum((special.logit(share_dead) - log_odds) / (0.75 - 0.15 * drowsy), 1)))
    return patients.with_columns(time=np.minimum(days, 90), status=(days < 90).astype(int))


def sparse_profiles(rng: np.random.Generator, patients: int = PATIENTS) -> tuple[pl.DataFrame, list[set[str]]]:
    """Two clusters with 40 correlated comorbidities, of which five matter in each. Also those five, by mortality.

    Their hazard ratios are 1.5 to 2.2, or the inverse for one. The baseline is log-logistic.
    """
    kind, hospital, names = (
        rng.integers(2, size=patients),
        rng.integers(HOSPITALS, size=patients),
        [f"c{n}" for n in range(40)],
    )
    latent = 0.5 * rng.normal(size=(patients, 1)) + np.sqrt(0.75) * rng.normal(size=(patients, 40))
    has, beta = (latent < special.ndtri(rng.uniform(0.1, 0.35, 40))).astype(int), np.zeros((2, 40))
    for own in beta:
        own[rng.choice(40, 5, replace=False)] = rng.uniform(0.4, 0.8, 5) * [1, 1, 1, 1, -1]
    risk = np.exp((has * beta[kind]).sum(axis=1)) * rng.gamma(5, 0.2, (2, HOSPITALS))[kind, hospital]
    odds = np.expm1(np.minimum(rng.exponential(size=patients) / risk, 50))
    days = np.ceil(90 * (odds / np.array([1.0, 0.4])[kind]) ** (1 / 0.9))
    columns = {"hospital": hospital, "time": np.minimum(days, 90), "status": (days < 90).astype(int)}
    frame = pl.DataFrame(columns | {"score": rng.normal(7 * kind, 2)} | dict(zip(names, has.T, strict=True)))
    return frame, [{names[index] for index in np.flatnonzero(own)} for own in beta]
