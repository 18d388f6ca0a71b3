"""Four kinds of patient for the acute regions. They overlap, and differ in age and in their chronic conditions."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Kind(NamedTuple):
    name: str
    share: float
    age: float
    """How far the kind's mean age lies above that of all patients, in their SDs."""
    spread: float
    """The SD of the kind's age, in the same unit."""


class Chronic(NamedTuple):
    codes: tuple[str, str]
    """In ICD-9-CM and ICD-10."""
    weight: int
    """In Charlson's index. None of these conditions gives way to another."""
    shares: tuple[float, ...]
    """The share of each kind that has the condition."""


KINDS = (
    Kind("few conditions", 0.40, -0.65, 0.9),
    Kind("heart, kidney and diabetes", 0.20, 0.15, 0.8),
    Kind("lung disease and cancer", 0.20, 0.05, 0.8),
    Kind("dementia and past stroke", 0.20, 1.15, 0.65),
)
CHRONIC = {
    "myocardial_infarction": Chronic(("412", "I252"), 1, (0.02, 0.35, 0.06, 0.08)),
    "heart_failure": Chronic(("4254", "I428"), 1, (0.01, 0.55, 0.10, 0.15)),
    "peripheral_vascular_disease": Chronic(("44020", "I702"), 1, (0.01, 0.30, 0.12, 0.08)),
    "cerebrovascular_disease": Chronic(("4389", "I694"), 1, (0.01, 0.10, 0.05, 0.55)),
    "dementia": Chronic(("2900", "F03"), 1, (0.005, 0.02, 0.02, 0.65)),
    "chronic_pulmonary_disease": Chronic(("49121", "J441"), 1, (0.03, 0.12, 0.70, 0.08)),
    "diabetes": Chronic(("25000", "E119"), 1, (0.07, 0.65, 0.12, 0.15)),
    "renal_disease": Chronic(("5853", "N183"), 2, (0.01, 0.50, 0.05, 0.10)),
    "cancer": Chronic(("1629", "C349"), 2, (0.02, 0.04, 0.50, 0.06)),
}


def draw_kinds(rng: np.random.Generator, older: NDArray[np.float64]) -> NDArray[np.int64]:
    """Draw each person's index into `KINDS`, given how many SDs their age lies above the mean.

    A hospital with older patients therefore has more of the older kinds.
    """
    densities = [one.share / one.spread * np.exp(-(((older - one.age) / one.spread) ** 2) / 2) for one in KINDS]
    cumulative = np.cumsum(densities, axis=0)
    return (rng.random(len(older)) * cumulative[-1] > cumulative).sum(axis=0)


def draw_conditions(
    rng: np.random.Generator, kind: NDArray[np.int64], sicker: NDArray[np.float64]
) -> NDArray[np.bool_]:
    """Draw who has each condition, with the shape (people, conditions). `sicker` is added to a person's log odds."""
    shares = np.array([one.shares for one in CHRONIC.values()]).T[kind]
    odds = shares / (1 - shares) * np.exp(sicker)[:, None]
    return rng.random(odds.shape) < odds / (1 + odds)
