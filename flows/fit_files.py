"""The files of a fit, as `frailmix fit` and a run write them."""

from pathlib import Path

import polars as pl

from ..model.api.results import Results
from ..report.csv_files import write_csv

_OPTIONAL_TABLES = ("sensitivity", "sensitivity_flags")


def write_fit(results: Results, assignments: pl.DataFrame, folder: Path) -> list[str]:
    """Write the tables and the model, and return the names of the files."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "assignments.csv").touch(mode=0o600)
    tables = results.tables | {"assignments": assignments}
    for name, table in tables.items():
        write_csv(table, folder / f"{name}.csv")
    for name in set(_OPTIONAL_TABLES) - set(tables):  # an earlier fit's would pass for this one's
        (folder / f"{name}.csv").unlink(missing_ok=True)
    results.save(folder / "model.json")
    return ["model.json", *(f"{name}.csv" for name in tables)]
