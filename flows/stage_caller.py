"""How a stage is called. `runtime/tasks.py` has a subclass that makes each call a Prefect task."""

import time
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from ..intake.database import explaining_duckdb
from .progress import listener

P = ParamSpec("P")
T = TypeVar("T")


class StageCaller:
    """Announces each stage, calls it in this process, and times it."""

    def __init__(self) -> None:
        self.timings: dict[str, float] = {}

    def __call__(self, label: str, stage: Callable[P, T], *arguments: P.args, **keywords: P.kwargs) -> T:
        self.say(label)
        start = time.perf_counter()
        with explaining_duckdb():
            result = stage(*arguments, **keywords)
        self.timings[stage.__name__] = round(time.perf_counter() - start, 3)
        return result

    def say(self, text: str) -> None:
        listener.get().say(text)
