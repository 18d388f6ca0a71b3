"""frailmix: from administrative health records to an audited report on patient profiles and hospitals.

The names below are the library. Each is loaded on first use, so that the command's help stays quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import datasets

    # `model` stands beside this file only once it is installed.
    from .model import FitWarning, FrailtyCWM, HospitalComparison, ModelError, compare_hospitals, frailty_regression  # pyright: ignore[reportMissingImports]

__version__ = "0.9.0"
__all__ = [
    "FitWarning",
    "FrailtyCWM",
    "HospitalComparison",
    "ModelError",
    "__version__",
    "compare_hospitals",
    "datasets",
    "frailty_regression",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name == "datasets":
        return import_module(".datasets", __name__)
    return getattr(import_module(".model", __name__), name)


def __dir__() -> list[str]:
    return __all__
