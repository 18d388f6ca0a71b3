"""Cross-validation: a model predicts each fifth of the patients, after it is fitted to the others.

It is not told a held-out patient's hospital or outcome.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy import special

from ..data.outcome import Outcome
from ..errors import Notice
from ..numerics.arrays import Array
from .accuracy import KnownOutcomes

FOLDS = 5
FEW_EVENTS = 30
"""With fewer events than this, no model is cross-validated."""

_PERFORMANCE: dict[str, Any] = {"model": str} | dict.fromkeys(("auc", "brier", "brier_skill", "calibration_p"), float)
_CALIBRATION: dict[str, Any] = {"model": str, "tenth": int, "patients": int}
_CALIBRATION |= dict.fromkeys(("predicted", "observed", "se"), float)


class Scores(NamedTuple):
    """How well one model predicts."""

    performance: pl.DataFrame
    """One row, with missing values if the model could not be cross-validated."""
    calibration: pl.DataFrame
    """A row for each tenth of risk, or no row."""
    failure: Notice | None = None
    """The warning to give if the model could not be fitted in some fold."""


class Folds:
    """The split of the patients, and what happened to them by the horizon. Every model is scored on the same split."""

    def __init__(self, outcome: Outcome, horizon: float, seed: int, wanted: bool = True) -> None:
        self.outcome, self.horizon, self.seed = outcome, horizon, seed
        self.scored = outcome.entered_before(horizon)
        self.notices: list[Notice] = []
        self.usable = wanted and bool(outcome.event[self.scored].sum() >= FEW_EVENTS)
        if self.usable and not self.known.has_both:
            self.usable = False
            lacking = "were followed to" if self.known.happened.any() else f"{outcome.words.past} by"
            text = f"No patients {lacking} the horizon, so the risk model was not cross-validated"
            self.notices.append(Notice(f"{text}. Set another horizon", kind="technical"))

    @cached_property
    def known(self) -> KnownOutcomes:
        return KnownOutcomes.by(self.horizon, self.outcome.take(self.scored))

    @cached_property
    def _shuffled(self) -> Array:
        return np.random.default_rng([self.seed, 13]).permutation(len(self.scored))

    @cached_property
    def held_out(self) -> list[Array]:
        """For each fold, which patients it holds out. There may be no folds.

        Each fold gets its share of the events, and all the episodes of a person are in one fold.
        """
        if not self.usable:
            return []
        people = np.arange(len(self.scored)) if self.outcome.person is None else self.outcome.person
        _, first_row, person = np.unique(people, return_index=True, return_inverse=True)
        fold = np.empty(len(first_row), dtype=np.int64)
        order = np.lexsort([self._shuffled[first_row], np.bincount(person, self.outcome.event)])
        fold[order] = np.arange(len(fold)) % FOLDS
        return [fold[person] == number for number in range(FOLDS)]

    def joined(self, risks: Sequence[Array]) -> Array:
        """Join each fold's predictions into one for each patient who is scored."""
        every = np.empty(len(self.scored))
        for held_out, predicted in zip(self.held_out, risks, strict=True):
            every[held_out] = predicted
        return every[self.scored]

    def scores(self, model: str, risks: Sequence[Array]) -> Scores:
        """Score a model by each fold's predicted risks."""
        unscored = Scores(pl.DataFrame([{"model": model}], _PERFORMANCE), pl.DataFrame(schema=_CALIBRATION))
        if not self.usable:
            return unscored
        if not np.isfinite(risk := self.joined(risks)).all():
            text = (
                f"The {model} model could not be fitted in every fold of the cross-validation, so its accuracy and its "
                "calibration were not checked. The usual cause is a very small cluster or a very rare value"
            )
            return unscored._replace(failure=Notice(text, kind="technical"))
        known = self.known
        tenths = known.calibration(risk, self._shuffled[self.scored])
        brier = known.squared_errors(risk).mean()
        uninformed = known.squared_errors(np.full(len(risk), np.average(known.happened, weights=known.weights))).mean()
        row = model, known.auc(risk), brier, 1 - brier / uninformed, _calibration_p(tenths)
        return Scores(
            pl.DataFrame([row], _PERFORMANCE, orient="row"), tenths.select(pl.lit(model).alias("model"), pl.all())
        )


def _calibration_p(tenths: pl.DataFrame) -> float:
    """Apply Hosmer and Lemeshow's test. It loses no degree of freedom, since the risks were fitted to others."""
    known = tenths.filter(pl.col("se") > 0)
    z = ((known["observed"] - known["predicted"]) / known["se"]).to_numpy()
    return float(special.chdtrc(max(len(z), 1), z @ z))
