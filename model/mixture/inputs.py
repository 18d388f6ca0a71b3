"""From a table as it comes to the arrays of a fit, saying what was changed or left out."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import polars as pl

from ..data.case_mix import CaseMix
from ..data.columns import (
    days,
    entry_times,
    events,
    follow_up,
    interval_levels,
    level_codes,
    levels_of,
    numbers,
    pandas_categories,
    select,
)
from ..data.doubts import declared_levels, doubts
from ..data.formula import FittedFormula
from ..data.schema import Covariates, Schema
from ..errors import ModelError, Notice, naming_rows
from ..numerics.arrays import Array, dense_rank
from .estimation.fit_data import FitData
from .families.spans import SPLINE, Spans
from .families.spline import chosen_knots
from .fitted import Margins
from .margins import margins_of, ranges_of
from .settings import MAX_CLUSTERS, ModelSettings, Outcome

_MAX_LEVELS, _MAX_STRATA = 50, 10


@dataclass(frozen=True)
class Prepared:
    data: FitData
    case_mix: CaseMix
    rows: Array
    """Where each patient of `data` stands in the user's table, from 0."""
    start: Array | None
    least_time: float
    """What a time of 0 becomes."""
    margins: Margins
    ranges: dict[str, list[float]]
    attrition: dict[str, int]
    notices: list[Notice]


def prepare(table: Any, outcome: Outcome, settings: ModelSettings) -> Prepared:
    """Raises `ModelError` for every fault that can be found without fitting."""
    notices: list[Notice] = []
    for name in (*settings.covariates, *settings.case_mix):
        if name in (outcome.time, outcome.event, outcome.group):
            raise ModelError(f"Column '{name}' is the time, event or group, so it cannot also be a covariate.")
    if outcome.admitted and outcome.admitted in (outcome.time, outcome.event, outcome.group):
        raise ModelError(f"Column '{outcome.admitted}' is the time, event or group, so it cannot also be admitted.")
    if outcome.entry and outcome.entry in (outcome.time, outcome.event, outcome.group, outcome.admitted):
        raise ModelError(
            f"Column '{outcome.entry}' is the entry, so it cannot also be the time, event, group or admitted."
        )
    regressors = settings.regressor_columns
    names = (*outcome[:3], outcome.entry, *regressors, *settings.covariates, *settings.case_mix)
    frame = select(table, [name for name in (*names, settings.start_column) if name is not None])
    # Values are checked before any row goes, so that messages give the user's own row numbers.
    time, event = follow_up(frame, outcome.time), events(frame[outcome.event])
    entry = entry_times(frame, outcome.entry, time)
    dates = days(table, outcome.admitted) if outcome.admitted else None
    if dates is not None and dates.name not in frame.columns:
        frame = frame.with_columns(dates)
    typed_by_content = [name for name in (*regressors, *settings.case_mix) if frame[name].dtype != pl.String]
    for name in dict.fromkeys((*settings.continuous, *typed_by_content)):
        numbers(frame[name])
    notices += doubts(frame, outcome, settings, pandas_categories(table))

    rows, attrition = _usable_rows(frame, outcome.group, settings.min_group_size, notices)
    frame, time, event = frame[rows] if len(rows) < frame.height else frame, time[rows], event[rows]
    if not event.any():
        raise ModelError(f"Column '{outcome.event}' has no deaths, so there is no hazard to estimate.")
    if not time.any():
        raise ModelError(f"Column '{outcome.time}' is 0 in every row. Give the time to death or censoring.")
    least_time = float(time[time > 0].min() / 2)
    if zeros := int((time == 0).sum()):
        time = np.maximum(time, least_time)
        notices.append(Notice(f"Times of 0 in '{outcome.time}' became half the least positive time", zeros))

    with naming_rows(rows):
        schema = _schema(frame, outcome, settings, interval_levels(table))
        design, profile = schema.design(frame), schema.covariates(frame)
    spans = Spans(time, None if entry is None else entry[rows], schema.strata_of(frame))
    _check_strata(schema, spans, event)
    knots = chosen_knots(time[event], settings.knots) if SPLINE in settings.baseline else ()
    _check_covariates(schema, profile, notices)
    case_mix = _case_mix(frame, settings, None if dates is None else dates[rows])
    group = level_codes(frame[outcome.group], schema.groups) if outcome.group else np.zeros(len(rows), dtype=np.int64)
    content = [time, event, *design.T, *(column for part in profile for column in part.T)]
    content += [part for part in (spans.entry, spans.stratum) if part is not None]
    order, group, old_codes = _canonical(content, case_mix.arrays, group)
    schema = replace(schema, groups=[schema.groups[code] for code in old_codes])
    profile = Covariates(*(part[order] for part in profile))
    design = design.T.take(order, axis=1).T
    data = FitData.scaled(
        schema, spans.take(order), event[order], group[order], design, profile, settings.centre, knots
    )
    start = None
    if settings.start_column:
        column = frame[settings.start_column]
        start = level_codes(column, levels_of(column))[order]
        if start.max() >= MAX_CLUSTERS:
            raise ModelError(f"Column '{settings.start_column}' has over {MAX_CLUSTERS} values; name a partition.")
    return Prepared(
        data,
        case_mix.take(order),
        rows[order],
        start,
        least_time,
        margins_of(schema, frame),
        ranges_of(schema, frame),
        attrition,
        notices,
    )


def _usable_rows(
    frame: pl.DataFrame, group: str | None, least: int, notices: list[Notice]
) -> tuple[Array, dict[str, int]]:
    keep = np.ones(frame.height, dtype=bool)
    for column in frame:
        if column.has_nulls():
            keep &= column.is_not_null().to_numpy()
            notices.append(Notice(f"Rows with a gap in '{column.name}' were left out", column.null_count()))
    complete = int(keep.sum())
    if not complete:
        raise ModelError("No row is complete. " + "".join(f"{notice}. " for notice in notices) + "Check the table.")
    if group and least > 1:
        keep[keep] = frame.filter(keep).select(pl.len().over(group) >= least).to_series().to_numpy()
        if not keep.any():
            raise ModelError(f"No value of '{group}' has {least} patients. Lower min_group_size.")
    return np.flatnonzero(keep), {"rows": frame.height, "complete": complete, "large_hospital": int(keep.sum())}


def _levels(column: pl.Series) -> list[str]:
    found = levels_of(column)
    if len(found) > min(_MAX_LEVELS, max(len(column) // 2, 3)):
        raise ModelError(
            f"Column '{column.name}' has {len(found):,} levels in {len(column):,} rows, so it looks like an id or a "
            f"measurement. Leave it out, give it as numbers, or merge it into at most {_MAX_LEVELS} levels."
        )
    return found


def _case_mix(frame: pl.DataFrame, settings: ModelSettings, dates: pl.Series | None) -> CaseMix:
    levelled = frozenset(
        name
        for name in settings.case_mix
        if name in (*settings.categorical, *settings.dependent, *declared_levels(settings))
        or (frame[name].dtype == pl.String and name not in settings.continuous)
    )
    columns = {
        name: level_codes(frame[name], _levels(frame[name])) if name in levelled else _compact(numbers(frame[name]))
        for name in settings.case_mix
    }
    return CaseMix(columns, levelled, *((None, None) if dates is None else (dates.name, dates.to_numpy())))


def _compact(values: Array) -> Array:
    """Most of a risk model's columns are 0 or 1, and need only a byte a patient."""
    return values.astype(np.int8) if ((values == 0) | (values == 1)).all() else values


def _schema(frame: pl.DataFrame, outcome: Outcome, settings: ModelSettings, intervals: dict[str, list[str]]) -> Schema:
    """`intervals` are the levels of columns from `pd.cut`, which keep their order."""

    def levels(name: str) -> list[str]:
        return sorted(_levels(frame[name]), key=intervals[name].index) if name in intervals else _levels(frame[name])

    regressors = {
        name: levels(name) if frame[name].dtype == pl.String or name in declared_levels(settings) else None
        for name in settings.regressor_columns
    }
    dependent = {name: _levels(frame[name]) for name in settings.dependent}
    for name, found in dependent.items():
        if len(found) != 2:
            raise ModelError(f"Column '{name}' has {len(found)} levels, and a dependent column needs exactly 2.")
    return Schema(
        outcome.time,
        outcome.event,
        outcome.group,
        regressors=regressors,
        continuous={name: float(np.median(numbers(frame[name]))) for name in settings.continuous},
        categorical={name: levels(name) for name in settings.independent},
        dependent=dependent,
        groups=levels_of(frame[outcome.group]) if outcome.group else ["all"],
        entry=outcome.entry,
        strata=settings.strata,
        strata_levels=levels(settings.strata) if settings.strata else None,
        formula=FittedFormula.of(settings.formula, frame, regressors, settings.strata) if settings.formula else None,
    )


def _check_strata(schema: Schema, spans: Spans, event: Array) -> None:
    levels = schema.strata_levels or []
    if len(levels) > _MAX_STRATA:
        raise ModelError(
            f"Column '{schema.strata}' has {len(levels)} levels. Merge it into at most {_MAX_STRATA} strata."
        )
    for number, level in enumerate(levels):
        if len(np.unique(spans.time[event & (spans.stratum == number)])) < 2:
            raise ModelError(
                f"Stratum '{level}' of '{schema.strata}' has under 2 distinct times of death, so it has no baseline of "
                "its own. Merge it with another."
            )


def _check_covariates(schema: Schema, profile: Covariates, notices: list[Notice]) -> None:
    names = list(schema.continuous)
    for index, name in enumerate(names):
        if np.ptp(profile.continuous[:, index]) == 0:
            raise ModelError(f"Column '{name}' is constant, so it has no variance. Remove it from continuous.")
        if index and np.linalg.eigvalsh(np.corrcoef(profile.continuous[:, : index + 1].T))[0] < 1e-9:
            raise ModelError(
                f"Column '{name}' duplicates, or is a linear combination of, {', '.join(names[:index])}. "
                "Remove it from continuous."
            )
    columns = zip(schema.categorical.items(), profile.categorical.T, strict=True)
    for ((one, levels), a), ((other, other_levels), b) in combinations(columns, 2):
        if len(levels) == len(other_levels) == dense_rank([a, b]).max() + 1 > 1:
            notices.append(_duplicates(one, other))


def _duplicates(one: str, other: str) -> Notice:
    return Notice.about_clusters(
        lambda cluster: f"'{one}' and '{other}' duplicate each other, which invents {cluster}s; remove one"
    )


def _canonical(columns: list[Array], tie_breakers: list[Array], group: Array) -> tuple[Array, Array, Array]:
    """An order of rows and of hospitals that depends on their content alone.

    Every sum and random draw then runs in the same order, however the table was sorted or its hospitals named.
    The tie-breakers only order rows that the mixture cannot tell apart, so they change nothing in it.
    Returns the row order, the new hospital codes, and the old code of each new one.
    """
    content = dense_rank(columns)
    by_hospital = np.sort(group * len(group) + content) % len(group)
    ends = np.cumsum(np.bincount(group)) * 4
    packed = by_hospital.astype(">u4").tobytes()
    signatures = [packed[start:end] for start, end in zip([0, *ends[:-1]], ends, strict=True)]
    old = np.array(sorted(range(len(signatures)), key=signatures.__getitem__))
    group = np.argsort(old)[group]
    return np.argsort(group * len(group) + dense_rank([content, *tie_breakers])), group, old
