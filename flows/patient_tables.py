"""Reading a file with a row a patient for the model, and giving the model's complaints as places in that file."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from ..common.user_errors import InputError
from ..intake.database import open_database
from ..intake.delivery.tables import find_at
from ..intake.patient_table import TABLE, PatientTable, read_table
from ..intake.settings import DatabaseSettings, TableSettings
from ..intake.table_text import Kind
from ..model.data.doubts import declared_levels
from ..model.errors import BadValue, ModelError
from ..model.mixture.settings import ModelSettings


def column_kinds(*uses: tuple[Iterable[str | None], Kind]) -> dict[str, Kind]:
    """How each column is to be read. A later use overrides an earlier one."""
    return {name: kind for names, kind in uses for name in names if name}


def model_kinds(table: TableSettings, model: ModelSettings, *ids: str) -> dict[str, Kind]:
    return column_kinds(
        (ids, "id"),
        ([table.admitted], "date"),
        ([*model.regressor_columns, *(model.adjust or ())], "any"),
        ([*model.categorical, *model.dependent, model.start_column, *declared_levels(model)], "level"),
        ([*model.continuous, table.time, table.entry], "number"),
        ([table.event], "event"),
        ([table.group], "hospital"),
    )


def read_file(table: TableSettings, kinds: dict[str, Kind], optional: Sequence[str] = ()) -> PatientTable:
    assert table.path
    with open_database(DatabaseSettings()) as db:
        return read_table(db, table, find_at(table.path, TABLE), kinds, optional)


class BadCell(InputError):
    """The model refused one value of a file."""

    def __init__(self, message: str, column: str) -> None:
        super().__init__(message)
        self.column = column


@contextmanager
def in_file(name: str, place: Callable[[str, int], str]) -> Iterator[None]:
    """Give the model's complaints about a frame as complaints about its file."""
    try:
        yield
    except BadValue as error:
        raise BadCell(f"{place(error.column, error.row)}: {error.problem}", error.column) from None
    except ModelError as error:
        raise InputError(f"{name}: {error}") from None
