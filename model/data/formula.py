"""The terms that a formula makes, through formulaic, and what must be kept to make them again."""

import inspect
import re
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import polars as pl

from ..errors import ModelError
from ..numerics.arrays import Array
from .columns import bad_value, level_codes, numbers
from .formula_parsing import MOST_TERMS, parse

Levels = dict[str, list[str] | None]


@dataclass(frozen=True)
class FittedFormula:
    text: str
    terms: dict[str, list[str]]
    """Each coefficient's name, and the columns that it comes from."""
    state: dict[str, dict[str, Any]]
    """The knots, centres and scales that were chosen from the data."""
    places: list[int]
    """The terms' positions in formulaic's matrix, which also has the intercept and the terms of the strata."""

    @classmethod
    def of(cls, text: str, frame: pl.DataFrame, levels: Levels, strata: str | None) -> Self:
        parsed = parse(text)
        specification = _matrix(text, frame, levels, {}).model_spec
        terms, places = {}, []
        for part in specification.structure:
            columns = [name for factor in part.term.factors for name in parsed.columns.get(factor.expr, ())]
            if set(columns) <= {strata}:  # the baselines stand for the intercept and the strata
                continue
            for name in part.columns:
                places.append(specification.column_indices[name])
                for expression, column in parsed.levelled.items():
                    name = name.replace(expression, column)
                terms[name.replace("[T.", "[")] = list(dict.fromkeys(columns))
        if len(terms) != len(places):
            raise ModelError("The formula gives one coefficient twice, as x + C(x) does for text. Keep one of the two.")
        if len(terms) > MOST_TERMS:
            raise ModelError(f"The formula has more than {MOST_TERMS} coefficients. Remove some of its terms.")
        return cls(text, terms, _plain(specification.transform_state), places)

    def values(self, frame: pl.DataFrame, levels: Levels) -> Array:
        """Return the design. It is not finite where a value lies outside the domain of a transform."""
        return np.asarray(_matrix(self.text, frame, levels, _restored(self.state)), dtype=float)[:, self.places]

    def design(self, frame: pl.DataFrame, levels: Levels) -> Array:
        design = self.values(frame, levels)
        for (term, columns), values in zip(self.terms.items(), design.T, strict=True):
            if (wrong := ~np.isfinite(values)).any():
                raise bad_value(columns[0], wrong, f"{term} is not finite. Change the value or the formula.")
        return design


def _matrix(text: str, frame: pl.DataFrame, levels: Levels, state: dict[str, Any]) -> Any:
    import formulaic
    import pandas as pd
    from formulaic.transforms import stateful_transform
    from formulaic.transforms.basis_spline import basis_spline
    from formulaic.transforms.cubic_spline import cubic_spline

    def column(name: str) -> Any:
        if (own := levels[name]) is None:
            return numbers(frame[name])
        # A formula may name the levels 1, 2 and 3 as numbers or as text.
        as_numbers = all(
            re.fullmatch(r"0|-?[1-9]\d*", level) and not re.search(f"['\"]{level}['\"]", text) for level in own
        )
        values = [int(level) for level in own] if as_numbers else own
        return pd.Categorical.from_codes(level_codes(frame[name], own), pd.Index(values), ordered=True)

    parsed = parse(text)
    context = {
        # The splines need no intercept, since the baseline has one. They must also work beyond the fitted range.
        "cr": stateful_transform(partial(cubic_spline, cyclic=False, constraints="center")),
        "bs": stateful_transform(partial(inspect.unwrap(basis_spline), extrapolation="extend")),
        "I": lambda values: np.asarray(values, dtype=float),
        "abs": np.abs,
        "sqrt": np.sqrt,
        "log1p": np.log1p,
    }
    table = pd.DataFrame({name: column(name) for name in parsed.names}, index=pd.RangeIndex(frame.height))
    specification: Any = formulaic.ModelSpec(formula=parsed.formula, transform_state=state, na_action="ignore")  # pyright: ignore[reportArgumentType]
    try:
        with np.errstate(all="ignore"):
            return specification.get_model_matrix(table, context=context)
    except Exception as error:
        raise ModelError(f"The formula cannot be evaluated: {str(error).splitlines()[0]}") from None


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _restored(value: Any) -> Any:
    if isinstance(value, dict):
        return {int(key) if key.isdecimal() else key: _restored(item) for key, item in value.items()}
    return np.array(value) if isinstance(value, list) else value
