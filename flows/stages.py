"""The stages of a run. Each can be tried again after a passing fault, and none knows of Prefect."""

import json
import shutil

import polars as pl

from ..audit.manifest import NAME, Cached, File, Link, Manifest, contents, sha256
from ..audit.store import Store, run_name
from ..intake.database import open_database
from ..intake.errors import InputError
from ..intake.table import read_table
from ..model.analysis import analyse
from ..model.results import Results
from ..report.csv_files import write_csv
from ..validation.findings import Count, check_findings, judge
from ..validation.plausibility import assess, profile
from ..validation.settings import HF_COVID_RANGES
from . import provenance, records
from .fitting import write_fit
from .patient_tables import in_file, model_kinds
from .progress import listener
from .runners import open_runner
from .work import Work

_COHORT_FILES = [
    "cohort.csv",
    "cohort.parquet",
    "attrition.csv",
    "code_counts.csv",
    "rejected.csv",
    "rows.csv",
    "input.json",
]


def hash_inputs(work: Work) -> None:
    work.input_state = provenance.input_state(work.study)
    work.inputs = provenance.hash_inputs(work.study)


def _cohort_key(work: Work) -> str:
    settings = provenance.deciding_settings(work.settings)
    code = {name: value for name, value in work.code.items() if name not in ("source/model", "source/report")}
    return work.key(work.input_hashes, settings["extract"], settings["cohort"], code)


def read_input(work: Work) -> None:
    study = work.study
    if study.extract and work.reuse("cohort", _cohort_key(work)):
        listener.get().say(
            f"Inputs and cohort rules are unchanged, so the cohort of {work.cache['cohort'].reused_from} is used"
        )
        return
    work.session.close()
    db = work.session.enter_context(open_database(study.resources, work.restricted))
    if study.table:
        table = read_table(db, study.table, model_kinds(study.table, study.model, "patient_id"), ["patient_id"])
        work.place = table.place
        write_csv(table.frame, work.restricted / "cohort.csv")
        _store_patients(work, table.frame, [], [], table.rows_by_file)
    else:
        work.reading = db, records.read_records(db, study)
        records.write_rejected(work.reading[1].extract, work.restricted)


def _store_patients(
    work: Work, frame: pl.DataFrame, counts: list[Count], caveats: list[str], rows: dict[str, int]
) -> None:
    with (work.restricted / "cohort.parquet").open("wb") as file:
        frame.write_parquet(file)
    work.write_json("input.json", {"rows": rows, "caveats": caveats, "counts": [count._asdict() for count in counts]})


def _counts(work: Work) -> list[Count]:
    return [Count(**count) for count in work.read_json("input.json")["counts"]]


def validate_input(work: Work) -> None:
    if work.reading:
        records.validate_records(work.reading[0], work.study, work.reading[1])
    else:
        check_findings(judge(_counts(work), work.study.validation))


def build_cohort(work: Work) -> None:
    if work.reading:
        db, read = work.reading
        cohort, counts, caveats = records.make_cohort(db, work.study, read)
        records.write_cohort(cohort, work.restricted)
        _store_patients(work, cohort.patients, counts, caveats, read.extract.rows_by_file)
        work.cache["cohort"] = Cached(key=_cohort_key(work), files=_COHORT_FILES)
        if cohort.emptied_at:
            raise InputError(records.emptied(cohort))
    work.reading = None
    work.session.close()
    work.check_inputs_unchanged()


def validate_cohort(work: Work) -> None:
    study, cohort = work.study, work.patients()
    ranges = study.validation.ranges
    if study.extract:
        records.validate_cohort(cohort, study)
        ranges = {name: ends for name, ends in HF_COVID_RANGES.items() if name in cohort.columns} | ranges
    if unknown := [name for name in ranges if name not in cohort.columns or not cohort[name].dtype.is_numeric()]:
        raise InputError(
            f"[validation] ranges: '{unknown[0]}' is not a numeric column of the cohort. Remove or rename it."
        )
    before = json.loads((work.earlier[0] / "restricted" / "profile.json").read_bytes()) if work.previous else None
    plausibility = assess(cohort, ranges, before, study.validation)
    findings = judge(_counts(work) + plausibility.counts, study.validation)
    write_csv(findings, work.restricted / "quality.csv")
    work.write_json("profile.json", profile(cohort))
    work.write_json("expectation_suite.json", plausibility.suite)
    work.write_json("expectation_results.json", plausibility.results)
    work.quality = findings, plausibility.table
    check_findings(findings)


def fit_model(work: Work) -> None:
    study, settings = work.study, provenance.deciding_settings(work.settings)
    key = work.key(
        sha256(work.restricted / "cohort.csv"),
        study.outcome,
        settings["model"],
        work.code["source/model"],
        work.code["source/flows"],
    )
    if work.reuse("model", key):
        listener.get().say(
            f"The cohort and model settings are unchanged, so the fit of {work.cache['model'].reused_from} is used"
        )
    else:
        name = study.input_path.name if study.table else "The cohort"
        with open_runner(study.model.jobs, study.resources.dask_scheduler) as runner, in_file(name, work.place):
            analysis = analyse(work.patients(), study.outcome, study.model, runner)
        work.cache["model"] = Cached(key=key, files=write_fit(analysis, work.restricted))
    work.results = Results.load(work.restricted / "model.json")
    if study.table:
        attrition = pl.DataFrame(list(work.results.attrition.items()), ["step", "patients"], orient="row")
        write_csv(attrition, work.restricted / "attrition.csv")


def write_report(work: Work) -> None:
    from .reporting import write

    shutil.rmtree(work.folder / "release", ignore_errors=True)
    write(work)


def publish(work: Work) -> None:
    rows = work.read_json("input.json")["rows"]
    previous = None
    if work.earlier:
        path = work.earlier[0] / NAME
        previous = Link(run=work.earlier[0].name, manifest_sha256=sha256(path) if path.is_file() else None)
    manifest = Manifest(
        run=run_name(work.created, work.fingerprint),
        study=work.study.name,
        created=work.created.isoformat(),
        fingerprint=work.fingerprint,
        summary=work.summary,
        seed=work.study.model.seed,
        settings=work.settings,
        inputs=[file.model_copy(update={"rows": rows.get(file.path)}) for file in work.inputs],
        code=work.code,
        versions=provenance.versions(),
        timings=work.timings,
        cache=work.cache,
        outputs=[File.of(path, name) for name, path in contents(work.folder).items()],
        previous=previous,
    )
    work.published = Store(work.folder.parent).publish(work.folder, manifest)
