"""Sharing tasks between this process and others on the same machine.

A process takes seconds to start and to load the compiled loops. This one therefore works too, and a helper is given
nothing until it is ready, so a short fit never waits for a helper.
"""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from typing import Any

from joblib.externals.loky import ProcessPoolExecutor

from ...common.collector import collect_seldom
from .compiled import compilation

_IDLE_SECONDS = 300
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_LOST = object()
"""The result of a task whose helper died."""

_Waiting = deque[tuple[Callable[[], Any], Future[Any]]]


class _Helper:
    def __init__(self) -> None:
        options = {"initializer": _start, "initargs": (os.getpid(),), "env": _ONE_THREAD}
        self.executor = ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, **options)
        self.owner, self.alive = os.getpid(), True
        self.ready = self.executor.submit(compilation())

    def serve(self, waiting: _Waiting) -> None:
        self.alive &= self.ready.exception() is None
        while self.alive and (taken := _take(waiting)):
            task, result = taken
            try:
                result.set_result(self.executor.submit(task).result())
            except BrokenExecutor:
                self.alive = False
                result.set_result(_LOST)
            except BaseException as error:
                result.set_exception(error)

    def kill(self) -> None:
        self.alive = False
        self.executor.shutdown(kill_workers=True)


_helpers: list[_Helper] = []
"""The helper processes, which are kept from one call to the next."""


def shared_out(tasks: Sequence[Callable[[], Any]], helpers: int) -> Iterator[Any]:
    """Run the tasks, and yield their results in order. If several fail, raise the error of the first in the list."""
    _helpers[:] = [helper for helper in _helpers if helper.alive and helper.owner == os.getpid()]
    _helpers.extend(_Helper() for _ in range(helpers - len(_helpers)))
    results: list[Future[Any]] = [Future() for _ in tasks]
    waiting, used = deque(zip(tasks, results, strict=True)), _helpers[:helpers]
    for helper in used:
        threading.Thread(target=helper.serve, args=(waiting,), daemon=True).start()
    try:
        for task, result in zip(tasks, results, strict=True):
            while not result.done() and (taken := _take(waiting)):
                _run_here(*taken)
            yield task() if result.result() is _LOST else result.result()
    except BaseException:
        waiting.clear()
        for helper in used:
            helper.kill()
        raise


def end_helpers() -> None:
    while _helpers:
        if (helper := _helpers.pop()).alive and helper.owner == os.getpid():
            helper.kill()


def _take(waiting: _Waiting) -> tuple[Callable[[], Any], Future[Any]] | None:
    with suppress(IndexError):
        return waiting.popleft()
    return None


def _run_here(task: Callable[[], Any], result: Future[Any]) -> None:
    try:
        result.set_result(task())
    except Exception as error:
        result.set_exception(error)


def _start(parent: int) -> None:
    collect_seldom()
    end_with_parent(parent)


def end_with_parent(parent: int) -> None:
    """End this helper if its parent is killed. Otherwise it would idle for minutes, holding patient data.

    The parent gives its own id, since on Windows `os.getppid` gives a launcher's, and does not change when that ends.
    """
    import psutil

    def watch() -> None:
        with suppress(psutil.Error):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
