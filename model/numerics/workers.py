"""Running independent pieces of work, and reporting their progress."""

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
"""A function that runs the tasks, wherever it likes, and yields their results in order."""

Progress = Callable[[str, int, int], None]
"""A function that is called with a label, the number of tasks that are done, and their total."""


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread. More only compete with the workers on small matrices, and change the order of sums."""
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
        """Use threads. They suit large arrays, which release Python's lock and which a process would have to copy."""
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
            # The limit applies to the whole process, so it is set here too. Otherwise a task that ends would lift it.
            with one_thread(), ThreadPoolExecutor(cores) as pool:
                yield from pool.map(call, tasks)
        else:
            from .helper_processes import shared_out

            yield from shared_out(tasks, helpers=cores - 1)


@cache
def _cores() -> int:
    from joblib import cpu_count  # it respects a container's quota

    return cpu_count()
