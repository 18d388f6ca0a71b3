"""Commands that use the model directly."""

import sys
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from ..common.user_errors import InputError
from ..model.options import ColumnNames
from .model_options import OPTIONS, Decimal, Encoding, Missing, Recode, Where, listed, table_settings, with_options
from .terminal import Jobs, Json, Seed, columns, finish, note, progress_bars, warn

_ONLY_IN_STUDY_FILES = (
    "max_iterations",
    "sem_iterations",
    "burn_in",
    "false_discovery_rate",
    "horizon",
    "min_cluster_",
)
_OF_FIT = [name for name in OPTIONS if not name.startswith((*_ONLY_IN_STUDY_FILES, "seed", "jobs"))]


def _list(text: str) -> typer.models.OptionInfo:
    return typer.Option(metavar="A,B", help=text)


@with_options(*_OF_FIT)
def fit(
    table: Annotated[Path, typer.Argument(metavar="TABLE", help="A file with a row a patient.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the tables and model.json.")],
    ended: Annotated[
        str | None,
        typer.Option(
            metavar="COL",
            help="The column of dates of the event or of censoring, in place of --time. The time is then the days from "
            "--admitted to it.",
        ),
    ] = None,
    where: Where = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    missing: Missing = None,
    recode: Recode = None,
    codes: Annotated[str, _list("Columns whose numbers are codes. Each value gets its own effect.")] = "",
    quantities: Annotated[str, _list("Columns that are quantities, although they look like codes.")] = "",
    timezone: Annotated[
        str | None, typer.Option(help="The time zone in which to read the date of a timestamp.")
    ] = None,
    seed: Seed = 0,
    jobs: Jobs = 0,
    as_json: Json = False,
    **options: Any,
) -> None:
    """Fit the grid to a ready table."""
    from ..flows.commands.fit import fit_file
    from ..model.api.summary import summarise
    from ..model.mixture.settings import ModelSettings
    from ..report.named_hospitals import verdicts_json

    reading = {name: options.pop(name) for name in vars(ColumnNames())}
    reading |= {"decimal": decimal, "timezone": timezone, "codes": listed(codes), "quantities": listed(quantities)}
    settings = ModelSettings.checked(**options, seed=seed, jobs=jobs)
    source = table_settings(missing, recode, where, path=table, ended=ended, encoding=encoding, **reading)
    with progress_bars():
        results, notes = fit_file(source, settings, out)
    warn(warnings := [*notes, *map(str, results.notices)])
    comparison = results.comparison
    assert comparison
    result = results.headline | verdicts_json(
        results.tables, comparison.adjusted_for, comparison.by_date, results.words
    )
    result |= {"loglik": results.selected["loglik"], "out": out, "warnings": warnings}
    finish(as_json, result, f"{summarise(results, with_warnings=False)}\n\nTables and model.json: {out}")


def predict(
    run: Annotated[
        Path, typer.Argument(metavar="RUN", help="A run, a study's folder, a fit's folder or a model.json.")
    ],
    patients: Annotated[Path, typer.Argument(metavar="PATIENTS", help="A file with the model's covariates.")],
    times: Annotated[str, _list("Times at which to give survival; by default the model's horizon.")] = "",
    frailty: Annotated[
        Literal["hospital", "average", "marginal"] | None,
        typer.Option(
            help="Use the frailty of the patient's own hospital, use a frailty of 1, or integrate it out. By default "
            "it is hospital if the file has that column, and otherwise marginal."
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the CSV here, and not to standard output.")
    ] = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    missing: Missing = None,
    recode: Recode = None,
    as_json: Json = False,
) -> None:
    """Give cluster probabilities and survival for new patients. With a competing event, give both risks too."""
    from ..flows.commands import predict as predicting
    from ..flows.own_input import refuse_overwriting
    from ..report.csv_files import csv_bytes

    try:
        wanted = [float(time) for time in listed(times)]
    except ValueError:
        raise InputError(f"--times '{times}' is not a list of numbers. Write it like 30,60,90.") from None
    results, stored_run = predicting.open_model(run)
    if out:
        refuse_overwriting([out], [patients, stored_run or predicting.model_file(run)])
    source = table_settings(missing, recode, path=patients, decimal=decimal, encoding=encoding)
    if stored_run:
        warn(predicting.run_warnings(stored_run, results, source))
    table, used, warnings = predicting.predict(results, source, wanted, frailty)
    column = results.mixture.schema.time
    unit = results.settings.known_time_unit(column) or f"the unit of column '{column}'"
    note(f"Survival uses frailty '{used}', with time in {unit}.", "dim")
    warn(warnings)
    if out:
        out.parent.mkdir(parents=True, exist_ok=True)
        out.touch(mode=0o600)
        out.write_bytes(csv_bytes(table))
        result = {"out": out, "patients": table.height, "frailty": used}
        finish(as_json, result, f"Predictions for {table.height:,} patients: {out}")
    elif as_json:
        finish(as_json, {"frailty": used, "predictions": table.rows(named=True)}, "")
    else:
        sys.stdout.buffer.write(csv_bytes(table))


@with_options("method", "algorithm", "starts")
def simulate(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the tables and figures.")] = Path(
        "outputs/simulation"
    ),
    datasets: Annotated[
        int, typer.Option(min=1, max=100_000, metavar="N", help="Tables to draw from the paper's design.")
    ] = 100,
    seed: Seed = 0,
    jobs: Jobs = 0,
    as_json: Json = False,
    **options: Any,
) -> None:
    """Repeat the paper's simulation study."""
    from ..flows.commands.simulate import simulation_study

    with progress_bars():
        found = simulation_study(out, datasets, jobs, seed=seed, **options)

    def shown(values: list[float]) -> str:
        return ", ".join(f"{value:.3f}" for value in values)

    rows = [
        ("3 clusters selected", f"{found['selected_3']} of {datasets}", "preferred"),
        ("Mean ARI (least)", f"{found['mean_ari']:.3f} ({found['least_ari']:.3f})", "0.882 in 93 of 100"),
        ("Mean misclassified", f"{found['mean_misclassified']:.3f}", "0.039"),
        ("Mean theta (true 0.8, 0.6, 0.4)", shown(found["mean_theta"]), "slightly low"),
        ("The same with known labels", shown(found["mean_theta_known_labels"]), ""),
    ]
    table = columns(["", options["method"], "published"], rows)
    finish(as_json, found | {"out": out}, f"{table}\n\nTables and figures: {out}")
