"""What the benchmarks share: Lombardy-like tables, timing, and printing a Markdown table."""

import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import psutil

from frailmix.model.paper.published import draw_lombardy

PUBLIC_DATA = Path(os.environ.get("FRAILMIX_PUBLIC_DATA", Path(__file__).parents[2] / "shared" / "data"))
COLUMNS = {"regressors": "pna,rf", "continuous": "age,mcs", "categorical": "sex,copd,brh"}


def lombardy(*seed: int, **options: object) -> pl.DataFrame:
    return draw_lombardy(np.random.default_rng(seed), **options)


def show(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


class Measured(NamedTuple):
    seconds: float
    megabytes: float
    """The peak of the resident memory of the process and its children, added up."""

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.megabytes:,.0f} MB"


def measure(*arguments: object, status: int = 0, **options: Any) -> Measured:
    """Run frailmix as a whole process."""
    command = [shutil.which("frailmix", path=Path(sys.executable).parent), *map(str, arguments)]
    start, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile() as output, psutil.Popen(command, stdout=output, stderr=output, **options) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(one.memory_info().rss for one in [process, *process.children(recursive=True)]))
            with suppress(psutil.TimeoutExpired):
                process.wait(0.25)
        seconds = time.perf_counter() - start
        output.seek(0)
        if process.wait() != status:
            raise RuntimeError(output.read().decode())
    return Measured(seconds, peak / 1e6)


def least(work: Callable[[], object], times: int, clock: Callable[[], float] = time.perf_counter) -> float:
    """The least of several timings, which is the one least disturbed by the rest of the machine."""
    found = []
    for _ in range(times):
        start = clock()
        work()
        found.append(clock() - start)
    return min(found)
