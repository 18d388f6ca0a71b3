"""What either kind of model gives the analysis."""

from collections.abc import Callable
from dataclasses import dataclass

import polars as pl

from ..errors import Notice
from ..evaluation.cross_validation import Refit
from ..hospitals.risk_terms import Terms
from ..hospitals.verdicts import Verdicts
from ..numerics.arrays import Array
from .fitted import Support
from .uncertainty.inference import Fitted

Checked = tuple[dict[str, pl.DataFrame], list[Notice]]


@dataclass(frozen=True)
class Described:
    fitted: Fitted
    tables: dict[str, pl.DataFrame]
    labels: Array
    probabilities: Array
    profile: Array
    """Each patient's cluster by covariates alone."""
    outcome_defined: Array
    stability: Array
    bootstrap_failed: float | None
    support: Support
    notices: list[Notice]
    refit: Refit
    check: Callable[[Terms, Verdicts, Array | None], Checked]
    """The checks that need the risk model, its verdicts and what the profiles add to its predictions."""
