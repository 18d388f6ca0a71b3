"""Fitting a table and writing the result."""

from pathlib import Path

import polars as pl

from ...common.record_columns import SPARE_COLUMNS
from ...intake.checks.heaped_dates import count_heaped_hospitals
from ...intake.settings import TableSettings
from ...model.api.analysis import Analysis
from ...model.api.results import Results
from ...model.mixture.inputs import prepare
from ...model.mixture.settings import ModelSettings
from ...model.options import column_names_of
from ...validation.findings import describe, judge
from ...validation.settings import ValidationSettings
from ..own_input import refuse_overwriting
from ..patient_tables import counting_left_out, in_file, read_file
from ..runtime.runners import open_runner
from ..stages.fit_model import FIT_FILES, write_fit
from ..study.time_unit import with_time_unit


def fit_file(source: TableSettings, settings: ModelSettings, out: Path) -> tuple[Results, list[str]]:
    """Return the results, and the warnings of reading the table."""
    names = column_names_of(source)
    settings = with_time_unit(settings, source)
    assert source.path
    refuse_overwriting([out / name for name in FIT_FILES], [source.path])
    table = read_file(source, settings.column_uses(names).kinds, spare=SPARE_COLUMNS)
    out.mkdir(parents=True, exist_ok=True)  # a bad folder is found before the long work
    with open_runner(settings.jobs) as runner, in_file(source.name, table.place):
        prepared = counting_left_out(prepare(table.frame, names, settings), table.chosen)
        analysis = Analysis(prepared, settings, runner)
        results = analysis.results()
    assignments = analysis.assignments
    if table.chosen:
        assignments = assignments.with_columns(row=table.chosen.input_rows(assignments["row"]))
    write_fit(results, assignments, out)
    return results, [*table.notes, *_heap_warnings(table.frame, source)]


def _heap_warnings(frame: pl.DataFrame, source: TableSettings) -> list[str]:
    """Give the warning that a study would get from the rule heaped_hospitals."""
    if not (source.admitted and source.ended):
        return []
    patients = frame.select(group=source.group, admitted=source.admitted, ended=source.ended, event=source.event)
    return describe(judge([count_heaped_hospitals(patients)], ValidationSettings()).filter(status="fail"))
