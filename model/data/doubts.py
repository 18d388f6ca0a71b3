"""Columns that can be fitted as they are, but probably do not mean what the fit takes them to."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from ...common.spellings import listed_twins, twins
from ..errors import Notice
from ..mixture.settings import ModelSettings, Outcome
from ..numerics.arrays import Array
from .columns import numbers
from .formula_parsing import parse

_HIGH_MISSING_CODES = (9, 88, 98, 99, 99.9, 777, 888, 997, 998, 999, 999.9, 8888, 9998, 9999, 99999, 999999)
_LOW_MISSING_CODES = (-1, -7, -8, -9, -88, -99, -999, -9999)


def declared_levels(settings: ModelSettings) -> list[str]:
    """The columns of the hazard that have levels whatever their type."""
    in_formula = parse(settings.formula).levelled.values() if settings.formula else ()
    return [*in_formula, *filter(None, [settings.strata])]


def doubts(frame: pl.DataFrame, outcome: Outcome, settings: ModelSettings, categories: list[str]) -> Iterator[Notice]:
    """`categories` are the columns that pandas holds as such."""
    levelled = settings.categorical + settings.dependent
    declared, as_levels = settings.continuous + levelled, declared_levels(settings)
    undeclared = [*settings.regressor_columns, *(name for name in settings.case_mix if name not in declared)]
    typed_by_user = [name for name in dict.fromkeys(undeclared) if name not in as_levels]
    yield from _doubtful_types(frame, typed_by_user, [*categories, *levelled])
    for name in dict.fromkeys(filter(None, [outcome.group, *typed_by_user, *levelled, *as_levels])):
        if frame[name].dtype == pl.String and name not in settings.continuous:
            yield from _split_names(frame[name])
    quantities = [name for name in typed_by_user if frame[name].dtype != pl.String]
    for name in dict.fromkeys([outcome.time, *settings.continuous, *quantities]):
        values = numbers(frame[name])
        if codes := _missing_codes(values[~np.isnan(values)]):
            yield Notice(
                f"'{name}' holds {' and '.join(f'{code:g}' for code in codes)}, far from its other values, and was "
                "fitted so; if that stands for a missing value, blank it or declare it missing",
                int(np.isin(values, codes).sum()),
            )


def _doubtful_types(frame: pl.DataFrame, names: Sequence[str], categories: list[str]) -> Iterator[Notice]:
    """A regressor's type decides whether it is one term or a term a level, and is easily the wrong one."""
    for name in names:
        column = frame[name]
        if column.dtype == pl.String:
            words = column.is_not_null() & column.cast(pl.Float64, strict=False).is_null()
            if 0 < column.filter(words).n_unique() < column.n_unique() / 5:
                yield Notice(
                    f"'{name}' holds numbers and some text, first in row {words.arg_true()[0] + 1}, so it has a term "
                    "for each value; for one term, blank that text and give the column as numbers"
                )
        elif name in categories and column.drop_nulls().n_unique() > 2:
            yield Notice(
                f"'{name}' is a category of numbers, so one linear term; give text for a term a level, or for a file "
                "name it in codes"
            )


def _split_names(column: pl.Series) -> Iterator[Notice]:
    if pairs := twins(column.drop_nulls().unique().sort()):
        yield Notice(
            f"In '{column.name}', {listed_twins(pairs)} are fitted apart, but may be spellings of one name; if so, "
            "write one form throughout"
        )


def _missing_codes(values: Array) -> list[float]:
    """Customary codes for a gap, where they lie beyond all the other values, by more than those values span."""
    high, low = (np.isin(values, codes) for codes in (_HIGH_MISSING_CODES, _LOW_MISSING_CODES))
    if len(rest := values[~(high | low)]) == 0 or (span := np.ptp(rest)) == 0:
        return []
    far = (high & (values > rest.max() + span)) | (low & (values < rest.min() - span))
    # A quantity that is never negative otherwise needs no gap before -9, or before -1 unless it starts from 0.
    far |= low & (rest.min() >= 0) & ((values < -1) | (rest.min() > 1))
    return np.unique(values[far]).tolist()
