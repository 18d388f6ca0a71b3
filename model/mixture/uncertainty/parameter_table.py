"""The table of parameters: each estimate with its interval, tests, hazard ratio and unit."""

from itertools import count
from typing import Any

import numpy as np
import polars as pl
from scipy import special

from .inference import Fitted
from .theta import ThetaTest

_PARAMETER_COLUMNS: dict[str, type] = {
    "cluster": int,
    "block": str,
    "parameter": str,
    **dict.fromkeys(("estimate", "se", "lower", "upper", "p_value", "se_given_labels", "wald_p_value"), float),
    **dict.fromkeys(("hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper"), float),
    "unit": str,
    "note": str,
}


def parameter_table(inference: Fitted, test: ThetaTest | None, time_unit: str) -> pl.DataFrame:
    rows, survival_index = [], [count() for _ in inference.mixture.weights]
    baseline, law = inference.mixture.baseline, inference.mixture.law
    origin = zip(inference.data.schema.terms, inference.data.origin(baseline), strict=True)
    shifted = ", ".join(f"{term} = {value:.10g}" for term, value in origin if value)
    at_origin = f"at {shifted}" if shifted else None
    for g, block, estimate in inference.estimates():
        row: dict[str, Any] = {"cluster": g + 1, "block": block, **estimate._asdict()}
        row["se_given_labels"] = estimate.se_given_labels or estimate.se
        if block in ("baseline", "regression", "frailty"):
            index = next(survival_index[g])
            se = np.sqrt(inference.given_labels[g, index, index])
            row["se_given_labels"] = estimate.se and se
            if block == "baseline":
                row["unit"] = baseline.units[index].format(time_unit)
                row["note"] = "; ".join(filter(None, [estimate.note, at_origin])) or None
            elif estimate.se:
                row["wald_p_value"] = _two_sided(estimate.estimate / se)
        if block == "regression" and estimate.se:
            ratios = np.exp(np.minimum([row["estimate"], row["lower"], row["upper"]], 700))
            row |= dict(zip(("hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper"), ratios, strict=True))
            row["p_value"] = _two_sided(estimate.estimate / estimate.se)
        elif block == "frailty" and test:
            row |= {name: values[g] for name, values in test._asdict().items()} | {"unit": law.meaning}
        rows.append(row)
    return pl.DataFrame(rows, schema=_PARAMETER_COLUMNS).fill_nan(None)


def _two_sided(z: float) -> float:
    return 2 * special.ndtr(-abs(z))
