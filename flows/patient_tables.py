"""Reading a file with a row a patient for the model, and giving the model's errors as places in that file."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

from ..common.column_kinds import Kind
from ..common.user_errors import InputError
from ..intake.database import open_database
from ..intake.delivery.tables import find_at
from ..intake.ready.chosen_rows import STEP, ChosenRows
from ..intake.ready.reading import TABLE, PatientTable, read_table
from ..intake.settings import DatabaseSettings, TableSettings
from ..model.errors import BadValue, ModelError, Notice

if TYPE_CHECKING:
    from ..model.mixture.inputs import Prepared


def read_file(
    table: TableSettings, kinds: dict[str, Kind], optional: Sequence[str] = (), spare: Sequence[str] = ()
) -> PatientTable:
    assert table.path
    with open_database(DatabaseSettings()) as db:
        return read_table(db, table, find_at(table.path, TABLE), kinds, optional, spare)


def counting_left_out(prepared: "Prepared", chosen: ChosenRows | None) -> "Prepared":
    """Add the rows that `where` left out to the attrition and the warnings, where a report rounds their number."""
    if chosen is None:
        return prepared
    later = {step: patients for step, patients in prepared.attrition.items() if step != "rows"}
    attrition = {"rows": chosen.kept.len(), STEP: prepared.attrition["rows"], **later}
    notices = [Notice(warning, rows) for warning, rows in chosen.left_out.items()]
    return replace(prepared, attrition=attrition, notices=[*notices, *prepared.notices])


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
