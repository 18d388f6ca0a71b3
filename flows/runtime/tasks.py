"""Stages as Prefect tasks."""

from . import offline  # noqa: F401, I001

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from functools import wraps
from typing import Any

from prefect import flow, get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.utilities.annotations import quote

from ...common.user_errors import UserError
from .failures import FailureGuard, StageFailed
from ..stage_caller import P, StageCaller, T

_RETRY_SECONDS = [2.0, 15.0]


def _drop_traceback(record: logging.LogRecord) -> bool:
    """Log an error without its traceback if frailmix wrote the message, which then says all that is needed."""
    if record.exc_info and isinstance(record.exc_info[1], UserError):
        record.exc_info = None
    return True


for _name in ("prefect.flow_runs", "prefect.task_runs", "prefect.engine"):
    logging.getLogger(_name).addFilter(_drop_traceback)


def _worth_retrying(_task: Any, _run: Any, state: Any) -> bool:
    error = state.result(raise_on_failure=False)
    return isinstance(error, StageFailed) and error.passing


class TaskCaller(StageCaller):
    """Calls each stage as a task. Prefect links a task to those whose results it is given, but stores no result."""

    def __init__(self, guard: FailureGuard) -> None:
        super().__init__()
        self.guard = guard

    def __call__(self, label: str, stage: Callable[P, T], *arguments: P.args, **keywords: P.kwargs) -> T:
        call = super().__call__

        @wraps(stage)
        def guarded(*arguments: P.args, **keywords: P.kwargs) -> T:
            with self.guard.guarding(stage.__name__):
                return call(label, stage, *arguments, **keywords)

        as_task: Any = task(
            name=stage.__name__,
            retries=len(_RETRY_SECONDS),
            retry_delay_seconds=_RETRY_SECONDS,
            retry_condition_fn=_worth_retrying,
            cache_policy=NO_CACHE,  # stages are cached by content, in the runs themselves
            persist_result=False,
        )
        # Prefect searches each argument for the results of other tasks. The first is usually the run's large setup,
        # which holds none, so it is not searched.
        first, *others = arguments
        return as_task(guarded)(quote(first), *others, **keywords)

    @contextmanager
    def working_on(self, indicator: str, restricted: Path) -> Iterator[None]:
        with super().working_on(indicator, restricted), self.guard.keeping_evidence(restricted, indicator):
            yield

    def as_a_whole(self, indicator: str, work: Callable[[], T]) -> T:
        """Call one indicator's stages in a subflow. Prefect stores its parameters, so it gets only the name."""
        results: list[T] = []

        def one_indicator(indicator: str) -> None:
            results.append(work())

        flow(name="frailmix-indicator", flow_run_name=indicator, persist_result=False)(one_indicator)(indicator)
        return results[0]

    def say(self, text: str) -> None:
        get_run_logger().info("%s", text)
        super().say(text)
