"""Gathering what a report is made from, and writing the release."""

import json
from collections.abc import Iterator

import polars as pl

from ..audit.diff import Side, compare
from ..audit.store import run_name
from ..audit.tables import read_assignments, read_table
from ..model.curves import as_fitted, curve_table
from ..report.disclosure import pseudonyms
from ..report.material import Columns, Material
from ..report.page import write_release
from ..report.tables import release
from . import provenance
from .auditing import side_of
from .work import Work


def write(work: Work) -> None:
    material = _material(work)
    names = _pseudonyms(work, material) if work.study.report.pseudonyms else None
    work.release = release(material, work.study.report, names)
    write_release(work.release, material, work.study.report, work.folder / "release")


def _material(work: Work) -> Material:
    study, results = work.study, work.results
    schema, (findings, expectations) = results.mixture.schema, work.quality
    assignments = read_assignments(work.folder)
    patients = as_fitted(results, work.patients(), assignments)
    attrition = _attrition(work)
    settings = provenance.deciding_settings(work.settings)
    changes = None
    if work.previous:
        this = Side(
            run_name(work.created, work.fingerprint), work.folder, work.inputs, settings, work.code, work.summary
        )
        changes = compare(side_of(work.earlier[0], work.previous), this)
    codes = (
        read_table(work.folder, "code_counts").cast({"weight": pl.Int64, "patients": pl.Int64})
        if study.extract
        else None
    )
    return Material(
        name=study.name,
        created=f"{work.created:%Y-%m-%d %H:%M} UTC",
        columns=Columns(
            schema.time,
            schema.event,
            list(schema.continuous),
            [*schema.categorical, *schema.dependent],
            schema.regressors,
        ),
        patients=patients,
        cluster=assignments["cluster"],
        fit=results.tables,
        curves=curve_table(results, patients, assignments["cluster"], study.report.min_count),
        baseline_meaning=results.mixture.baseline.meaning,
        coefficients=results.mixture.beta.tolist(),
        horizon=results.horizon,
        time_unit=results.time_unit,
        bootstrap_failed=results.bootstrap_failed,
        warnings=[
            *((text, None) for text in _data_warnings(work, findings)),
            *((n.text, n.rows) for n in results.notices),
        ],
        attrition=attrition,
        quality=findings,
        expectations=expectations,
        code_counts=codes,
        settings={
            name: settings[name] for name in ("cohort", "validation", "model") if study.extract or name != "cohort"
        },
        versions=provenance.versions(),
        changes=changes,
    )


def _attrition(work: Work) -> pl.DataFrame:
    """The cohort's steps, and one more where the model's own min_group_size left patients out."""
    steps = read_table(work.folder, "attrition").cast({"patients": pl.Int64})
    fitted = work.summary["patients"]
    return (
        steps
        if steps["patients"][-1] == fitted
        else steps.vstack(pl.DataFrame({"step": "large_hospital", "patients": fitted}))
    )


def _data_warnings(work: Work, findings: pl.DataFrame) -> Iterator[str]:
    if work.earlier and not work.previous:
        yield f"The previous run, {work.earlier[0].name}, fails verification, so nothing was compared with it"
    for (problem,), rows in findings.filter(status="fail").group_by("problem", maintain_order=True):
        places = (
            rows.select(pl.when(table="cohort").then("column").otherwise("table"))
            .to_series()
            .unique(maintain_order=True)
        )
        # A whole percent of so many says nothing of any one patient.
        many = rows.filter(pl.col("failed") >= 20 * work.study.report.min_count)
        share = max(many["failed"] / many["checked"], default=0)
        extent = f"; {'up to ' * (rows.height > 1)}{share:.0%} of {rows['unit'][0]}" * (share >= 0.01)
        yield f"{problem[0].upper()}{problem[1:]} ({', '.join(places)}{extent})"
    if findings.filter("fatal", status="tolerated", unit="rows").height:
        yield "Some input rows were set aside; see Data quality"
    yield from work.read_json("input.json")["caveats"]


def _pseudonyms(work: Work, material: Material) -> dict[str, str]:
    """A hospital keeps its pseudonym from run to run."""
    paths = [path for run in work.earlier if (path := run / "restricted" / "pseudonyms.json").is_file()]
    earlier = json.loads(paths[0].read_bytes()) if paths else {}
    hospitals = [
        *work.results.mixture.schema.groups,
        *(flag["group"] for flag in (material.changes or {}).get("flags", [])),
    ]
    # The cohort is the secret: the same input gives the same key, and no reader of the release has it.
    key = pseudonyms(hospitals, earlier, b"pseudonyms" + (work.restricted / "cohort.csv").read_bytes())
    work.write_json("pseudonyms.json", key)
    return key
