"""A ready table's `where`: which of its rows are kept, and an account of those that are not."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from ...common.spellings import one_spelling
from ...common.user_errors import InputError
from ..problems import Problems
from ..values.scalars import key
from .text import TableText

STEP = "chosen"
"""The name of this step in the attrition table."""


@dataclass(frozen=True)
class ChosenRows:
    kept: pl.Series
    """Whether each row of the input is kept."""
    left_out: dict[str, int]
    """Each warning to give, with the number of rows that it is about. Each row is counted once."""
    passed_over: pl.DataFrame | None
    """The `patient_id` of each row that was left out, and the `step` at which. It is None without that column."""

    def input_rows(self, rows: pl.Series) -> pl.Series:
        """Turn numbers of the kept rows into numbers of the input's rows. Both count from 1."""
        return (self.kept.arg_true().cast(pl.Int64) + 1).gather(rows - 1).alias(rows.name)


def choose_rows(text: TableText, where: Mapping[str, Sequence[str]], table_name: str) -> ChosenRows:
    """Keep the rows that have one of the listed values in every column of `where`."""
    problems, left_out = Problems(), {}
    kept = pl.repeat(True, text.frame.height, eager=True)
    for name, values in where.items():
        with problems.noted():
            fails = kept & ~_has_one_of(text, name, values, table_name)
            blank = text.frame[name].is_null()
            left_out[f"The setting 'where' left out the rows with another value in '{name}'"] = (fails & ~blank).sum()
            left_out[f"The setting 'where' left out the rows with a missing value in '{name}'"] = (fails & blank).sum()
            kept &= ~fails
    problems.raise_any()
    if not kept.any():
        columns = " and ".join(f"'{name}'" for name in where)
        raise InputError(
            f"{table_name}: no row has a listed value in {columns} together, so the setting 'where' leaves no rows. "
            "List more values, or fewer columns."
        )
    passed_over = None
    if "patient_id" in text.frame.columns:
        passed_over = text.frame.filter(~kept).select("patient_id").with_columns(step=pl.lit(STEP))
    return ChosenRows(kept, {warning: int(rows) for warning, rows in left_out.items() if rows}, passed_over)


def _has_one_of(text: TableText, name: str, values: Sequence[str], table_name: str) -> pl.Series:
    """Mark the rows that have one of the values. A value that no row has is refused, since it may be misspelt."""
    column = text.frame[name].fill_null("")
    cells = {cell: one_spelling(cell) for cell in column.unique()}
    chosen: list[str] = []
    for value in values:
        if not (found := _matching(value, cells)):
            advice = "Correct the value, or remove it."
            if any(source.find(name)[0] in source.labels for source in text.sources):
                advice += " The column has labels, so try the label in place of the code, exactly as the file has it."
            raise InputError(
                f"{table_name}, column '{name}': no row has the value '{value}', which the setting 'where' lists. "
                + advice
            )
        chosen += found
    return column.is_in(chosen)


def _matching(value: str, cells: Mapping[str, str]) -> list[str]:
    """Return the cells that a value stands for. `*` stands for any text, but never matches a blank cell."""
    wanted = key(one_spelling(value))
    if "*" not in wanted:
        return [cell for cell, spelled in cells.items() if key(spelled) == wanted]
    pattern = re.compile(".*".join(map(re.escape, wanted.split("*"))))
    # A number keeps its leading zeros here, since 03* and 3* stand for different codes.
    return [
        cell
        for cell, spelled in cells.items()
        if cell and pattern.fullmatch(spelled if spelled.isdecimal() else key(spelled))
    ]
