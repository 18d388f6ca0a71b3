"""Fitting a table and writing the result."""

from pathlib import Path

from ...intake.settings import TableSettings
from ...model.api.analysis import Analysis
from ...model.api.results import Results
from ...model.mixture.inputs import prepare
from ...model.mixture.settings import ModelSettings
from ...model.options import column_names_of
from ..patient_tables import in_file, read_file
from ..runtime.runners import open_runner
from ..stages.fit_model import write_fit


def fit_file(source: TableSettings, settings: ModelSettings, out: Path) -> tuple[Results, list[str]]:
    """Return the results, and the warnings of reading the table."""
    names = column_names_of(source)
    table = read_file(source, settings.column_uses(names).kinds)
    out.mkdir(parents=True, exist_ok=True)  # a bad folder is found before the long work
    with open_runner(settings.jobs) as runner, in_file(source.name, table.place):
        analysis = Analysis(prepare(table.frame, names, settings), settings, runner)
        results = analysis.results()
    write_fit(results, analysis.assignments, out)
    return results, table.notes
