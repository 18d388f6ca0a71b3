"""Reading a formula, and refusing any that could run code or take too long.

formulaic evaluates parts of a formula as Python, so each part is first checked against a short list of what is allowed.
That is done whenever a formula is used, whether it came from an argument, a study file or a stored model.
"""

import ast
import math
import re
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

from ..errors import ModelError

_FUNCTIONS = ("C", "I", "bs", "cr", "poly", "center", "scale", "log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
_DOTTED = ("contr.treatment", "np.log", "np.log2", "np.log10", "np.log1p", "np.exp", "np.sqrt")
_KEYWORDS = ("df", "degree", "knots", "lower_bound", "upper_bound", "base", "raw")
_MOST_CHARACTERS = 2000
_MOST_PRODUCTS = 5000
_MOST_DEGREES = 20
MOST_TERMS = 500
_QUOTED = re.compile(r"`([^`'\"\\]+)`")


class Parsed(NamedTuple):
    formula: Any
    columns: dict[str, list[str]]
    """The columns that each factor reads."""
    levelled: dict[str, str]
    """For each factor of the form C(column), that column."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for names in self.columns.values() for name in names))


def _refuse(problem: str) -> ModelError:
    return ModelError(f"{problem}. A formula may hold columns, arithmetic, + - * : and {', '.join(_FUNCTIONS)}")


@cache
def parse(text: str) -> Parsed:
    import formulaic
    from formulaic.parser import DefaultFormulaParser

    text = " ".join(text.split()).removeprefix("~")
    try:
        is_small = len(text) <= _MOST_CHARACTERS and _size(DefaultFormulaParser().get_ast(text)) <= _MOST_PRODUCTS
        formula: Any = formulaic.Formula.from_spec(text) if is_small else None
    except Exception as error:
        raise _refuse(f"the formula cannot be read ({str(error).splitlines()[0].rstrip('.')})") from None
    if formula is None:
        raise ModelError(f"the formula is too large. Use fewer interactions, and at most {_MOST_CHARACTERS} characters")
    if not isinstance(formula, formulaic.formula.SimpleFormula) or "1" not in map(str, formula):
        raise ModelError("give only the right side of the formula, and keep its intercept, which the baseline needs")
    if len(formula) > MOST_TERMS:
        raise ModelError(f"the formula has more than {MOST_TERMS} terms. Remove some of them")
    columns, levelled = {}, {}
    for factor in (factor for term in formula for factor in term.factors):
        if factor.eval_method.value == "lookup":
            columns[factor.expr] = [factor.expr]
        elif factor.eval_method.value == "python":
            columns[factor.expr] = _columns_of(factor.expr)
            if factor.expr.startswith("C("):
                levelled[factor.expr] = columns[factor.expr][0]
    return Parsed(formula, columns, levelled)


def _size(node: Any) -> float:
    """Return an upper bound on the number of terms in a parsed formula, before formulaic tries to form them."""
    if not hasattr(node, "operator"):
        return 1
    sizes, symbol = [_size(part) for part in node.args], node.operator.symbol
    if symbol in ("**", "^"):
        return sizes[0] ** int(power) if (power := str(node.args[1])) in ("1", "2", "3", "4") else math.inf
    if symbol in ("+", "-"):
        return sum(sizes)
    return math.prod(sizes) if symbol == ":" else math.prod(sizes) + sum(sizes)


def _columns_of(expression: str) -> list[str]:
    quoted = {f"_quoted_{number}": name for number, name in enumerate(_QUOTED.findall(expression))}
    placeholders = iter(quoted)
    try:
        tree = ast.parse(_QUOTED.sub(lambda _: next(placeholders), expression), mode="eval").body
    except SyntaxError:
        raise _refuse(f"{expression} cannot be read") from None
    if any("`" in node.value for node in ast.walk(tree) if isinstance(node, ast.Constant) and type(node.value) is str):
        raise _refuse(f"{expression} has a backtick inside quotes")
    if not (names := [quoted.get(name, name) for name in _names(tree)]):
        raise _refuse(f"{expression} does not name a column")
    return names


def _is_literal(node: ast.expr, kinds: tuple[type, ...] = (int, float, str, bool)) -> bool:
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        node = node.operand
    return isinstance(node, ast.Constant) and type(node.value) in kinds


def _is_truth(node: ast.expr) -> bool:
    if isinstance(node, ast.BinOp):
        return _is_truth(node.left) and _is_truth(node.right)
    return isinstance(node, ast.Compare)


def _names(node: ast.expr) -> Iterator[str]:
    """Yield the columns in an expression. Raise an error if any part of it is not of a known, harmless kind."""
    match node:
        case ast.Name(name):
            yield name
        case _ if _is_literal(node, (int, float)):
            pass
        case ast.UnaryOp(ast.USub(), operand):
            yield from _names(operand)
        case ast.BinOp(left, ast.Add(), right) if _is_truth(left) and _is_truth(right):
            raise _refuse(f"{ast.unparse(node)} would only be true or false. To count, put each comparison in I()")
        case ast.BinOp(left, ast.BitAnd() | ast.BitOr(), right) if _is_truth(left) and _is_truth(right):
            yield from (*_names(left), *_names(right))
        case ast.BinOp(left, ast.Add() | ast.Sub() | ast.Mult() | ast.Div(), right):
            yield from (*_names(left), *_names(right))
        case ast.BinOp(left, ast.Pow(), right) if _is_literal(right, (int, float)) and any(_names(left)):
            yield from _names(left)
        case ast.Compare(left, [ast.Eq() | ast.NotEq() | ast.Lt() | ast.LtE() | ast.Gt() | ast.GtE()], [right]):
            yield from (*_names(left), *(() if _is_literal(right) else _names(right)))
        case ast.Call(function, arguments, keywords) if (called := ast.unparse(function)) in _FUNCTIONS + _DOTTED:
            _check_call(called, arguments, keywords)
            yield from () if called == "contr.treatment" else _names(arguments[0])
        case _:
            raise _refuse(f"{ast.unparse(node)} is not allowed")


def _check_call(called: str, arguments: list[ast.expr], keywords: list[ast.keyword]) -> None:
    """Check the arguments of a call, except for the first, which `_names` checks."""
    for keyword in keywords:
        values = keyword.value.elts if isinstance(keyword.value, ast.List | ast.Tuple) else [keyword.value]
        if keyword.arg not in _KEYWORDS or not all(map(_is_literal, values)):
            raise _refuse(f"{ast.unparse(keyword)} is not allowed")
    match called, arguments:
        case "contr.treatment", _ if all(map(_is_literal, arguments)):
            pass
        case "C", [ast.Name()]:
            pass
        case "C", [ast.Name(), ast.Call(function, levels, named)] if ast.unparse(function) == "contr.treatment":
            _check_call("contr.treatment", levels, named)
        case "C" | "contr.treatment", _:
            raise _refuse("C takes a column, and contr.treatment takes a level. For a comparison, use I()")
        case "bs" | "cr" | "poly", [_, *sizes]:
            sizes += [one.value for one in keywords if one.arg in ("df", "degree")]
            if any(not _is_literal(size, (int,)) or ast.literal_eval(size) > _MOST_DEGREES for size in sizes):
                raise _refuse(f"{called} needs a whole number as its degree or df, of at most {_MOST_DEGREES}")
        case _ if len(arguments) != 1:
            raise _refuse(f"{called} takes one argument")
