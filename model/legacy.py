"""All that exists only so that the pickles and models of earlier versions still open.

A pickle of version 0.1 names its classes by modules that have since moved. A model of format 1 has no `support`, and
its only flags are those in the table of frailties, which were not adjusted for case mix.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_MOVED = {
    "estimator": ("FrailtyCWM", "api.estimator"),
    "results": ("Results", "api.results"),
    "settings": ("ModelSettings", "mixture.settings"),
    "mixture": ("Mixture", "mixture.fitted"),
    "schema": ("Schema", "data.schema"),
}
"""For each module of version 0.1, the class that pickles name, and where that is now."""


def moved_class(old_module: str, name: str) -> Any:
    """Find a class that version 0.1 had in this module. It serves as the module's `__getattr__`."""
    moved, new_module = _MOVED[old_module]
    if name != moved:
        raise AttributeError(f"module '{__package__}.{old_module}' has no attribute {name!r}")
    return getattr(import_module(f".{new_module}", __package__), name)


def add_old_modules() -> None:
    """Let the old modules be imported. `mixture` is now a real package, and answers for itself."""
    for old in _MOVED.keys() - {"mixture"}:
        module = sys.modules[f"{__package__}.{old}"] = ModuleType(f"{__package__}.{old}")
        vars(module)["__getattr__"] = lambda name, old=old: moved_class(old, name)


def pickled_json(results: Any) -> bytes:
    """Return a pickle's fit as JSON. Version 0.1 pickled the objects themselves."""
    if isinstance(results, bytes):
        return results
    vars(results.mixture.schema).setdefault("counts", {})
    return results.to_json()


def support_of_format_1(mixture: Any, tables: dict[str, Any]) -> list[dict[str, list[Any]]]:
    """Support no value of a regressor that is not estimable, since format 1 did not record which are safe."""
    schema, rows = mixture.schema, tables["parameters"].filter(block="regression")["cluster", "parameter", "estimate"]
    lost = {(cluster, term) for cluster, term, estimate in rows.rows() if estimate is None}
    return [
        {name: [] for name in schema.regressors if any((g, term) in lost for term in schema.terms_of(name))}
        for g in range(1, len(mixture.weights) + 1)
    ]


def flags_of_format_1(tables: dict[str, Any]) -> list[list[str]]:
    """Return the hospital, the cluster and the direction of each flag."""
    rows = tables["frailties"]["group", "cluster", "flag"].rows()
    return [[group, str(cluster), flag] for group, cluster, flag in rows if flag != "none"]
