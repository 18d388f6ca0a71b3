"""Compiling the innermost loops with Numba.

A fit evaluates its likelihood tens of thousands of times on small arrays, where NumPy's cost per call is most of the
work. A compiled function may use NumPy's constructors and plain loops, but no other function of this package.
"""

from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Annotated, Any, ParamSpec, TypeVar, get_type_hints

from .arrays import Array

P = ParamSpec("P")
T = TypeVar("T")

# An array argument's element type and number of axes.
Floats1 = Annotated[Array, "float64", 1]
Floats2 = Annotated[Array, "float64", 2]
Floats3 = Annotated[Array, "float64", 3]
Ints1 = Annotated[Array, "int64", 1]
Ints2 = Annotated[Array, "int64", 2]
Flags2 = Annotated[Array, "boolean", 2]


_registered: list[Any] = []


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Compile on the first call, so that a command that fits nothing does not wait for Numba."""

    @wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        return _machine_code(function)(*arguments, **keywords)

    _registered.append(call)
    return call


def compilation() -> Callable[[], None]:
    """Return a task that compiles the loops in another process. Processes share that work through Numba's cache."""
    return partial(_compile, list(_registered))


def _compile(calls: list[Any]) -> None:
    for call in calls:
        _machine_code(call.__wrapped__)


@cache
def _machine_code(function: Callable[..., Any]) -> Any:
    import numba

    # Compile only the annotated signature. Processes that cache different ones at once can mix up their files.
    hints = get_type_hints(function, include_extras=True)
    signature = tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")
    options: dict[str, Any] = {"error_model": "numpy", "boundscheck": True, "no_cfunc_wrapper": True, "nogil": True}
    try:
        return numba.njit(signature, cache=True, **options)(function)
    except (RuntimeError, OSError):  # there is nowhere to keep the code, or the disk is full
        return numba.njit(signature, **options)(function)


def _numba_type(hint: Any) -> Any:
    from numba.core import types

    if hint in (bool, int, float):
        return {bool: types.boolean, int: types.int64, float: types.float64}[hint]
    element, axes = hint.__metadata__
    return types.Array(getattr(types, element), axes, "A", readonly=True)
