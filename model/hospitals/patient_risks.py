"""What the risk model expects of each patient, in the typical hospital."""

from typing import NamedTuple

import numpy as np
import polars as pl

from ..mixture.inputs import Prepared
from ..numerics.arrays import Array
from .verdicts import Verdicts


class PatientRisks(NamedTuple):
    patients: pl.DataFrame
    """Each fitted patient's `row`, `group` and `relative_risk`, in the table's order."""
    baseline: pl.DataFrame
    """The `cumulative` hazard at a relative risk of 1, from each `time` on."""

    @classmethod
    def of(cls, prepared: Prepared, verdicts: Verdicts) -> "PatientRisks":
        data, risk = prepared.data, verdicts.risk
        columns = {
            "row": prepared.rows + 1,
            "group": pl.Series(data.schema.groups).gather(data.group),
            "relative_risk": np.exp(verdicts.terms.design @ risk.beta),
        }
        baseline = {"time": risk.times, "cumulative": risk.jumps.cumsum() * verdicts.level}
        return cls(pl.DataFrame(columns).sort("row"), pl.DataFrame(baseline))

    def cumulative(self, time: Array | float) -> Array:
        """The baseline's."""
        steps = np.concatenate([[0], self.baseline["cumulative"].to_numpy()])
        return steps[np.searchsorted(self.baseline["time"].to_numpy(), time, side="right")]
