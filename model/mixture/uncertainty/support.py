"""Which patients a cluster can still predict for, when one of its coefficients is not estimable."""

from itertools import compress
from typing import Any

import numpy as np

from ...numerics.arrays import Array
from ..estimation.fit_data import FitData
from ..fitted import Support
from .inference import Inference


def support(inference: Inference) -> Support:
    data, layout = inference.data, inference.layout
    not_estimable = ~inference.fit.free | inference.undetermined | inference.unanchored
    lost = layout.regression(not_estimable & ~inference.left_out)
    return [
        cluster_support(data, data.event & (inference.solution.labels == g), own, unanchored)
        for g, (own, unanchored) in enumerate(zip(lost, layout.regression(inference.unanchored), strict=True))
    ]


def cluster_support(data: FitData, deaths: Array, lost: Array, unanchored: Array) -> dict[str, list[Any]]:
    """Return the values at which a cluster can still predict, for each regressor that is not estimable.

    If the regressor is constant, or separates the outcomes, these are the values that have events. If it copies other
    regressors there are none, since a new patient need not follow the copy. A column of a formula has none either.
    """
    schema, found = data.schema, {}
    if schema.formula:
        lost_terms = set(compress(schema.terms, lost))
        return {name: [] for name in schema.regressors if lost_terms & set(schema.terms_of(name))}
    dead, start = data.design[deaths], 0
    for name, levels in schema.regressors.items():
        terms = slice(start, start + len(schema.terms_of(name)))
        start = terms.stop
        if not lost[terms].any():
            continue
        values = dead[:, terms]
        if (lost[terms] & ~unanchored[terms] & (np.ptp(values, axis=0) > 0)).any():
            found[name] = []
        elif levels is None:
            found[name] = [float(values[0, 0])]
        else:
            found[name] = [levels[int(code)] for code in np.unique(values @ np.arange(1, len(levels)))]
    return found
