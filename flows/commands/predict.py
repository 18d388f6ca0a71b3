"""Predicting for a file of new patients, from a written model."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ...audit.manifest import NAME, Manifest
from ...audit.nested_runs import INDICATORS
from ...audit.store import LATEST, find_run, withdrawal_warnings
from ...audit.verification import verify
from ...common.column_kinds import Kind
from ...common.suggestions import plain
from ...common.user_errors import InputError
from ...intake.settings import TableSettings
from ...model.api.results import Results
from ...model.mixture import prediction
from ..patient_tables import in_file, read_file


def model_file(path: Path) -> Path:
    return path if path.is_file() and path.name not in (LATEST, NAME) else path / "model.json"


def open_model(path: Path) -> tuple[Results, Path | None]:
    """Open a model's file or a fit's folder. Any other path is taken for a run, which is verified and returned too."""
    if (file := model_file(path)).is_file():
        return Results.load(file), None
    if verify(run := find_run(path), alone=True).is_programme:
        raise InputError(f"{run} is a programme's run, which has several models. Name a folder in {run / INDICATORS}.")
    return Results.load(run / "restricted" / "model.json"), run


def run_warnings(run: Path, results: Results, source: TableSettings) -> list[str]:
    """Warn if the run was withdrawn, or if its study recoded a column. The new file may already be recoded."""
    table, schema = Manifest.read(run).settings["table"] or {}, results.mixture.schema
    recoded = {plain(name) for key in ("values", "missing") for name in table.get(key, ())}
    recoded -= {plain(name) for name in (*source.values, *source.missing)}
    return withdrawal_warnings(run) + [
        f"The study recoded '{name}' before the fit. If this file has the same codes, give --recode or --missing"
        for name in dict.fromkeys([*schema.regressors, *schema.profile_columns])
        if plain(name) in recoded
    ]


class Prediction(NamedTuple):
    table: pl.DataFrame
    frailty: str
    warnings: list[str]


def predict(results: Results, source: TableSettings, times: list[float], frailty: str | None) -> Prediction:
    """Predict from the covariates alone. The patient's own hospital is used if the file has that column."""
    schema = results.mixture.schema
    levels = schema.regressors | schema.categorical | schema.dependent | {schema.group: schema.groups}
    levels |= {schema.strata: schema.strata_levels}
    numeric = [*schema.continuous, *schema.counts, *(name for name, fitted in schema.regressors.items() if not fitted)]
    kinds: dict[str, Kind] = {"patient_id": "id"}
    kinds |= {name: fitted for name, fitted in levels.items() if name and fitted}
    kinds |= dict.fromkeys(numeric, "number")
    optional = [schema.group] if schema.group and frailty != "hospital" else []
    patients = read_file(source, kinds, ["patient_id", *optional])
    frame, times = patients.frame, list(dict.fromkeys(times or [results.horizon]))
    frailty = frailty or ("hospital" if schema.group in frame.columns else "marginal")
    advice = {schema.group: "For hospitals outside the fit, give --frailty marginal."} if schema.group else {}
    with in_file(source.name, patients.place, advice):
        probabilities = prediction.probabilities(results, frame, use_outcome=False)
        curves = {"survival": prediction.survival(results, frame, times, frailty, None)}
        if results.words.competing:
            curves["risk"] = prediction.risks(results, frame, times, frailty, None)
            curves["competing_risk"] = (1 - curves["survival"] - curves["risk"]).clip(0)
    columns: dict[str, Any] = {"row": range(1, frame.height + 1)}
    if "patient_id" in frame.columns:
        columns["patient_id"] = frame["patient_id"]
    columns |= {"cluster": probabilities.argmax(axis=1) + 1} | {f"p_{g}": p for g, p in enumerate(probabilities.T, 1)}
    for name, curve in curves.items():
        columns |= {f"{name}_{time:.10g}": values for time, values in zip(times, curve.T, strict=True)}
    warnings = patients.notes + [
        f"{patients.place(name, int(far.argmax()))}: {prediction.FAR_OUTSIDE} "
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
        warnings.append(f"Times past {results.horizon:g} rest more on the assumed shape of the baseline than on data")
    return Prediction(pl.DataFrame(columns), frailty, warnings + prediction.past_follow_up(results, times))
