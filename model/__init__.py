"""Mixtures of shared-frailty survival models, and the comparison of hospitals.

The names below are the library. The modules beside this file are internal, and may change in any release.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import FitWarning, ModelError
from .legacy import add_old_modules

if TYPE_CHECKING:
    from .api.estimator import FrailtyCWM, frailty_regression
    from .api.hospitals import HospitalComparison, compare_hospitals

__all__ = ["FitWarning", "FrailtyCWM", "HospitalComparison", "ModelError", "compare_hospitals", "frailty_regression"]

add_old_modules()


def __getattr__(name: str) -> Any:
    """Load a name on first use, so that checking a study file's settings need not wait for it."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "estimator" if name in ("FrailtyCWM", "frailty_regression") else "hospitals"
    return getattr(import_module(f".api.{module}", __name__), name)


def __dir__() -> list[str]:
    return __all__
