"""Running the paper's simulation study, and writing its tables and figures."""

from pathlib import Path
from typing import Any

import polars as pl

from ...model.paper.simulation_study import simulate
from ...report.csv_files import write_csv
from ...report.figures import save_figures
from ...report.figures.simulation import simulation_figures
from ..runtime.runners import open_runner


def simulation_study(out: Path, datasets: int, jobs: int, **options: Any) -> dict[str, Any]:
    """Run the study, write its tables and figures, and return its headline numbers."""
    out.mkdir(parents=True, exist_ok=True)
    with open_runner(jobs) as runner:
        study = simulate(datasets, runner, **options)
    for name, table in study._asdict().items():
        write_csv(table, out / f"{name}.csv")
    save_figures(simulation_figures(study.bic, study.accuracy, study.estimates), out / "figures")
    theta = study.summary.filter(parameter="theta")
    accuracy = study.accuracy.select(
        mean_ari=pl.mean("ari"), least_ari=pl.min("ari"), mean_misclassified=pl.mean("misclassified")
    )
    return {
        "datasets": datasets,
        "selected_3": study.bic.filter("selected", clusters=3).height,
        **accuracy.row(0, named=True),
        "mean_theta": theta["mean"].to_list(),
        "mean_theta_known_labels": theta["mean_known_labels"].to_list(),
    }
