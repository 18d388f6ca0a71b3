"""What a model keeps of its columns, to draw new patients and to notice values far from those that it has seen."""

import numpy as np
import polars as pl

from ..data.columns import level_codes, numbers
from ..data.schema import Schema
from .fitted import Margins


def margins_of(schema: Schema, frame: pl.DataFrame) -> Margins:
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


def ranges_of(schema: Schema, frame: pl.DataFrame) -> dict[str, list[float]]:
    """Return each numeric column's range, widened to whole SDs, since an exact end would be one patient's value."""
    ranges = {}
    numeric = [name for name, levels in schema.regressors.items() if not levels]
    for name in dict.fromkeys([*schema.continuous, *numeric]):
        values = numbers(frame[name])
        step = float(f"{values.std():.1g}") or 1.0
        ranges[name] = [float(np.floor(values.min() / step) * step), float(np.ceil(values.max() / step) * step)]
    return ranges
