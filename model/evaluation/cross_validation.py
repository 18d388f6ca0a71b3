"""The risk model and the mixture, each predicting patients that it was not fitted to.

Neither is told a held-out patient's hospital or outcome.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl
from scipy import special

from ..errors import Notice
from ..hospitals.hospital_tables import FEW_DEATHS
from ..hospitals.risk_terms import Terms
from ..hospitals.verdicts import with_profile
from ..mixture.estimation.fit_data import FitData
from ..mixture.fitted import Mixture
from ..numerics.arrays import Array, softmax
from ..numerics.cox import fit_cox
from ..numerics.workers import Runner
from .accuracy import Fates

Refit = Callable[[Array], Mixture]
"""Fits the selected model again without the patients that are marked, well enough to predict them."""

FOLDS = 5
_TOLERANCE = 1e-4
_WEAK_AUC = 0.6
_MISFIT_P, _MISFIT_GAP = 0.001, 0.05
"""A risk model is miscalibrated if that is both certain and large."""

_PERFORMANCE: dict[str, type] = {
    "model": str,
    "auc": float,
    "brier": float,
    "brier_skill": float,
    "calibration_p": float,
}
_CALIBRATION: dict[str, type] = {"model": str, "tenth": int, "patients": int} | dict.fromkeys(
    ("predicted", "observed", "se"), float
)


@dataclass(frozen=True)
class CrossValidation:
    performance: pl.DataFrame
    calibration: pl.DataFrame
    notices: list[Notice]
    profile_gains: Array | None = None
    """How much each patient's squared error falls when the risk model is given their profile."""


def not_validated(*notices: Notice) -> CrossValidation:
    performance = pl.DataFrame([{"model": "risk"}, {"model": "mixture"}], _PERFORMANCE)
    return CrossValidation(performance, pl.DataFrame(schema=_CALIBRATION), list(notices))


def cross_validate(
    data: FitData, refit: Refit, case_mix: Terms, horizon: float, seed: int, runner: Runner
) -> CrossValidation:
    scored = np.ones(len(data), dtype=bool) if data.entry is None else data.entry < horizon
    if data.event[scored].sum() < FEW_DEATHS:
        return not_validated()
    fates = Fates.by(horizon, data.time[scored], data.event[scored], data.spans.take(scored).entry)
    if not fates.has_both:
        return not_validated(
            Notice(
                f"No patient is known to have {'outlived' if fates.died.any() else 'died by'} the horizon, so the risk "
                "model was not cross-validated; set another horizon"
            )
        )
    shuffled = np.random.default_rng([seed, 13]).permutation(len(data))
    fold = np.empty(len(data), dtype=np.int64)
    fold[np.lexsort([shuffled, data.event])] = np.arange(len(data)) % FOLDS  # each gets its share of the deaths
    tasks = [partial(_predict, data, refit, case_mix, fold == number, horizon) for number in range(FOLDS)]
    risks = np.empty((3, len(data)))
    for number, predicted in enumerate(runner.in_threads().run("Cross-validation", tasks)):
        risks[:, fold == number] = predicted
    risk, without_profile, mixture = risks[:, scored]

    rows, tenths = [], {}
    uninformed = fates.squared_errors(np.full(len(risk), np.average(fates.died, weights=fates.weights))).mean()
    for name, predicted in {"risk": risk, "mixture": mixture}.items():
        rows.append({"model": name})
        if np.isfinite(predicted).all():
            tenths[name], brier = fates.calibration(predicted, shuffled[scored]), fates.squared_errors(predicted).mean()
            scores = fates.auc(predicted), brier, 1 - brier / uninformed, _calibration_p(tenths[name])
            rows[-1] |= dict(zip(list(_PERFORMANCE)[1:], scores, strict=True))
    calibration = [table.select(pl.lit(name).alias("model"), pl.all()) for name, table in tenths.items()]
    return CrossValidation(
        pl.DataFrame(rows, _PERFORMANCE),
        pl.concat([pl.DataFrame(schema=_CALIBRATION), *calibration]),
        list(_poor_fit(rows[0], tenths["risk"])) if "risk" in tenths else [],
        fates.squared_errors(without_profile) - fates.squared_errors(risk),
    )


def _predict(data: FitData, refit: Refit, case_mix: Terms, held_out: Array, horizon: float) -> Array:
    """The held-out patients' risks by the risk model, by that without the profile, and by the mixture."""
    spans = data.spans.take(held_out).until(horizon)
    try:
        with np.errstate(all="ignore"):
            mixture = refit(held_out)
            scores = data.blocks.log_density(mixture.weights, mixture.blocks) @ data.statistics
            deaths = softmax(scores[:, held_out]) * mixture.deaths_over(spans, data.design[held_out])
            profile, by_mixture = scores.argmax(axis=0), deaths.sum(axis=0).clip(0, 1)
    except np.linalg.LinAlgError:  # a tiny cluster has lost its spread
        profile, by_mixture = np.zeros(len(data), dtype=np.int64), np.full(held_out.sum(), np.nan)

    # A patient who is followed for no time counts for nothing, which spares a copy of the others' terms.
    outcome = np.where(held_out, 0, data.time), data.event & ~held_out, data.group
    entry = None if data.entry is None else np.where(held_out, 0, data.entry)

    def fit(terms: Terms, start: Array | None) -> tuple[Array, Array]:
        cox = fit_cox(*outcome, *terms, entry=entry, start=start, tolerance=_TOLERANCE)
        with np.errstate(over="ignore"):
            return cox.beta, cox.mortality(terms.design[held_out], spans.time, spans.entry)

    beta, without = fit(case_mix, None)
    terms = with_profile(case_mix, profile, data.group)
    full = without if terms is case_mix else fit(terms, np.pad(beta, (0, len(terms.precision) - len(beta))))[1]
    return np.array([full, without, by_mixture])


def _calibration_p(tenths: pl.DataFrame) -> float:
    """Hosmer and Lemeshow's test, with no degree of freedom lost, since the risks were not fitted to these patients."""
    known = tenths.filter(pl.col("se") > 0)
    z = ((known["observed"] - known["predicted"]) / known["se"]).to_numpy()
    return float(special.chdtrc(max(len(z), 1), z @ z))


def _poor_fit(scores: dict[str, float], tenths: pl.DataFrame) -> Iterator[Notice]:
    gap = np.nanmax(np.abs((tenths["observed"] - tenths["predicted"]).to_numpy()))
    if scores["calibration_p"] < _MISFIT_P and gap > _MISFIT_GAP:
        yield Notice(
            f"The risk model fits poorly: in some tenth of risk, deaths differ from its predictions by over "
            f"{_MISFIT_GAP:.0%} of the patients. A hospital with many such patients may be misjudged",
            kind="miscalibrated",
        )
    if scores["auc"] < _WEAK_AUC:
        yield Notice(
            f"The risk model barely tells who will die (AUC {scores['auc']:.2f}), so the verdicts allow for little of "
            "the patients' risk",
            kind="weak",
        )
