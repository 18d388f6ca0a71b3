"""Reading a file with a row a patient for the model, and giving the model's errors as places in that file."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from ..common.column_kinds import Kind
from ..common.user_errors import InputError
from ..intake.database import open_database
from ..intake.delivery.tables import find_at
from ..intake.patient_table import TABLE, PatientTable, read_table
from ..intake.settings import DatabaseSettings, TableSettings
from ..model.errors import BadValue, ModelError


def read_file(table: TableSettings, kinds: dict[str, Kind], optional: Sequence[str] = ()) -> PatientTable:
    assert table.path
    with open_database(DatabaseSettings()) as db:
        return read_table(db, table, find_at(table.path, TABLE), kinds, optional)


@contextmanager
def in_file(name: str, place: Callable[[str, int], str], advice: dict[str, str] | None = None) -> Iterator[None]:
    """Turn the model's errors about a frame into errors about its file. `advice` has a remedy for some columns."""
    try:
        yield
    except BadValue as error:
        remedy = f" {advice[error.column]}" if advice and error.column in advice else ""
        raise InputError(f"{place(error.column, error.row)}: {error.problem}{remedy}") from None
    except ModelError as error:
        raise InputError(f"{name}: {error}") from None
