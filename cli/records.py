"""Commands that set a study up and work on its records, without Prefect."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from .terminal import Json, Outcome, Preset, Seed, StudyFile, columns, finish, progress_bars, warn

if TYPE_CHECKING:
    from ..flows.commands.check import Checked

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The study's folder.")]


def init(
    folder: Folder,
    layout: Annotated[
        str,
        typer.Option(metavar="NAME", help="The records' layout: native, sdo, omop, mimic3, synpuf, or a .toml file."),
    ] = "native",
    preset: Preset = "hf-covid",
    outcome: Outcome = "death",
    as_json: Json = False,
) -> None:
    """Write a new study.toml, with a comment on each setting."""
    from ..flows.study.scaffold import write_study

    path = write_study(folder, layout, preset, outcome)
    text = f"Wrote {path}\nPut the tables in {folder / 'extract'}, then run: frailmix check {path}"
    finish(as_json, {"study": path}, text)


def synth(
    folder: Folder,
    residents: Annotated[
        int, typer.Option(metavar="N", help="The number of people in the registry. A few thousand form the cohort.")
    ] = 20_000,
    preset: Preset = "hf-covid",
    outcome: Outcome = "death",
    seed: Seed = 0,
    kind: Annotated[
        Literal["csv", "parquet"] | None,
        typer.Option("--format", help="The files' format. The default is CSV, or Parquet above a million residents."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Write a synthetic extract and its study.toml."""
    from ..flows.commands.synthesise import TRUE_KINDS, synthesise

    with progress_bars():
        kind = kind or ("csv" if residents <= 1_000_000 else "parquet")
        path = synthesise(folder, residents, seed, kind, preset, outcome=outcome)
    result = {"study": path, "true_labels": folder / "true_labels.csv", "residents": residents}
    if (folder / TRUE_KINDS).exists():
        result["true_kinds"] = folder / TRUE_KINDS
    finish(as_json, result, f"Wrote invented records of {residents:,} residents. Now run: frailmix run {path}")


def check(
    study: StudyFile,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also write the findings and the rejected rows to this folder.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Check the input as run does before it fits a model, and report every problem."""
    from ..flows.study.programme import Programme, load_plan

    plan = load_plan(study)
    import polars as pl

    from ..flows.commands.check import check_input, check_programme

    with progress_bars():
        checked, indicators = (
            check_programme(plan, out) if isinstance(plan, Programme) else (check_input(plan, out), {})
        )
    _warn_of(checked)
    shown = ["rule", "table", "column", "checked", "failed", "threshold", "status"]
    rules = checked.findings.select(*shown, *(["indicators"] if indicators else []))
    rules = rules.with_columns(threshold=pl.Series([f"{share * 100:g}%" for share in rules["threshold"]]))
    tables = [table for table in (rules, checked.rows, checked.left_out) if table.height]
    text = "\n\n".join(columns(table.columns, table.rows()) for table in tables)
    result: dict[str, Any] = {
        "rules": checked.findings.rows(named=True),
        "rows": checked.rows.rows(named=True),
        "left_out": checked.left_out.rows(named=True),
        "warnings": checked.caveats,
    }
    if indicators:
        sizes = {name: one.cohort.patients.height if one.cohort else None for name, one in indicators.items()}
        result["indicators"] = {name: {"patients": size} for name, size in sizes.items()}
        text += f"\n\n{columns(['indicator', 'patients'], list(sizes.items()))}"
    if checked.refusal is None:
        finish(as_json, result | {"passed": True}, f"{text}\n\nThe input can be used.")
        return
    if not as_json:
        print(text)
    checked.refusal.details = result | {"passed": False}
    raise checked.refusal


def cohort(
    study: StudyFile,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for cohort.csv and attrition.csv.")],
    as_json: Json = False,
) -> None:
    """Build the cohort, and write it with the number of patients left after each step."""
    from ..flows.study.loading import load_study

    settings = load_study(study)
    from ..flows.commands.check import write_cohort

    with progress_bars():
        built, checked = write_cohort(settings, out)
    _warn_of(checked)
    if checked.refusal:
        warn([f"frailmix run would stop here. {checked.refusal}"])
    assert built.attrition is not None
    size = {
        "patients": built.patients.height,
        "hospitals": built.patients[settings.column_names.group or ""].n_unique(),
    }
    result = size | {
        "cohort": out / "cohort.csv",
        "attrition": dict(built.attrition.rows()),
        "emptied_at": built.emptied_at,
    }
    text = (
        f"{columns(['step', 'patients'], built.attrition.rows())}\n\n{size['patients']:,} patients in "
        f"{size['hospitals']:,} hospitals were written to {out / 'cohort.csv'}"
    )
    finish(as_json, result, text)


def _warn_of(checked: "Checked") -> None:
    """Warn of rules that failed without stopping the work, and of the few bad rows that were tolerated."""
    import polars as pl

    from ..validation.findings import describe

    status, fatal = pl.col("status"), pl.col("fatal")
    tolerated = (status == "tolerated") & (fatal | pl.col("rule").is_in(["repeated_row", "malformed_codes"]))
    warn([*describe(checked.findings.filter(tolerated | ((status == "fail") & ~fatal))), *checked.caveats])
