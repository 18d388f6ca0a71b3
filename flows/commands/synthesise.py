"""Writing a synthetic extract whose cohort follows the paper's fitted model."""

import shutil
from pathlib import Path

import numpy as np
import polars as pl

from ...audit.exact_tables import read_assignments, read_table
from ...cohort.synthetic.population import residents
from ...cohort.synthetic.study_records import LAST_DAY, LEAVERS, MIN_AGE, SCHEMAS, patient_id, study_records
from ...common.partitions import adjusted_rand_index
from ...common.user_errors import InputError
from ...model.paper.published import draw_lombardy
from ..progress import listener

DEFAULT_RESIDENTS = 20_000
_CHUNK = 250_000
_MARK = "# Written by frailmix synth. Every record is invented."
_STUDY = """
name = "{name}"

[extract]
layout = "native"
path = "extract"

[cohort]
data_through = {through}
min_age = {min_age}

[model]
bootstrap = {bootstrap}

[report]
title = "Heart-failure patients admitted with COVID-19"
synthetic = true
"""


def synthesise(
    folder: Path, size: int, seed: int, kind: str, name: str = "hf-covid-synthetic", bootstrap: int = 0
) -> Path:
    """Returns the study file. Memory does not grow with `size`: past one chunk, each table is a folder of files."""
    rng = np.random.default_rng(seed)
    cohort = draw_lombardy(rng)
    special = cohort.height + sum(LEAVERS.values())
    if size < special:
        raise InputError(f"--residents must be at least {special:,}, to hold the cohort and those who leave it.")
    _clear(folder)
    study = folder / "study.toml"
    settings = {"name": name, "through": LAST_DAY, "min_age": MIN_AGE, "bootstrap": bootstrap}
    study.write_text(_MARK + _STUDY.format(**settings), encoding="utf-8")
    numbers = rng.choice(size, special, replace=False) + 1
    ids = [patient_id(number) for number in numbers]
    truth = cohort.select(pl.Series("patient_id", ids[: cohort.height]), "true_cluster", "true_frailty")
    (folder / "true_labels.csv").write_bytes(truth.sort("patient_id").write_csv().encode())

    own, starts = study_records(cohort, ids, rng), range(0, size, _CHUNK)
    for part, start in enumerate(starts):
        listener.get().advance("Writing records", part, len(starts))
        others = np.setdiff1d(np.arange(start, min(start + _CHUNK, size)) + 1, numbers)
        for table, rows in residents(others, start, rng).items():
            path = folder / "extract" / (f"{table}.{kind}" if len(starts) == 1 else f"{table}/{part + 1:03}.{kind}")
            path.parent.mkdir(parents=True, exist_ok=True)
            rows = pl.concat([own[table], rows]) if part == 0 else rows
            if table in ("er_visits", "dispensings"):  # chance repeats would be warned of
                rows = rows.filter(rows.hash_rows().is_first_distinct())
            with path.open("wb") as file:
                rows.write_csv(file) if kind == "csv" else rows.write_parquet(file)
    listener.get().advance("Writing records", len(starts), len(starts))
    return study


def agreement_with_truth(folder: Path, run: Path) -> float:
    """The adjusted Rand index between a run's clusters and those that its synthetic extract was drawn from."""
    assignments = read_assignments(run)
    fitted = read_table(run, "cohort")[assignments["row"] - 1].with_columns(assignments["cluster"])
    both = fitted.join(pl.read_csv((folder / "true_labels.csv").read_bytes()), on="patient_id")
    return adjusted_rand_index(both["true_cluster"].to_numpy(), both["cluster"].to_numpy())


def _clear(folder: Path) -> None:
    """Make way for the extract. Only an earlier synthetic one is ever replaced."""
    study, extract = folder / "study.toml", folder / "extract"
    ours = study.is_file() and study.read_bytes().startswith(_MARK.encode())
    if not ours and (study.exists() or (extract.exists() and any(extract.iterdir()))):
        raise InputError(f"{folder} holds a study or an extract that synth did not write. Name another folder.")
    for table in SCHEMAS:
        shutil.rmtree(extract / table, ignore_errors=True)
        for kind in ("csv", "parquet"):
            (extract / f"{table}.{kind}").unlink(missing_ok=True)
    folder.mkdir(parents=True, exist_ok=True)
