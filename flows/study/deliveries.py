"""Finding a study's input."""

from pathlib import Path

from ...intake.delivery.tables import Delivery, copy_from_database, find_at, find_in_folder
from ...intake.extract import wanted_tables
from ...intake.patient_table import TABLE, wanted_table
from .study_file import Study


def find_files(study: Study) -> Delivery:
    """Find the study's input files. A study that reads a database has none."""
    if (path := study.source.path) is None:
        return Delivery({})
    return find_in_folder(path, wanted_tables(study.layout)) if study.extract else find_at(path, TABLE)


def copy_database(study: Study, folder: Path) -> Delivery:
    wanted = wanted_table(study.table, list(study.table_kinds)) if study.table else wanted_tables(study.layout)
    return copy_from_database(study.source, wanted, study.resources, folder)
