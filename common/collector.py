"""Tuning Python's garbage collector, for the processes that are frailmix's own."""

import atexit
import gc


def collect_seldom() -> None:
    """Collect less often, because Prefect and other large libraries make millions of lasting objects on import.

    By default the collector goes over them again and again, which takes over a quarter of that time, and once more
    at exit.
    """
    gc.set_threshold(50_000, 10, 10)
    atexit.register(gc.freeze)
