"""What the risk model expects of each patient, in the typical hospital."""

from typing import NamedTuple

import numpy as np
import polars as pl

from ..numerics.arrays import Array


class PatientRisks(NamedTuple):
    patients: pl.DataFrame
    """Each fitted patient's `row`, `group` and `relative_risk`, in the table's order."""
    baseline: pl.DataFrame
    """The `cumulative` hazard at a relative risk of 1, from each `time` on."""

    def cumulative(self, time: Array | float) -> Array:
        """Return the cumulative baseline hazard at each time."""
        steps = np.concatenate([[0], self.baseline["cumulative"].to_numpy()])
        return steps[np.searchsorted(self.baseline["time"].to_numpy(), time, side="right")]
