"""Predicting for a file of new patients, from a written model."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ...audit.manifest import NAME
from ...audit.store import LATEST, find_run
from ...common.user_errors import InputError
from ...intake.input_settings import TableSettings
from ...model.fitted import prediction
from ...model.results import Results
from ..patient_tables import BadCell, column_kinds, in_file, read_file
from .verify import verify


def open_model(path: Path) -> Results:
    """From a model file, a fit's folder, or a run, which must be intact."""
    if path.is_file() and path.name not in (LATEST, NAME):
        return Results.load(path)
    if (path / "model.json").is_file():
        return Results.load(path / "model.json")
    verify(run := find_run(path), alone=True)
    return Results.load(run / "restricted" / "model.json")


class Prediction(NamedTuple):
    table: pl.DataFrame
    frailty: str
    warnings: list[str]


def predict(results: Results, source: TableSettings, times: list[float], frailty: str | None) -> Prediction:
    """From covariates alone. The patient's own hospital is used where the file has that column."""
    schema = results.mixture.schema
    kinds = column_kinds(
        (["patient_id"], "label"),
        (schema.regressors, "any"),
        ([name for name, levels in schema.regressors.items() if levels], "level"),
        ([*schema.categorical, *schema.dependent], "level"),
        (schema.continuous, "number"),
        ([schema.group], "label"),
    )
    patients = read_file(
        source, kinds, ["patient_id", *([schema.group] if schema.group and frailty != "hospital" else [])]
    )
    frame, times = patients.frame, list(dict.fromkeys(times or [results.horizon]))
    frailty = frailty or ("hospital" if schema.group in frame.columns else "marginal")
    try:
        with in_file(source.path.name, patients.place):
            probabilities = prediction.probabilities(results, frame, use_outcome=False)
            survival = prediction.survival(results, frame, times, frailty, None)
    except BadCell as error:
        if error.column == schema.group:
            raise InputError(f"{error} For hospitals outside the fit, give --frailty marginal.") from None
        raise
    columns: dict[str, Any] = {"row": range(1, frame.height + 1)}
    if "patient_id" in frame.columns:
        columns["patient_id"] = frame["patient_id"]
    columns |= {"cluster": probabilities.argmax(axis=1) + 1} | {f"p_{g}": p for g, p in enumerate(probabilities.T, 1)}
    columns |= {f"survival_{time:.10g}": values for time, values in zip(times, survival.T, strict=True)}
    warnings = [
        f"{patients.place(name, int(far.argmax()))}: the value is far outside those that were fitted "
        f"({far.sum():,} of {len(far):,} rows). Check it, and its unit"
        for name, far in prediction.unusual(results, frame)
    ]
    if unsupported := dict(prediction.not_estimable(results, frame, None)):
        columns["not_estimable"] = np.any(list(unsupported.values()), axis=0)
    warnings += [
        f"{patients.place(name, int(rows.argmax()))}: {prediction.NOT_ESTIMABLE} "
        f"({rows.sum():,} of {len(rows):,} rows). The column not_estimable marks them"
        for name, rows in unsupported.items()
    ]
    if max(times) > results.horizon:
        warnings.append(f"Times past {results.horizon:g} rest on the baseline's shape more than on data")
    return Prediction(pl.DataFrame(columns), frailty, warnings)
