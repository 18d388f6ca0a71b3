"""Cluster-weighted mixtures of shared-frailty survival models: frames in, a fitted model out.

The names below are the library. The modules beside this file are internal, and may change in any release.
"""

from typing import TYPE_CHECKING, Any

from .errors import FitWarning, ModelError

if TYPE_CHECKING:
    from .api.estimator import FrailtyCWM, frailty_regression

__all__ = ["FitWarning", "FrailtyCWM", "ModelError", "frailty_regression"]


def __getattr__(name: str) -> Any:
    """Load the estimator on first use, so that checking a study file's settings need not wait for it."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .api import estimator

    return getattr(estimator, name)


def __dir__() -> list[str]:
    return __all__
