"""How a stage is called. `runtime/tasks.py` has a subclass that makes each call a Prefect task."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import ParamSpec, TypeVar

from ..intake.database import explaining_duckdb
from .progress import listener

P = ParamSpec("P")
T = TypeVar("T")


class StageCaller:
    """Announces each stage, calls it in this process, and times it."""

    def __init__(self) -> None:
        self._timings: dict[str | None, dict[str, float]] = {}
        self._indicator: str | None = None

    @property
    def timings(self) -> dict[str, float]:
        """The seconds that each stage took, for the study or for the indicator that is being worked on."""
        return self._timings.setdefault(self._indicator, {})

    @contextmanager
    def working_on(self, indicator: str, restricted: Path) -> Iterator[None]:
        """Treat the stages inside this block as those of one indicator. `restricted` is its restricted folder."""
        self._indicator = indicator
        try:
            yield
        finally:
            self._indicator = None

    def as_a_whole(self, indicator: str, work: Callable[[], T]) -> T:
        """Call the stages that fit and report one indicator."""
        return work()

    def __call__(self, label: str, stage: Callable[P, T], *arguments: P.args, **keywords: P.kwargs) -> T:
        self.say(f"{self._indicator}: {label}" if self._indicator else label)
        start = time.perf_counter()
        with explaining_duckdb():
            result = stage(*arguments, **keywords)
        self.timings[stage.__name__] = round(time.perf_counter() - start, 3)
        return result

    def say(self, text: str) -> None:
        listener.get().say(text)
