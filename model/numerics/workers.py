"""Where independent pieces of work run, and who hears of their progress."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cache, partial
from multiprocessing import current_process
from operator import call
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
    threads: bool = False

    def in_threads(self) -> "Runner":
        """For work on large arrays, which releases Python's lock, and which a process would need its own copy of."""
        return replace(self, threads=True)

    def run(self, label: str, tasks: Sequence[Callable[[], T]]) -> list[T]:
        results: list[T] = []
        if self.progress and tasks:
            self.progress(label, 0, len(tasks))
        for result in (self.mapper or self._local)([partial(_call, task) for task in tasks]):
            results.append(result)
            if self.progress:
                self.progress(label, len(results), len(tasks))
        return results

    def _local(self, tasks: Sequence[Callable[[], Any]]) -> Iterator[Any]:
        cores = min(self.jobs or _cores(), len(tasks))
        if cores < 2:
            yield from (task() for task in tasks)
        elif self.threads or current_process().daemon:  # a worker of multiprocessing may start no process
            # Held here as well, since the limit is the process's, and a task that ends puts back what it found.
            with one_thread(), ThreadPoolExecutor(cores) as pool:
                yield from pool.map(call, tasks)
        else:
            from .helper_processes import shared_out

            yield from shared_out(tasks, helpers=cores - 1)


@cache
def _cores() -> int:
    from joblib import cpu_count  # it heeds a container's quota

    return cpu_count()
