"""Fitting a table and writing the result."""

from pathlib import Path

from ...intake.settings import TableSettings
from ...model.api.analysis import analyse
from ...model.api.results import Results
from ...model.mixture.inputs import prepare
from ...model.mixture.settings import ModelSettings, Outcome
from ...model.numerics.workers import Runner
from ..fit_files import write_fit
from ..patient_tables import in_file, model_kinds, read_file
from ..progress import listener


def fit_file(source: TableSettings, settings: ModelSettings, out: Path) -> tuple[Results, list[str]]:
    """Returns the results, and the warnings of reading the table."""
    table = read_file(source, model_kinds(source, settings))
    out.mkdir(parents=True, exist_ok=True)  # a bad folder is found before the long work
    with in_file(source.name, table.place):
        outcome = Outcome(source.time, source.event, source.group, source.admitted, source.entry)
        analysis = analyse(
            prepare(table.frame, outcome, settings), settings, Runner(settings.jobs, progress=listener.get().advance)
        )
    write_fit(analysis, out)
    return analysis.results, table.notes
