"""What a model keeps of its columns, to draw new patients and to know a value that is far from all it has seen."""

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
            margins[name] = {
                "values": levels,
                "shares": (np.bincount(level_codes(frame[name], levels)) / frame.height).tolist(),
            }
            continue
        values, counts = np.unique(column := np.sort(numbers(frame[name])), return_counts=True)
        if len(values) <= 10:
            margins[name] = {"values": values.tolist(), "shares": (counts / len(column)).tolist()}
        else:
            margins[name] = {"normal": [float(column.mean()), float(column.std())]}
    return margins


def ranges_of(schema: Schema, frame: pl.DataFrame) -> dict[str, list[float]]:
    """An exact end would be one patient's value."""
    ranges = {}
    for name in dict.fromkeys(
        [*schema.continuous, *(name for name, levels in schema.regressors.items() if not levels)]
    ):
        values = numbers(frame[name])
        step = float(f"{values.std():.1g}") or 1.0
        ranges[name] = [float(np.floor(values.min() / step) * step), float(np.ceil(values.max() / step) * step)]
    return ranges
