"""The same patients under other assumptions, for the checks that refit the mixture."""

from dataclasses import replace

import numpy as np
from scipy import special

from ...numerics.arrays import Array
from ..estimation.fit_data import FitData
from ..settings import MAX_DEPENDENT

_POWERS = (-1.0, 3.0)


def with_ising(data: FitData) -> FitData | None:
    """The data with all its binary columns in one Ising block, if that is possible and differs from the fit."""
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
    """With each continuous column made as normal as it can be within these clusters.

    Also what to add to a BIC, to have it for the original values and count the powers as parameters.
    """
    transformed = [_yeo_johnson(column, labels) for column in data.covariates.continuous.T]
    if not transformed:
        return data, 0.0
    covariates = data.covariates._replace(continuous=np.column_stack([values for values, _ in transformed]))
    schema = replace(data.schema, continuous=dict.fromkeys(data.schema.continuous, 0.0))
    view = data.with_columns(schema, data.design, covariates)
    return view, sum(2 * log_jacobian - np.log(len(data)) for _, log_jacobian in transformed)


def _yeo_johnson(column: Array, labels: Array) -> tuple[Array, float]:
    """The standardised transform with the likeliest power, and its log Jacobian."""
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
    """With a term in the hazard for each covariate that has none yet."""
    schema, covariates = data.schema, data.covariates
    levelled = zip(
        (schema.categorical | schema.dependent).items(),
        [*covariates.categorical.T, *covariates.dependent.T],
        strict=True,
    )
    regressors, columns = dict(schema.regressors), list(data.design.T)
    for name, values in zip(schema.continuous, covariates.continuous.T, strict=True):
        if name not in regressors:
            regressors[name] = None
            columns.append(values)
    for (name, levels), codes in levelled:
        if name not in regressors and name != schema.strata:
            regressors[name] = levels
            columns += [codes == code for code in range(1, len(levels))]
    design = np.array(columns, dtype=float).reshape(len(columns), len(data)).T
    schema = replace(schema, regressors=regressors)
    return data.with_columns(schema, design, covariates)
