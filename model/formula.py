"""Formulas for the regressors, through formulaic.

formulaic evaluates parts of a formula as Python, so each part is first held to a short list of what it may contain.
That is done whenever a formula is used, whether it came from an argument, a study file or a stored model.
"""

import ast
import inspect
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from .columns import bad_value, level_codes, numbers
from .errors import ModelError
from .numerics.arrays import Array

Levels = dict[str, list[str] | None]

_FUNCTIONS = ("C", "I", "bs", "cr", "poly", "center", "scale", "log", "log2", "log10", "log1p", "exp", "sqrt")
_DOTTED = ("contr.treatment", "np.log", "np.log2", "np.log10", "np.log1p", "np.exp", "np.sqrt")
_KEYWORDS = ("df", "degree", "knots", "lower_bound", "upper_bound", "base")
_MOST_CHARACTERS, _MOST_STARS, _MOST_DEGREES, _MOST_TERMS = 2000, 14, 20, 500
_QUOTED = re.compile(r"`([^`'\"\\]+)`")


class Parsed(NamedTuple):
    formula: Any
    columns: dict[str, list[str]]
    """Those that each factor reads."""
    levelled: dict[str, str]
    """The column of each factor that is C() of one."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for names in self.columns.values() for name in names))


def _refuse(problem: str) -> ModelError:
    return ModelError(f"{problem}. A formula may hold columns, + - * : and arithmetic, and {', '.join(_FUNCTIONS)}")


@cache
def parse(text: str) -> Parsed:
    import formulaic

    text = " ".join(text.split()).removeprefix("~")
    if len(text) > _MOST_CHARACTERS or text.count("*") > _MOST_STARS or re.search(r"\)\s*(\*\*|\^)\s*(?![23]\b)", text):
        raise ModelError(f"the formula is too large: the limits are {_MOST_CHARACTERS} characters and {_MOST_STARS} *")
    try:
        formula: Any = formulaic.Formula.from_spec(text)
    except Exception as error:
        raise _refuse(f"the formula cannot be read ({str(error).splitlines()[0].rstrip('.')})") from None
    if not isinstance(formula, formulaic.formula.SimpleFormula) or "1" not in map(str, formula):
        raise ModelError("give the formula's right side alone, and leave its intercept, which the baseline stands for")
    if len(formula) > _MOST_TERMS:
        raise ModelError(f"the formula has over {_MOST_TERMS} terms")
    columns, levelled = {}, {}
    for factor in (factor for term in formula for factor in term.factors):
        if factor.eval_method.value == "lookup":
            columns[factor.expr] = [factor.expr]
        elif factor.eval_method.value == "python":
            columns[factor.expr] = _columns_of(factor.expr)
            if re.match(r"C\((\w+|`[^`]+`)[,)]", factor.expr):
                levelled[factor.expr] = columns[factor.expr][0]
    return Parsed(formula, columns, levelled)


def _columns_of(expression: str) -> list[str]:
    quoted = {f"_quoted_{number}": name for number, name in enumerate(_QUOTED.findall(expression))}
    placeholders = iter(quoted)
    try:
        tree = ast.parse(_QUOTED.sub(lambda _: next(placeholders), expression), mode="eval").body
    except SyntaxError:
        raise _refuse(f"{expression} cannot be read") from None
    if any("`" in node.value for node in ast.walk(tree) if isinstance(node, ast.Constant) and type(node.value) is str):
        raise _refuse(f"{expression} has a backtick in a text")
    if not (names := [quoted.get(name, name) for name in _names(tree)]):
        raise _refuse(f"{expression} names no column")
    return names


def _is_literal(node: ast.expr, kinds: tuple[type, ...] = (int, float, str)) -> bool:
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        node = node.operand
    return isinstance(node, ast.Constant) and type(node.value) in kinds


def _names(node: ast.expr) -> Iterator[str]:
    """The columns in an expression, every part of which must be of a known, harmless kind."""
    match node:
        case ast.Name(name):
            yield name
        case _ if _is_literal(node, (int, float)):
            pass
        case ast.UnaryOp(ast.USub(), operand):
            yield from _names(operand)
        case ast.BinOp(left, ast.Add() | ast.Sub() | ast.Mult() | ast.Div(), right):
            yield from (*_names(left), *_names(right))
        case ast.BinOp(left, ast.Pow(), right) if _is_literal(right, (int, float)) and any(_names(left)):
            yield from _names(left)
        case ast.Compare(left, [ast.Eq() | ast.NotEq() | ast.Lt() | ast.LtE() | ast.Gt() | ast.GtE()], [right]):
            yield from (*_names(left), *(() if _is_literal(right) else _names(right)))
        case ast.Call(function, arguments, keywords) if (called := ast.unparse(function)) in _FUNCTIONS + _DOTTED:
            sizes = [one.value for one in keywords if one.arg in ("df", "degree")]
            sizes += arguments[1:] if called in ("bs", "cr", "poly") else []
            if any(not _is_literal(size, (int,)) or ast.literal_eval(size) > _MOST_DEGREES for size in sizes):
                raise _refuse(f"{called} takes a whole number of degrees, up to {_MOST_DEGREES}")
            for keyword in keywords:
                values = keyword.value.elts if isinstance(keyword.value, ast.List) else [keyword.value]
                if keyword.arg not in _KEYWORDS or not all(map(_is_literal, values)):
                    raise _refuse(f"{ast.unparse(keyword)} is not allowed")
            for argument in arguments:
                yield from () if _is_literal(argument) else _names(argument)
        case _:
            raise _refuse(f"{ast.unparse(node)} is not allowed")


@dataclass(frozen=True)
class FittedFormula:
    text: str
    terms: dict[str, list[str]]
    """Each coefficient's name, and the columns that it comes from."""
    state: dict[str, dict[str, Any]]
    """The knots, centres and scales that were chosen from the data."""

    @classmethod
    def of(cls, text: str, frame: pl.DataFrame, levels: Levels) -> Self:
        parsed, specification = parse(text), _matrix(text, frame, levels, {}).model_spec
        terms = {}
        for part in specification.structure:
            columns = [name for factor in part.term.factors for name in parsed.columns.get(factor.expr, ())]
            for name in part.columns if columns else ():
                for expression, column in parsed.levelled.items():
                    name = name.replace(expression, column)
                terms[name.replace("[T.", "[")] = list(dict.fromkeys(columns))
        if len(terms) != len(specification.column_names) - 1 or len(terms) > _MOST_TERMS:
            raise ModelError(f"The formula has a column twice in different forms, or over {_MOST_TERMS} coefficients.")
        return cls(text, terms, _plain(specification.transform_state))

    def design(self, frame: pl.DataFrame, levels: Levels) -> Array:
        design = np.asarray(_matrix(self.text, frame, levels, _restored(self.state)), dtype=float)[:, 1:]
        for (term, columns), values in zip(self.terms.items(), design.T, strict=True):
            if not np.isfinite(values).all():
                raise bad_value(
                    columns[0], ~np.isfinite(values), f"{term} is not finite. Change the value or the formula."
                )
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
        values = [int(level) for level in own] if all(re.fullmatch(r"0|-?[1-9]\d*", level) for level in own) else own
        return pd.Categorical.from_codes(level_codes(frame[name], own), pd.Index(values), ordered=True)

    parsed = parse(text)
    context = {
        # The baseline has the level already, and a prediction may lie beyond the data.
        "cr": stateful_transform(partial(cubic_spline, cyclic=False, constraints="center")),
        "bs": stateful_transform(partial(inspect.unwrap(basis_spline), extrapolation="extend")),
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
