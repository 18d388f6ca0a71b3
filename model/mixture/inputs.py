"""From a table to the arrays that the mixture is fitted to."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import polars as pl

from ..data.columns import bad_value, few_levels, interval_levels, level_codes, levels_of, numbers, whole_numbers
from ..data.formula import FittedFormula
from ..data.outcome import Outcome
from ..data.patients import CheckedTable, Patients
from ..data.schema import Covariates, Schema
from ..errors import ModelError, Notice, naming_rows
from ..numerics.arrays import Array, dense_rank
from ..options import ColumnNames
from .estimation.fit_data import FitData
from .families.blocks.counts import MAX_COUNT, ceiling_of
from .families.spans import SPLINE
from .families.spline import chosen_knots
from .fitted import Margins
from .settings import MAX_CLUSTERS, ModelSettings

_MAX_STRATA = 10


@dataclass(frozen=True)
class Prepared(Patients):
    """The patients, with the mixture's columns in the same order."""

    data: FitData
    start: Array | None
    margins: Margins
    ranges: dict[str, list[float]]
    everyone: Patients | None
    """The patients whom the verdicts are about, if they are more than these. They include the incomplete rows."""


def prepare(table: Any, names: ColumnNames, settings: ModelSettings, in_hospital: bool = False) -> Prepared:
    """Read the table, and raise `ModelError` for every problem that can be found without fitting."""
    checked = CheckedTable(table, settings.column_uses(names), settings, in_hospital)
    patients, frame, everyone = checked.complete(), checked.frame, None
    if len(patients) < frame.height:
        frame = frame[patients.rows]
        if names.group and len(judged := checked.everyone()) > len(patients):
            everyone = judged.sorted_by_case_mix()
    with naming_rows(patients.rows):
        schema = _schema(frame, names, settings, interval_levels(table))
        design, profile = schema.design(frame), schema.covariates(frame)
    outcome, stratum = patients.outcome, schema.strata_of(frame)
    _check_strata(schema, stratum, outcome)
    knots = chosen_knots(outcome.time[outcome.event], settings.knots) if SPLINE in settings.baseline else ()
    _check_continuous(schema, profile.continuous)
    patients.notices.extend(_duplicates(schema, profile.categorical))

    describing = [column for block in profile for column in block.T]
    patients, order = patients.sorted_by([*design.T, *describing, outcome.entry, stratum])
    data = FitData.scaled(
        replace(schema, groups=patients.group_names, follow_up=patients.follow_up),
        patients.outcome,
        None if stratum is None else stratum[order],
        patients.group,
        design.T.take(order, axis=1).T,
        Covariates(*(block[order] for block in profile)),
        settings.centre,
        knots,
    )
    start = _partition(frame[settings.start_column])[order] if settings.start_column else None
    margins, ranges = _margins(schema, frame), _ranges(schema, frame)
    return Prepared(**vars(patients), data=data, start=start, margins=margins, ranges=ranges, everyone=everyone)


def _partition(column: pl.Series) -> Array:
    if len(levels := levels_of(column)) > MAX_CLUSTERS:
        raise ModelError(f"Column '{column.name}' has over {MAX_CLUSTERS} values. Name a column of cluster numbers.")
    return level_codes(column, levels)


def _schema(frame: pl.DataFrame, names: ColumnNames, settings: ModelSettings, ordered: dict[str, list[str]]) -> Schema:
    """Fix the levels of each column. `ordered` has those of the columns from `pd.cut`, which keep their order."""

    def levels(name: str) -> list[str]:
        found = few_levels(frame[name])
        return sorted(found, key=ordered[name].index) if name in ordered else found

    regressors = {
        name: levels(name) if frame[name].dtype == pl.String or name in settings.hazard_levels else None
        for name in settings.regressor_columns
    }
    dependent = {name: few_levels(frame[name]) for name in settings.dependent}
    for name, found in dependent.items():
        if len(found) != 2:
            raise ModelError(f"Column '{name}' has {len(found)} levels, and a dependent column needs exactly 2.")
    return Schema(
        names.time,
        names.event,
        names.group,
        regressors=regressors,
        continuous={name: float(np.median(numbers(frame[name]))) for name in settings.continuous},
        categorical={name: levels(name) for name in settings.independent},
        dependent=dependent,
        groups=[],
        entry=names.entry,
        strata=settings.strata,
        strata_levels=levels(settings.strata) if settings.strata else None,
        formula=FittedFormula.of(settings.formula, frame, regressors, settings.strata) if settings.formula else None,
        competing=None if names.competing is None else int(names.competing),
        outcome=names.outcome,
        person=names.person,
        counts={name: _ceiling(frame[name]) for name in settings.counts},
    )


def _check_strata(schema: Schema, stratum: Array | None, outcome: Outcome) -> None:
    levels = schema.strata_levels or []
    if len(levels) > _MAX_STRATA:
        raise ModelError(
            f"Column '{schema.strata}' has {len(levels)} levels. Merge it into at most {_MAX_STRATA} strata."
        )
    for number, level in enumerate(levels):
        if len(np.unique(outcome.time[outcome.event & (stratum == number)])) < 2:
            raise ModelError(
                f"Stratum '{level}' of '{schema.strata}' has fewer than 2 distinct times of {outcome.words.event}, so "
                "it cannot have a baseline of its own. Merge it with another."
            )


def _check_continuous(schema: Schema, values: Array) -> None:
    names = list(schema.continuous)
    for index, name in enumerate(names):
        if np.ptp(values[:, index]) == 0:
            raise ModelError(f"Column '{name}' is constant, so it has no variance. Remove it from continuous.")
        if index and np.linalg.eigvalsh(np.corrcoef(values[:, : index + 1].T))[0] < 1e-9:
            raise ModelError(
                f"Column '{name}' duplicates, or is a linear combination of, {', '.join(names[:index])}. "
                "Remove it from continuous."
            )


def _ceiling(column: pl.Series) -> int:
    """Check a column of counts, and return its ceiling."""
    values = whole_numbers(column)
    if (too_high := values > MAX_COUNT).any():
        problem = f"a count may be at most {MAX_COUNT:,}. Give it in a coarser unit, or list it under continuous."
        raise bad_value(column.name, too_high, problem)
    if len(np.unique(values)) < 3:
        raise ModelError(
            f"Column '{column.name}' has fewer than 3 different values. Move it from counts to categorical."
        )
    return ceiling_of(values)


def _duplicates(schema: Schema, codes: Array) -> Iterator[Notice]:
    columns = zip(schema.categorical.items(), codes.T, strict=True)
    for ((one, levels), a), ((other, other_levels), b) in combinations(columns, 2):
        if len(levels) == len(other_levels) == dense_rank([a, b]).max() + 1 > 1:
            yield Notice.about_clusters(
                "'{one}' and '{other}' duplicate each other, which can create false {cluster}s. Remove one of them",
                one=one,
                other=other,
            )


def _margins(schema: Schema, frame: pl.DataFrame) -> Margins:
    """Describe the regressors that no block models, to draw new patients and to notice unusual values."""
    margins: Margins = {}
    levelled = schema.regressors | ({schema.strata: schema.strata_levels} if schema.strata else {})
    for name in (name for name in levelled if name not in schema.profile_columns):
        if levels := levelled[name]:
            counts = np.bincount(level_codes(frame[name], levels))
            margins[name] = {"values": levels, "shares": (counts / frame.height).tolist()}
            continue
        column = np.sort(numbers(frame[name]))
        if len(firsts := np.flatnonzero(np.diff(column, prepend=-np.inf))) <= 10:
            shares = np.diff(firsts, append=len(column)) / len(column)
            margins[name] = {"values": column[firsts].tolist(), "shares": shares.tolist()}
        else:
            margins[name] = {"normal": [float(column.mean()), float(column.std())]}
    return margins


def _ranges(schema: Schema, frame: pl.DataFrame) -> dict[str, list[float]]:
    """Return each numeric column's range, widened to whole SDs, since an exact end would be one patient's value."""
    ranges = {}
    numeric = [name for name, levels in schema.regressors.items() if not levels]
    for name in dict.fromkeys([*schema.continuous, *numeric]):
        values = numbers(frame[name])
        step = float(f"{values.std():.1g}") or 1.0
        ranges[name] = [float(np.floor(values.min() / step) * step), float(np.ceil(values.max() / step) * step)]
    return ranges
