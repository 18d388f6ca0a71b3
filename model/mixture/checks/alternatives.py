"""The same patients under other assumptions, for the checks that refit the mixture."""

from dataclasses import replace
from itertools import compress

import numpy as np

from ..estimation.fit_data import FitData
from ..families.blocks.counts import MAX_COUNT, ceiling_of


def with_ising(data: FitData, most: int) -> FitData | None:
    """Move all binary columns into one Ising block. Return None if they are too many, or nothing changes."""
    schema, covariates = data.schema, data.covariates
    binary = np.array([len(levels) == 2 for levels in schema.categorical.values()], dtype=bool)
    if not binary.any() or not 2 <= binary.sum() + len(schema.dependent) <= most:
        return None
    moved = {name: levels for name, levels in schema.categorical.items() if len(levels) == 2}
    kept = {name: levels for name, levels in schema.categorical.items() if name not in moved}
    dependent = np.concatenate([covariates.dependent, covariates.categorical[:, binary]], axis=1)
    return replace(
        data,
        schema=replace(schema, categorical=kept, dependent=schema.dependent | moved),
        covariates=covariates._replace(categorical=covariates.categorical[:, ~binary], dependent=dependent),
    )


def with_counts(data: FitData) -> FitData:
    """Move each continuous column that looks like a score to the block of counts."""
    schema, values = data.schema, data.covariates.continuous
    is_score = (values == values.round()).all(axis=0) & np.isin(values.min(axis=0), (0, 1))
    is_score &= (values.max(axis=0) >= 2) & (values.max(axis=0) <= MAX_COUNT)
    moved = dict(zip(compress(schema.continuous, is_score), map(ceiling_of, values.T[is_score]), strict=True))
    kept = dict(compress(schema.continuous.items(), ~is_score))
    counts = np.hstack([data.covariates.counts, values[:, is_score]])
    covariates = data.covariates._replace(continuous=values[:, ~is_score], counts=counts)
    return data.with_columns(replace(schema, continuous=kept, counts=schema.counts | moved), data.design, covariates)
