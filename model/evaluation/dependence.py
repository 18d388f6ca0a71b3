"""How much more a sum over rows varies when one person has several of them."""

import numpy as np

from ..numerics.arrays import Array, dense_rank


def episode_dependence(residuals: Array, person: Array | None, group: Array) -> float:
    """Return the factor by which a group's count varies more because one person's episodes resemble each other.

    It compares the squared residuals, when they are first added up for each person in each group, with the same for
    single episodes. It is never below 1.
    """
    if person is None:
        return 1.0
    by_person = np.bincount(dense_rank([group, person]), residuals)
    return max(float(by_person @ by_person / max(residuals @ residuals, 1e-300)), 1.0)
