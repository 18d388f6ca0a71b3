"""The files of a fit, as `frailmix fit` and a run write them."""

from pathlib import Path

from ..model.api.analysis import Analysis
from ..report.csv_files import write_csv

_OPTIONAL_TABLES = ("sensitivity", "sensitivity_flags")


def write_fit(analysis: Analysis, folder: Path) -> list[str]:
    """Returns the names of the files."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "assignments.csv").touch(mode=0o600)
    tables = analysis.results.tables | {"assignments": analysis.assignments}
    for name, table in tables.items():
        write_csv(table, folder / f"{name}.csv")
    for name in set(_OPTIONAL_TABLES) - set(tables):  # an earlier fit's would pass for this one's
        (folder / f"{name}.csv").unlink(missing_ok=True)
    analysis.results.save(folder / "model.json")
    return ["model.json", *(f"{name}.csv" for name in tables)]
