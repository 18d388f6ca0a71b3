"""Writing so that no reader sees half a file, even while another program looks into the folder."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

_WAITS = (0.1, 0.2, 0.5, 1, 2, 4, 8, 15)


def patiently(action: Callable[[], T]) -> T:
    """Try again for half a minute. Windows refuses to rename or change what a virus scanner has open."""
    for seconds in _WAITS:
        try:
            return action()
        except PermissionError:
            time.sleep(seconds)
    return action()


def write_whole(path: Path, text: str) -> None:
    """Write a small file so that no reader ever sees it half written."""
    path.parent.mkdir(parents=True, exist_ok=True)
    (draft := path.with_name(f".{path.name}")).write_bytes(f"{text}\n".encode())
    patiently(lambda: draft.replace(path))
