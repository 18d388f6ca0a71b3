"""Fitting a table and writing the result."""

from pathlib import Path

from ..intake.settings import TableSettings
from ..model.analysis import Analysis, analyse
from ..model.parallel import Runner
from ..model.results import Results
from ..model.settings import ModelSettings, Outcome
from ..report.csv_files import write_csv
from .patient_tables import in_file, model_kinds, read_file
from .progress import listener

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


def fit_file(source: TableSettings, settings: ModelSettings, out: Path) -> Results:
    table = read_file(source, model_kinds(source, settings))
    out.mkdir(parents=True, exist_ok=True)  # a bad folder is found before the long work
    with in_file(source.path.name, table.place):
        outcome = Outcome(source.time, source.event, source.group)
        analysis = analyse(table.frame, outcome, settings, Runner(settings.jobs, progress=listener.get().advance))
    write_fit(analysis, out)
    return analysis.results
