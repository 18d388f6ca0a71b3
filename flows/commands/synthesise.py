"""Writing a synthetic extract and its study."""

import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ...audit.exact_tables import read_assignments, read_table
from ...cohort.preset_files import DEFAULT_PRESET
from ...cohort.synthetic import acute_region
from ...cohort.synthetic.population import residents
from ...cohort.synthetic.study_records import LAST_DAY, LEAVERS, MIN_AGE, SCHEMAS, patient_id, study_records
from ...common.partitions import adjusted_rand_index
from ...common.user_errors import InputError
from ...model.paper.published import draw_lombardy
from ..progress import listener
from ..study.programme import REGION, REGION_INDICATORS, REGION_TITLE, check_preset, region_lines
from ..study.scaffold import profile_lines

DEFAULT_RESIDENTS, REGION_RESIDENTS = 20_000, 40_000
TRUE_KINDS = "true_kinds.csv"
_MOST_RESIDENTS = 100_000_000
_CHUNK = 250_000
_MARK = "# Written by frailmix synth. Every record is invented."
_STUDY = """
name = "{name}"

[extract]
layout = "native"
path = "extract"
{extract}
[cohort]
{cohort}

[model]
bootstrap = {bootstrap}
{model}
[report]
{report}synthetic = true
"""
_PAPER_LINES = {
    "extract": "",
    "cohort": f"data_through = {LAST_DAY}\nmin_age = {MIN_AGE}",
    "model": "",
    "report": 'title = "Heart-failure patients admitted with COVID-19"\n',
}

Tables = dict[str, pl.DataFrame]


def synthesise(
    folder: Path,
    size: int,
    seed: int,
    kind: str,
    preset: str = DEFAULT_PRESET,
    name: str = "",
    bootstrap: int = 0,
    outcome: str = "death",
) -> Path:
    """Write the extract and return its study file. A large one is written in chunks, so that memory does not grow."""
    check_preset(preset, outcome)
    if preset == DEFAULT_PRESET and outcome != "death":
        raise InputError(
            f"The invented records of {DEFAULT_PRESET} have no readmissions. Add --preset with one of "
            f"{', '.join(acute_region.CONDITIONS)}."
        )
    if size > _MOST_RESIDENTS:
        raise InputError(f"--residents is {size:,}, but the limit is {_MOST_RESIDENTS:,}. Give a smaller number.")
    is_paper, rng, starts = preset == DEFAULT_PRESET, np.random.default_rng(seed), range(0, size, _CHUNK)
    cohort = draw_lombardy(rng) if is_paper else None
    if size < (least := acute_region.PATIENTS if cohort is None else cohort.height + sum(LEAVERS.values())):
        raise InputError(f"--residents must be at least {least:,}, to hold the cohort and the patients it excludes.")
    _clear(folder)
    lines = _PAPER_LINES if is_paper else _acute_lines(preset, outcome)
    text = _STUDY.format(name=name or f"{preset}-synthetic", bootstrap=bootstrap, **lines)
    text += region_lines() if preset == REGION else ""
    (folder / "study.toml").write_text(_MARK + text, encoding="utf-8")
    (folder / "extract").mkdir(exist_ok=True)

    chunks = _acute_chunks(folder, preset, size, rng) if cohort is None else _paper_chunks(folder, cohort, size, rng)
    listener.get().advance("Writing records", 0, len(starts))
    for part, tables in enumerate(chunks, 1):
        for table, rows in tables.items():
            path = folder / "extract" / (f"{table}.{kind}" if len(starts) == 1 else f"{table}/{part:03}.{kind}")
            path.parent.mkdir(exist_ok=True)
            with path.open("wb") as file:
                if kind == "csv":
                    rows.write_csv(file)
                else:
                    rows.write_parquet(file)
        listener.get().advance("Writing records", part, len(starts))
    return folder / "study.toml"


def _paper_chunks(folder: Path, cohort: pl.DataFrame, size: int, rng: np.random.Generator) -> Iterator[Tables]:
    numbers = rng.choice(size, cohort.height + sum(LEAVERS.values()), replace=False) + 1
    ids = [patient_id(number) for number in numbers]
    truth = cohort.select(pl.Series("patient_id", ids[: cohort.height]), "true_cluster", "true_frailty")
    (folder / "true_labels.csv").write_bytes(truth.sort("patient_id").write_csv().encode())
    own = study_records(cohort, ids, rng)
    for start in range(0, size, _CHUNK):
        tables = residents(np.setdiff1d(np.arange(start, min(start + _CHUNK, size)) + 1, numbers), start, rng)
        if start == 0:
            tables = {table: pl.concat([own[table], rows]) for table, rows in tables.items()}
        for table in ("er_visits", "dispensings"):  # chance repeats would be warned of
            tables[table] = tables[table].filter(tables[table].hash_rows().is_first_distinct())
        yield tables


def _acute_lines(preset: str, outcome: str) -> dict[str, str]:
    dates = f"data_through = {acute_region.LAST_DAY}\nindex.from = {acute_region.INDEX_FROM}"
    if outcome != "death":
        dates = f'outcome = "{outcome}"\n{dates}'
    return {
        "extract": f"icd10_from = {acute_region.ICD10_FROM}\n",
        "cohort": dates if preset == REGION else f'preset = "{preset}"\n{dates}',
        "model": profile_lines(),
        "report": f'title = "{REGION_TITLE}"\n' if preset == REGION else "",
    }


def _acute_chunks(folder: Path, preset: str, size: int, rng: np.random.Generator) -> Iterator[Tables]:
    if preset == REGION:
        regions = acute_region.every_condition(rng)
        truth = [_true_cell(name, regions[one].truth(), outcome) for name, (one, outcome) in REGION_INDICATORS.items()]
    else:
        regions = {preset: acute_region.Region(preset, rng)}
        truth = [regions[preset].truth()]
    (folder / "true_labels.csv").write_bytes(pl.DataFrame(truth).write_csv().encode())
    (folder / "extract" / "hospitals.csv").write_bytes(acute_region.hospitals_table().write_csv().encode())
    for start in range(0, size, _CHUNK):
        numbers = rng.permutation(np.arange(start, min(start + _CHUNK, size)) + 1)
        parts = [
            region.records(own, min(acute_region.PATIENTS, len(own)) if start == 0 else 0)
            for region, own in zip(regions.values(), np.array_split(numbers, len(regions)), strict=True)
            if len(own)
        ]
        tables = {table: pl.concat(part[table] for part in parts) for table in parts[0]}
        kinds = tables.pop("kinds")
        if start == 0:
            (folder / TRUE_KINDS).write_bytes(kinds.sort("patient_id").write_csv().encode())
        yield tables


def _true_cell(indicator: str, truth: dict[str, Any], outcome: str) -> dict[str, Any]:
    """Name the hospital that is truly worse in one indicator, and the one that records less."""
    if outcome == "death":
        worse = {key: truth[key] for key in ("hospital", "hazard_ratio", "from")}
    else:
        worse = {"hospital": truth["readmits_more"], "hazard_ratio": truth["readmission_ratio"]}
        worse["from"] = acute_region.INDEX_FROM
    return {"indicator": indicator, **worse, "shallow_coder": truth["shallow_coder"]}


def true_hospitals(folder: Path) -> dict[str, Any]:
    """Return the hospitals that differ in an acute preset's region, as `Region.truth` names them."""
    return _true_labels(folder).row(0, named=True)


def true_cells(folder: Path) -> dict[str, str]:
    """Return the hospital that is truly worse in each indicator of the preset region."""
    return dict(_true_labels(folder)["indicator", "hospital"].rows())


def _true_labels(folder: Path) -> pl.DataFrame:
    return pl.read_csv((folder / "true_labels.csv").read_bytes(), try_parse_dates=True)


def agreement_with_truth(folder: Path, run: Path) -> float:
    """Return the adjusted Rand index between a run's clusters and the true clusters of its synthetic extract."""
    assignments = read_assignments(run)
    fitted = read_table(run, "cohort")[assignments["row"] - 1].with_columns(assignments["cluster"])
    if (folder / TRUE_KINDS).exists():
        truth = pl.read_csv((folder / TRUE_KINDS).read_bytes()).with_columns(
            true_cluster=pl.col("true_kind").rank("dense")
        )
    else:
        truth = _true_labels(folder)
    both = fitted.join(truth, on="patient_id")
    return adjusted_rand_index(both["true_cluster"].to_numpy(), both["cluster"].to_numpy())


def _clear(folder: Path) -> None:
    """Make way for the extract. Only an earlier synthetic one is ever replaced."""
    study, extract = folder / "study.toml", folder / "extract"
    ours = study.is_file() and study.read_bytes().startswith(_MARK.encode())
    if not ours and (study.exists() or (extract.exists() and any(extract.iterdir()))):
        raise InputError(
            f"{folder} holds a study or an extract that frailmix synth did not write. Name another folder."
        )
    for table in (*SCHEMAS, "hospitals"):
        shutil.rmtree(extract / table, ignore_errors=True)
        for kind in ("csv", "parquet"):
            (extract / f"{table}.{kind}").unlink(missing_ok=True)
    (folder / TRUE_KINDS).unlink(missing_ok=True)
    folder.mkdir(parents=True, exist_ok=True)
