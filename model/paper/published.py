"""The two models that Caldera et al. (arXiv 2507.12230) state in full, and tables drawn from them.

The Lombardy records are not public. A table drawn here imitates their application; it does not reproduce it.
"""

from typing import Any

import numpy as np
import polars as pl

from ..data.schema import Schema
from ..mixture.fitted import Margins, Mixture
from ..mixture.sampling import draw_frailties, draw_patients
from ..numerics.arrays import Array

DAYS_A_YEAR = 365.25


def _mixture(schema: Schema, baseline: str, patients: Array, survival: list[list[float]], **blocks: Any) -> Mixture:
    parameters = {name: {key: np.array(values) for key, values in block.items()} for name, block in blocks.items()}
    size, nothing = len(survival[0]), np.zeros(patients.shape, dtype=np.int64)
    weights, covariance = patients.sum(axis=1) / patients.sum(), np.zeros((len(survival), size, size))
    return Mixture(
        schema, baseline, "gamma", weights, parameters, np.array(survival), covariance, patients, nothing, nothing
    )


def _hospitals(count: int) -> list[str]:
    return [f"H{number:02}" for number in range(1, count + 1)]


LOMBARDY = _mixture(
    Schema(
        "years",
        "status",
        "hospital",
        regressors={"pna": None, "rf": None},
        continuous={"age": 80.0, "mcs": 10.0},
        categorical={"sex": ["F", "M"], "copd": ["0", "1"], "brh": ["0", "1"]},
        dependent={},
        groups=_hospitals(32),
    ),
    "lognormal",
    patients=np.array([[151], [1071], [1864]]),
    survival=[
        [-2.387, 1.754, -0.016, 0.031, 0.299],
        [-1.409, 2.118, 0.235, -0.043, 0.139],
        [-1.466, 2.131, 0.167, 0.072, 0.188],
    ],
    gaussian={
        "mean": [[78.09, 31.79], [81.79, 12.13], [81.38, 9.44]],
        "covariance": [
            [[62.69, -2.26], [-2.26, 34.13]],
            [[64.28, 0.68], [0.68, 39.56]],
            [[70.30, 0.14], [0.14, 36.57]],
        ],
    },
    categorical={
        "probability": [
            [0.39, 0.61, 0.76, 0.24, 0.88, 0.12],
            [0.44, 0.56, 0, 1, 0.56, 0.44],
            [0.45, 0.55, 1, 0, 0.97, 0.03],
        ]
    },
)
"""The fitted model of the application, with time in years."""

# The paper's summary table appears to swap COPD and pneumonia, so pneumonia takes the share printed for COPD.
_LOMBARDY_MARGINS: Margins = {
    "pna": {"values": [0, 1], "shares": [0.7579, 0.2421]},
    "rf": {"values": [0, 1], "shares": [0.8095, 0.1905]},
}

SIMULATION = _mixture(
    Schema(
        "time",
        "status",
        "hospital",
        regressors={"u1": None, "u2": None, "v1": ["no", "yes"], "v2": ["a", "b", "c"]},
        continuous={"u1": 0.0, "u2": 0.0},
        categorical={"v1": ["no", "yes"], "v2": ["a", "b", "c"]},
        dependent={},
        groups=_hospitals(10),
    ),
    "weibull",
    patients=np.repeat([[40], [50], [60]], 10, axis=1),
    survival=[
        [2.0, 3.0, 0.2, -0.1, 0.3, 0.5, 0.2, 0.8],
        [0.7, 3.0, -0.2, -0.1, 0.2, -0.3, 0.15, 0.6],
        [0.4, 3.0, -0.2, 0.2, -0.3, -0.3, -0.4, 0.4],
    ],
    gaussian={"mean": [[1.0, -3.0], [3.0, 1.0], [5.0, 3.0]], "covariance": [np.eye(2)] * 3},
    categorical={"probability": [[0.4, 0.6, 0.3, 0.5, 0.2], [0.8, 0.2, 0.6, 0.1, 0.3], [0.2, 0.8, 0.1, 0.3, 0.6]]},
)
"""The design of the simulation study."""


def draw_simulation(rng: np.random.Generator) -> pl.DataFrame:
    """Draw 1,500 patients in 10 hospitals. None is censored."""
    cluster, hospital = (index.ravel().repeat(SIMULATION.patients.ravel()) for index in np.indices((3, 10)))
    frame = draw_patients(SIMULATION, {}, cluster, draw_frailties(SIMULATION, 10, rng)[cluster, hospital], rng)
    return frame.with_columns(hospital=np.array(_hospitals(10))[hospital], status=1, true_cluster=cluster + 1)


def draw_lombardy(
    rng: np.random.Generator, scale: int = 1, frailties: Array | None = None, fixed_sizes: bool = True
) -> pl.DataFrame:
    """Draw 3,086 patients in 32 hospitals, both times `scale`. Each hospital has at least 50 patients.

    Days, years of age and MCS are whole numbers, age lies from 60 to 106, a negative MCS is reflected, and
    follow-up ends at 90 days. `frailties` has the shape (3, hospitals), and is drawn if it is not given.
    """
    sizes, hospitals = LOMBARDY.patients[:, 0] * scale, 32 * scale
    total = int(sizes.sum())
    cluster = rng.permutation(np.arange(3).repeat(sizes if fixed_sizes else rng.multinomial(total, LOMBARDY.weights)))
    volumes = 50 + rng.multinomial(total - 50 * hospitals, rng.dirichlet([1.5] * hospitals))
    hospital = np.arange(hospitals).repeat(volumes)
    frailty = (draw_frailties(LOMBARDY, hospitals, rng) if frailties is None else frailties)[cluster, hospital]
    days = (pl.col("years") * DAYS_A_YEAR).ceil()
    return draw_patients(LOMBARDY, _LOMBARDY_MARGINS, cluster, frailty, rng).select(
        pl.Series("hospital", np.array(_hospitals(hospitals))[hospital]),
        days.clip(1, 90).cast(pl.Int64).alias("time"),
        (days < 90).cast(pl.Int64).alias("status"),
        pl.col("age").round().clip(60, 106).cast(pl.Int64),
        pl.col("mcs").round().abs().cast(pl.Int64),
        *("sex", "copd", "brh", "pna", "rf"),
        pl.Series("true_cluster", cluster + 1),
        pl.Series("true_frailty", frailty),
    )
