"""Which patients a cluster can still predict for, when one of its coefficients is not estimable."""

from itertools import compress
from typing import Any

import numpy as np

from ..mixture import Support
from ..numerics.arrays import Array
from ..schema import Schema
from .inference import Inference


def without_support(schema: Schema, lost: Array) -> dict[str, list[Any]]:
    """No value of any column that a lost term comes from."""
    terms = set(compress(schema.terms, lost))
    return {name: [] for name in schema.regressors if terms & set(schema.terms_of(name))}


def support(inference: Inference) -> Support:
    """A regressor that is constant, or separates deaths from survivors, is known only at the values that have deaths.

    One that copies others is known at no value, since a new patient need not keep the copy.
    """
    data, layout, found = inference.data, inference.layout, []
    lost = layout.regression(~inference.fit.free | inference.undetermined | inference.unanchored)
    lost &= ~layout.regression(inference.left_out)
    if data.schema.formula:
        return [without_support(data.schema, own) for own in lost]
    for g, (own, unanchored) in enumerate(zip(lost, layout.regression(inference.unanchored), strict=True)):
        dead, start = data.design[data.event & (inference.solution.labels == g)], 0
        found.append({})
        for name, levels in data.schema.regressors.items():
            terms = slice(start, start := start + len(data.schema.terms_of(name)))
            if not own[terms].any():
                continue
            values = dead[:, terms]
            if (own[terms] & ~unanchored[terms] & (np.ptp(values, axis=0) > 0)).any():
                found[g][name] = []
            elif levels is None:
                found[g][name] = [float(values[0, 0])]
            else:
                found[g][name] = [levels[int(code)] for code in np.unique(values @ np.arange(1, len(levels)))]
    return found
