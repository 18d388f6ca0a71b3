"""Where independent pieces of work run, and who hears of their progress."""

import os
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")

Mapper = Callable[[Sequence[Callable[[], Any]]], Iterable[Any]]
"""Calls each task, anywhere, and yields the results in order."""

Progress = Callable[[str, int, int], None]
"""Hears a label, the pieces done and their total."""


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """The matrices here are small, so BLAS threads only fight the workers. They also change the order of sums."""
    return _controller().limit(limits=1, user_api="blas")


def _call(task: Callable[[], T]) -> T:
    with one_thread():
        return task()


@dataclass(frozen=True)
class Runner:
    jobs: int = 1
    mapper: Mapper | None = None
    progress: Progress | None = None

    def run(self, label: str, tasks: Sequence[Callable[[], T]]) -> list[T]:
        results: list[T] = []
        if self.progress and tasks:
            self.progress(label, 0, len(tasks))
        for result in (self.mapper or self._local)([partial(_call, task) for task in tasks]):
            results.append(result)
            if self.progress:
                self.progress(label, len(results), len(tasks))
        return results

    def _local(self, tasks: Sequence[Callable[[], Any]]) -> Iterable[Any]:
        if self.jobs == 1 or len(tasks) < 2:
            return (task() for task in tasks)
        from joblib import Parallel, delayed

        # max_nbytes=None: joblib would otherwise pass large arrays of patient data through temporary files.
        options: dict[str, Any] = {"batch_size": 1, "max_nbytes": None, "initializer": end_with_parent}
        options["initargs"] = (os.getpid(),)
        pool: Any = Parallel(n_jobs=self.jobs or -1, return_as="generator", **options)
        return pool(delayed(task)() for task in tasks)


def end_with_parent(parent: int) -> None:
    """A worker whose parent was killed would otherwise idle for minutes, holding patient data.

    The parent names itself, since on Windows `os.getppid` gives a launcher's id, and does not change when that ends.
    """
    import psutil

    def watch() -> None:
        with suppress(psutil.Error):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
