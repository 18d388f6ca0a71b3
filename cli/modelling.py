"""Commands that use the model directly."""

import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from ..model import defaults
from .table_options import Decimal, Missing, Recode, listed, table_settings
from .terminal import Jobs, Json, Seed, columns, finish, note, progress_bars, warn

Method = Annotated[Literal["conditional", "paper"], typer.Option(help="How patients are scored and starts found.")]
Algorithm = Annotated[Literal["cem", "sem"], typer.Option(help="Classification EM or stochastic EM.")]
Starts = Annotated[int, typer.Option(metavar="N", help="k-prototypes starts for each candidate of the grid.")]

# The defaults as a user would type them.
_CLUSTERS = f"{defaults.CLUSTERS[0]}-{defaults.CLUSTERS[-1]}"
_BASELINES, _FRAILTIES = ",".join(defaults.BASELINE), ",".join(defaults.FRAILTY)


def _column(text: str) -> typer.models.OptionInfo:
    return typer.Option(metavar="COL", help=text)


def _list(text: str) -> typer.models.OptionInfo:
    return typer.Option(metavar="A,B", help=text)


def fit(
    table: Annotated[Path, typer.Argument(metavar="TABLE", help="A file with a row a patient.", show_default=False)],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the tables and model.json.")],
    time: Annotated[str, _column("Times to death or censoring.")] = "time",
    event: Annotated[str, _column("1 for a death, 0 for a censored time.")] = "status",
    group: Annotated[str, _column("The hospital.")] = "hospital",
    admitted: Annotated[str | None, _column("Dates of admission, for which hospitals are adjusted.")] = None,
    entry: Annotated[str | None, _column("Times of entry, for left truncation.")] = None,
    regressors: Annotated[str, _list("Columns that multiply the hazard.")] = "",
    formula: Annotated[str | None, typer.Option(help="In their place, such as 'cr(age, df=3) + sex * copd'.")] = None,
    penalty: Annotated[
        Literal["lasso"] | None, typer.Option(help="Keep only the terms that matter in each cluster.")
    ] = None,
    strata: Annotated[str | None, _column("Each of its levels has a baseline of its own.")] = None,
    continuous: Annotated[str, _list("Numeric columns that describe a cluster.")] = "",
    categorical: Annotated[str, _list("Columns of levels that describe a cluster.")] = "",
    dependent: Annotated[str, _list("Binary columns to model together, as an Ising block.")] = "",
    adjust: Annotated[
        str | None, _list("Columns that hospitals are adjusted for; by default every regressor and covariate.")
    ] = None,
    centre: Annotated[
        bool, typer.Option("--centre", help="Put the baseline at the numeric regressors' medians, and not at 0.")
    ] = False,
    clusters: Annotated[str, typer.Option(metavar="G", help="A number such as 3, or a range.")] = _CLUSTERS,
    baseline: Annotated[str, _list("Also loglogistic, inverse-weibull, log-skew-normal, spline and cox.")] = _BASELINES,
    knots: Annotated[str | None, _list("The spline's knots, as times; the outer two are its boundary.")] = None,
    frailty: Annotated[str, _list("none, gamma, inverse-gaussian, positive-stable or lognormal.")] = _FRAILTIES,
    algorithm: Algorithm = defaults.ALGORITHM,
    method: Method = defaults.METHOD,
    starts: Starts = defaults.STARTS,
    start_column: Annotated[str | None, _column("One run from this partition, with no search.")] = None,
    tolerance: Annotated[
        float, typer.Option(help="The relative change in the objective that stops a start.")
    ] = defaults.TOLERANCE,
    min_group_size: Annotated[
        int, typer.Option(metavar="N", help="Leave out hospitals with fewer patients.")
    ] = defaults.MIN_GROUP_SIZE,
    bootstrap: Annotated[
        int, typer.Option(metavar="B", help="Bootstrap replicates of the whole fit.")
    ] = defaults.BOOTSTRAP,
    sensitivity: Annotated[
        bool, typer.Option("--sensitivity", help="Also refit under other reasonable choices.")
    ] = False,
    time_unit: Annotated[str | None, typer.Option(help="The unit of the time column, for labels.")] = None,
    decimal: Decimal = None,
    missing: Missing = None,
    recode: Recode = None,
    codes: Annotated[str, _list("Columns whose numbers are codes, and get a term a level.")] = "",
    quantities: Annotated[str, _list("Columns that are quantities, although they look like codes.")] = "",
    timezone: Annotated[str | None, typer.Option(help="The zone in which an instant has its date.")] = None,
    seed: Seed = defaults.SEED,
    jobs: Jobs = 0,
    as_json: Json = False,
) -> None:
    """Fit the grid to a ready table."""
    given = locals()
    from ..flows.commands.fit import fit_file
    from ..model.api.summary import summarise
    from ..model.mixture.settings import ModelSettings
    from ..report.named_hospitals import verdicts_json

    settings = ModelSettings.checked(**{name: given[name] for name in ModelSettings.model_fields if name in given})
    reading = {name: given[name] for name in ("time", "event", "group", "admitted", "entry", "decimal", "timezone")}
    source = table_settings(missing, recode, path=table, codes=listed(codes), quantities=listed(quantities), **reading)
    with progress_bars():
        results, notes = fit_file(source, settings, out)
    warn(warnings := [*notes, *map(str, results.notices)])
    assert results.comparison
    result = results.headline | verdicts_json(results.tables, results.comparison)
    result |= {
        "loglik": results.selected["loglik"],
        "out": out,
        "warnings": warnings,
    }
    finish(as_json, result, f"{summarise(results, with_warnings=False)}\n\nTables and model.json: {out}")


def predict(
    run: Annotated[
        Path,
        typer.Argument(
            metavar="RUN", help="A run, a study's folder, a fit's folder or a model.json.", show_default=False
        ),
    ],
    patients: Annotated[
        Path, typer.Argument(metavar="PATIENTS", help="A file with the model's covariates.", show_default=False)
    ],
    times: Annotated[str, _list("Times at which to give survival; by default the model's horizon.")] = "",
    frailty: Annotated[
        Literal["hospital", "average", "marginal"] | None,
        typer.Option(
            help=(
                "The patient's own hospital, a frailty of 1, or integrated out. By default hospital if that "
                "column is there, else marginal."
            )
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the CSV here, and not to standard output.")
    ] = None,
    decimal: Decimal = None,
    missing: Missing = None,
    recode: Recode = None,
    as_json: Json = False,
) -> None:
    """Give cluster probabilities and survival for new patients."""
    from ..common.user_errors import InputError
    from ..flows.commands import predict as predicting
    from ..model.api.results import known_time_unit
    from ..report.csv_files import csv_bytes

    try:
        wanted = [float(time) for time in listed(times)]
    except ValueError:
        raise InputError(f"--times '{times}' is not a list of numbers. Write it like 30,60,90.") from None
    results = predicting.open_model(run)
    source = table_settings(missing, recode, path=patients, decimal=decimal)
    warn(predicting.run_warnings(run, results, source))
    table, used, warnings = predicting.predict(results, source, wanted, frailty)
    column = results.mixture.schema.time
    unit = known_time_unit(results.settings, column) or f"the unit of column '{column}'"
    note(f"Survival uses frailty '{used}', with time in {unit}.", "dim")
    warn(warnings)
    if out:
        out.parent.mkdir(parents=True, exist_ok=True)
        out.touch(mode=0o600)
        out.write_bytes(csv_bytes(table))
        finish(
            as_json,
            {"out": out, "patients": table.height, "frailty": used},
            f"Predictions for {table.height:,} patients: {out}",
        )
    elif as_json:
        finish(as_json, {"frailty": used, "predictions": table.rows(named=True)}, "")
    else:
        sys.stdout.buffer.write(csv_bytes(table))


def simulate(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the tables and figures.")] = Path(
        "outputs/simulation"
    ),
    datasets: Annotated[
        int, typer.Option(min=1, max=100_000, metavar="N", help="Tables to draw from the paper's design.")
    ] = 100,
    method: Method = defaults.METHOD,
    algorithm: Algorithm = defaults.ALGORITHM,
    starts: Starts = defaults.STARTS,
    seed: Seed = defaults.SEED,
    jobs: Jobs = 0,
    as_json: Json = False,
) -> None:
    """Repeat the paper's simulation study."""
    from ..flows.commands.simulate import simulation_study

    with progress_bars():
        found = simulation_study(out, datasets, jobs, method=method, algorithm=algorithm, starts=starts, seed=seed)

    def shown(values: list[float]) -> str:
        return ", ".join(f"{value:.3f}" for value in values)

    rows = [
        ("3 clusters selected", f"{found['selected_3']} of {datasets}", "preferred"),
        ("Mean ARI (least)", f"{found['mean_ari']:.3f} ({found['least_ari']:.3f})", "0.882 in 93 of 100"),
        ("Mean misclassified", f"{found['mean_misclassified']:.3f}", "0.039"),
        ("Mean theta (true 0.8, 0.6, 0.4)", shown(found["mean_theta"]), "slightly low"),
        ("The same with known labels", shown(found["mean_theta_known_labels"]), ""),
    ]
    finish(as_json, found | {"out": out}, f"{columns(['', method, 'published'], rows)}\n\nTables and figures: {out}")
