"""Commands that set a study up and work on its records, without Prefect."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from .terminal import Json, Preset, Seed, StudyFile, columns, finish, progress_bars, warn

if TYPE_CHECKING:
    import polars as pl

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The study's folder.", show_default=False)]


def init(
    folder: Folder,
    layout: Annotated[
        str, typer.Option(metavar="NAME", help="native, sdo, omop, mimic3, synpuf, or a .toml file.")
    ] = "native",
    preset: Preset = "hf-covid",
    as_json: Json = False,
) -> None:
    """Write a commented study.toml."""
    from ..flows.study.scaffold import write_study

    path = write_study(folder, layout, preset)
    finish(
        as_json,
        {"study": path},
        f"Wrote {path}\nPut the tables in {folder / 'extract'}, then run: frailmix check {path}",
    )


def synth(
    folder: Folder,
    residents: Annotated[
        int, typer.Option(metavar="N", help="People in the registry. The cohort is a few thousand of them.")
    ] = 20_000,
    preset: Preset = "hf-covid",
    seed: Seed = 0,
    kind: Annotated[
        Literal["csv", "parquet"] | None,
        typer.Option("--format", help="By default CSV, and Parquet above a million residents."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Write a synthetic extract and its study.toml."""
    from ..flows.commands.synthesise import synthesise

    with progress_bars():
        path = synthesise(folder, residents, seed, kind or ("csv" if residents <= 1_000_000 else "parquet"), preset)
    result = {"study": path, "true_labels": folder / "true_labels.csv", "residents": residents}
    finish(as_json, result, f"Wrote invented records of {residents:,} residents. Next: frailmix run {path}")


def check(
    study: StudyFile,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also write the findings, and the rows set aside.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Do all that run does before the fit, and report every problem."""
    from ..flows.study.loading import load_study

    settings = load_study(study)
    from ..flows.commands.check import check_input

    with progress_bars():
        checked = check_input(settings, out)
    _warn_of(checked.findings, checked.caveats)
    shown = checked.findings.select("rule", "table", "column", "checked", "failed", "threshold", "status").rows()
    rules = columns(
        ["rule", "table", "column", "checked", "failed", "threshold", "status"],
        [(*r[:5], f"{r[5] * 100:g}%", r[6]) for r in shown],
    )
    accounts = [columns(table.columns, table.rows()) for table in (checked.rows, checked.left_out) if table.height]
    text = "\n\n".join([rules] * bool(shown) + accounts)
    result: dict[str, Any] = {
        "rules": checked.findings.rows(named=True),
        "rows": checked.rows.rows(named=True),
        "left_out": checked.left_out.rows(named=True),
        "warnings": checked.caveats,
    }
    if checked.refusal is None:
        finish(as_json, result | {"passed": True}, f"{text}\n\nThe input can be used.")
        return
    if not as_json:
        print(text)
    checked.refusal.details = result | {"passed": False}
    raise checked.refusal


def cohort(
    study: StudyFile,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write cohort.csv and attrition.csv.")],
    as_json: Json = False,
) -> None:
    """Build the cohort, and write it with its attrition."""
    from ..flows.study.loading import load_study

    settings = load_study(study)
    from ..flows.commands.check import write_cohort

    with progress_bars():
        built, checked = write_cohort(settings, out)
    _warn_of(checked.findings, checked.caveats)
    if checked.refusal:
        warn([f"frailmix run would stop here. {checked.refusal}"])
    assert built.attrition is not None
    size = {"patients": built.patients.height, "hospitals": built.patients[settings.outcome.group or ""].n_unique()}
    result = size | {
        "cohort": out / "cohort.csv",
        "attrition": dict(built.attrition.rows()),
        "emptied_at": built.emptied_at,
    }
    text = (
        f"{columns(['step', 'patients'], built.attrition.rows())}\n\n{size['patients']:,} patients in "
        f"{size['hospitals']:,} hospitals: {out / 'cohort.csv'}"
    )
    finish(as_json, result, text)


def _warn_of(findings: "pl.DataFrame", caveats: list[str]) -> None:
    """Rules that failed without stopping the work, and rows that were set aside or repeated within the threshold."""
    import polars as pl

    from ..validation.findings import describe

    tolerated = (pl.col("status") == "tolerated") & (
        pl.col("fatal") | pl.col("rule").is_in(["repeated_row", "malformed_codes"])
    )
    warn([*describe(findings.filter(tolerated | ((pl.col("status") == "fail") & ~pl.col("fatal")))), *caveats])
