"""Cluster probabilities and survival for a user's frame."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import polars as pl

from ..columns import bad_value, column_names, events, follow_up, level_codes, numbers, select
from ..errors import ModelError
from ..numerics.arrays import Array, softmax
from ..results import Results

_FAR = 6.0  # in standard deviations
_NEGLIGIBLE = 0.001  # a probability of being in a cluster

NOT_ESTIMABLE = "the survival rests on a coefficient that is not estimable, so the data do not support it"


def _complete(table: Any, names: Iterable[str]) -> pl.DataFrame:
    frame = select(table, names)
    if frame.is_empty():
        raise ModelError("The table has no rows.")
    for column in frame:
        if column.has_nulls():
            raise bad_value(column.name, column.is_null(), "the value is missing. Fill it in, or remove the row.")
    return frame


def probabilities(results: Results, table: Any, use_outcome: bool) -> Array:
    """(patients, clusters). The outcome counts where it is wanted and the table has both of its columns."""
    mixture, schema, known = results.mixture, results.mixture.schema, column_names(table)
    scores = mixture.profile_scores(_complete(table, schema.profile_columns))
    if use_outcome and schema.time in known and schema.event in known:
        informed = (
            [schema.group]
            if schema.group and schema.group in known and results.settings.method == "conditional"
            else []
        )
        frame = _complete(table, [schema.time, schema.event, *schema.regressors, *informed])
        group = level_codes(frame[informed[0]], schema.groups, unseen=-1) if informed else np.full(frame.height, -1)
        time = follow_up(frame, schema.time)
        time = np.where(time == 0, results.least_time, time)
        scores += mixture.outcome_scores(schema.design(frame), time, events(frame[schema.event]), group)
    return softmax(scores).T


def unusual(results: Results, table: Any) -> Iterator[tuple[str, Array]]:
    """Each numeric column with values far from all that were fitted, and which rows have them."""
    schema, frame = results.mixture.schema, select(table, [*results.mixture.schema.continuous, *results.margins])
    for index, name in enumerate(schema.continuous):
        block = results.mixture.blocks["gaussian"]
        distance = np.abs(numbers(frame[name])[:, None] - block["mean"][:, index])
        if (far := (distance / np.sqrt(block["covariance"][:, index, index])).min(axis=1) > _FAR).any():
            yield name, far
    for name, margin in results.margins.items():
        if schema.regressors[name] is None:
            values = numbers(frame[name])
            if "normal" in margin:
                far = np.abs(values - margin["normal"][0]) > _FAR * margin["normal"][1]
            else:
                far = (values < min(margin["values"])) | (values > max(margin["values"]))
            if far.any():
                yield name, far


def _cluster_weights(results: Results, table: Any, cluster: int | None) -> Array:
    """(clusters, patients), or (clusters, 1) where all patients are in one."""
    clusters = len(results.mixture.weights)
    if cluster is None and clusters > 1:
        return probabilities(results, table, use_outcome=False).T
    return np.eye(clusters)[(cluster or 1) - 1][:, None]


def not_estimable(results: Results, table: Any, cluster: int | None) -> Iterator[tuple[str, Array]]:
    """Each regressor with a coefficient that is not estimable, and which rows' survival rests on that."""
    schema, support = results.mixture.schema, results.supported_values
    for name, levels in schema.regressors.items():
        if any(name in known for known in support):
            column = _complete(table, [name])[name]
            values = np.array(levels)[level_codes(column, levels)] if levels else numbers(column)
            outside = np.array([~np.isin(values, known.get(name, values)) for known in support])
            if (rows := (outside * _cluster_weights(results, table, cluster)).sum(axis=0) >= _NEGLIGIBLE).any():
                yield name, rows


def survival(results: Results, table: Any, times: Any, frailty: str, cluster: int | None) -> Array:
    """(patients, times), within one cluster or averaged over clusters with probabilities from the covariates."""
    mixture, schema = results.mixture, results.mixture.schema
    clusters = len(mixture.weights)
    times = np.atleast_1d(np.asarray(times, dtype=float))
    if times.ndim != 1 or not times.size or not (np.isfinite(times) & (times >= 0)).all():
        raise ModelError("times must be a number or a list of numbers, none negative.")
    if frailty not in ("average", "hospital", "marginal"):
        raise ModelError(f"frailty must be 'average', 'hospital' or 'marginal', not {frailty!r}.")
    if cluster is not None and cluster not in range(1, clusters + 1):
        raise ModelError(f"cluster must be from 1 to {clusters}, not {cluster!r}.")

    weights = _cluster_weights(results, table, cluster)
    risk = mixture.risk(schema.design(_complete(table, schema.regressors)))
    if frailty == "hospital" and schema.group:
        group = level_codes(_complete(table, [schema.group])[schema.group], schema.groups)
        risk = risk * mixture.hospital_frailties()[:, group]

    result = np.zeros((risk.shape[1], len(times)))
    for g, baseline in enumerate(mixture.cumulative(times)):
        cumulative = np.outer(risk[g], baseline)
        result += weights[g][:, None] * (
            mixture.marginal(g, cumulative) if frailty == "marginal" else np.exp(-cumulative)
        )
    return result
