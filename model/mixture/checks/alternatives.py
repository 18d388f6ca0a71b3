"""The same patients under other assumptions, for the checks that refit the mixture."""

from dataclasses import replace

import numpy as np
from scipy import special

from ...numerics.arrays import Array
from ..estimation.fit_data import FitData
from ..settings import MAX_DEPENDENT

_POWERS = (-1.0, 3.0)


def with_ising(data: FitData) -> FitData | None:
    """Move all binary columns into one Ising block. Return None if that is impossible, or changes nothing."""
    schema, covariates = data.schema, data.covariates
    binary = np.array([len(levels) == 2 for levels in schema.categorical.values()], dtype=bool)
    if not binary.any() or not 2 <= binary.sum() + len(schema.dependent) <= MAX_DEPENDENT:
        return None
    moved = {name: levels for name, levels in schema.categorical.items() if len(levels) == 2}
    kept = {name: levels for name, levels in schema.categorical.items() if name not in moved}
    dependent = np.concatenate([covariates.dependent, covariates.categorical[:, binary]], axis=1)
    return replace(
        data,
        schema=replace(schema, categorical=kept, dependent=schema.dependent | moved),
        covariates=covariates._replace(categorical=covariates.categorical[:, ~binary], dependent=dependent),
    )


def symmetrised(data: FitData, labels: Array) -> tuple[FitData, float]:
    """Make each continuous column as normal as possible within the given clusters.

    Also return what to add to a BIC, so that it applies to the original values and counts the powers as parameters.
    """
    transformed = [_yeo_johnson(column, labels) for column in data.covariates.continuous.T]
    if not transformed:
        return data, 0.0
    covariates = data.covariates._replace(continuous=np.column_stack([values for values, _ in transformed]))
    schema = replace(data.schema, continuous=dict.fromkeys(data.schema.continuous, 0.0))
    view = data.with_columns(schema, data.design, covariates)
    return view, sum(2 * log_jacobian - np.log(len(data)) for _, log_jacobian in transformed)


def _yeo_johnson(column: Array, labels: Array) -> tuple[Array, float]:
    """Return the standardised transform with the most likely power, and its log Jacobian."""
    from scipy import optimize

    unit = np.abs(column).mean() / 10  # so that the result does not depend on the column's own unit
    x, sizes = column / unit, np.bincount(labels)
    log_slope = (np.sign(x) * np.log1p(np.abs(x))).sum()

    def transformed(power: float) -> Array:
        return np.sign(x) * special.boxcox1p(np.abs(x), np.where(x < 0, 2 - power, power))

    def loss(power: float) -> float:
        y = transformed(power)
        variances = np.bincount(labels, (y - (np.bincount(labels, y) / sizes)[labels]) ** 2) / sizes
        return float(sizes @ np.log(np.maximum(variances, 1e-300)) / 2 - (power - 1) * log_slope)

    power = float(optimize.fminbound(loss, *_POWERS, xtol=1e-3))  # pyright: ignore[reportArgumentType]
    y = transformed(power)
    return (y - y.mean()) / y.std(), float((power - 1) * log_slope - len(x) * np.log(unit * y.std()))


def with_covariates_as_regressors(data: FitData) -> FitData:
    """Add a term to the hazard for each covariate that has none yet."""
    schema, covariates = data.schema, data.covariates
    regressors, columns = dict(schema.regressors), list(data.design.T)
    for name, values in zip(schema.continuous, covariates.continuous.T, strict=True):
        if name not in regressors:
            regressors[name] = None
            columns.append(values)
    for (name, levels), codes in zip((schema.categorical | schema.dependent).items(), covariates.codes, strict=True):
        if name not in regressors and name != schema.strata:
            regressors[name] = levels
            columns += [codes == code for code in range(1, len(levels))]
    design = np.array(columns, dtype=float).reshape(len(columns), len(data)).T
    return data.with_columns(replace(schema, regressors=regressors), design, covariates)
