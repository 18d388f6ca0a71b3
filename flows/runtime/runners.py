"""Where the grid's candidates and the bootstrap's replicates run: on local cores, or on a Dask cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from operator import call
from typing import Any

from ...common.user_errors import InputError
from ...model.numerics.workers import Runner
from ..progress import listener
from ..study.provenance import model_hashes

_WAIT_SECONDS = 30


@contextmanager
def ending_helpers() -> Iterator[None]:
    """End the helper processes afterwards. A scheduled run's process would wait for them, and keep its slot."""
    from ...model.numerics.helper_processes import end_helpers

    try:
        yield
    finally:
        end_helpers()


@contextmanager
def open_runner(jobs: int, scheduler: str | None = None) -> Iterator[Runner]:
    if scheduler is None:
        yield Runner(jobs, progress=listener.get().advance)
        return
    try:
        from prefect_dask.client import PrefectDaskClient
    except ImportError:
        raise InputError('To use dask_scheduler, install the dask extra: pip install ".[dask]".') from None

    with PrefectDaskClient(scheduler, timeout=_WAIT_SECONDS, set_as_default=False) as client:
        client.wait_for_workers(1, timeout=_WAIT_SECONDS)
        versions: Any = client.run(model_hashes)
        if strangers := [name for name, found in versions.items() if found != model_hashes()]:
            raise InputError(
                f"The Dask worker {strangers[0]} has another version of frailmix. Install the same version everywhere."
            )

        def mapper(tasks: Sequence[Callable[[], Any]]) -> Iterator[Any]:
            # Plain functions, not Prefect tasks: workers need no Prefect server, and it never sees the arrays.
            futures: list[Any] = [client.submit(call, task, pure=False) for task in tasks]
            return (future.result() for future in futures)

        yield Runner(mapper=mapper, progress=listener.get().advance)
